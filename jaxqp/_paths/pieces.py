"""The linear pieces of one problem's path: found by the homotopy, checked and listed."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from .._arrays.tolerances import negligible, noise, spillover, tiny
from .._arrays.vectors import Flag, Index, Scalar, gather, indices, largest, put
from .._engine.certificates import check_ray, refine_ray
from .._engine.result import Result
from .._engine.verify import check_optimum
from .._homotopy.step import (
    Heading,
    HomotopyState,
    Line,
    force_of,
    least_extent,
    proof_of_infeasibility,
    set_out,
    step,
)
from .._homotopy.updates import Gauge
from .._jax.control import cond, repeat, while_loop
from .._linalg.face import refine
from .._methods.base import Method, step_budget, tol_of
from .._model.solution import RUNNING, Status, status_of

STEPS_PER_PIECE = 8  # beyond a solve's budget, unless the solver sets `max_steps`


class Piece(NamedTuple):
    """The optimum where a piece starts, and its rates. Multipliers are kept per slot."""

    x: Float[Array, "*pieces n"]
    dx: Float[Array, "*pieces n"]
    duals: Float[Array, "*pieces n"]
    dduals: Float[Array, "*pieces n"]
    held: Int[Array, "*pieces n"]  # 1 + the constraint, times its side; zero for a free slot

    def at(self, offset: Scalar, k: int) -> tuple[Array, Array, Array]:
        """x, and the multiplier and side of each of k constraints, this far into the piece."""

        def by_constraint(per_slot: Array) -> Float[Array, " k"]:
            return jnp.zeros(k + 1, self.x.dtype).at[jnp.abs(self.held)].set(per_slot)[1:]

        side = by_constraint(jnp.sign(self.held).astype(self.x.dtype))
        return self.x + offset * self.dx, by_constraint(self.duals + offset * self.dduals), side


class Traced(NamedTuple):
    pieces: Index
    breakpoints: Float[Array, " capacity"]
    table: Piece
    status: Index
    steps: Index
    farkas: Float[Array, " k"]
    ray: Float[Array, " n"]


def trace_pieces(
    line: Line, start: Result, units: Array, span: Array, method: Method, max_pieces: int
) -> Traced:
    """Follow the optimum `start`, which lies at `span[0]`, until `span[1]` or an obstacle."""
    problem, gauge = line.at(span[0]), Gauge.of(line.origin, units)
    tol, budget = tol_of(method, problem), step_budget(method, problem)
    budget += STEPS_PER_PIECE * max_pieces * (method.max_steps is None)

    def advance(carry: tuple[HomotopyState, Traced]) -> tuple[HomotopyState, Traced]:
        state, traced = carry
        state = _mended(line, gauge, state)
        after, heading, length = step(line, gauge, state, span[1])

        instant = (after.status == RUNNING) & (length <= _resolution(line, gauge, state))
        moved = (after.t > state.t) & ~instant
        holds = cond(
            moved, lambda: _holds(line, gauge, state, heading, length, tol), lambda: ~moved
        )
        full = moved & (traced.pieces == max_pieces)
        counts = moved & holds & ~full
        status = status_of(
            (~holds, Status.INACCURATE),
            (full | ((after.status == RUNNING) & (after.steps > budget)), Status.MAX_STEPS),
            (True, after.status),
        )
        # A move that makes no piece is written too, and the next one overwrites it.
        table = jax.tree.map(
            lambda column, entry: put(column, traced.pieces, entry),
            traced.table,
            _piece(state, heading),
        )
        traced = traced._replace(
            pieces=traced.pieces + counts,
            breakpoints=put(traced.breakpoints, traced.pieces, state.t),
            table=table,
            ray=heading.dx,
        )
        extent = jnp.where(moved, _extent(line, gauge, state, after), after.extent)
        t = jnp.where(counts, after.t, state.t)
        return after._replace(t=t, extent=extent, status=status), traced

    state = set_out(span[0], problem, start.x, start.multipliers, start.basis, gauge)
    solved = start.status == Status.SOLVED
    state = state._replace(status=status_of((~solved, start.status)))
    table = Piece(*[jnp.zeros((max_pieces + 1, problem.n), units.dtype)] * 5)
    table = table._replace(x=put(table.x, 0, start.x), held=table.held.astype(jnp.int32))
    breakpoints = jnp.zeros(max_pieces + 1, units.dtype)
    traced = Traced(jnp.int32(0), breakpoints, table, state.status, state.steps, *_no_proof(state))
    state, traced = while_loop(lambda carry: carry[0].status == RUNNING, advance, (state, traced))

    status, farkas, ray = cond(
        solved & (state.status != Status.SOLVED),
        lambda: _obstacle(line, gauge, state, traced.ray),
        lambda: (state.status, start.farkas, start.ray),
    )
    breakpoints = jnp.where(indices(max_pieces + 1) < traced.pieces, traced.breakpoints, state.t)
    return Traced(traced.pieces, breakpoints, traced.table, status, state.steps, farkas, ray)


def _piece(state: HomotopyState, heading: Heading) -> Piece:
    constraint = state.basis.constraint
    held = gather(state.basis.side, constraint).astype(jnp.int32) * (constraint + 1)
    duals, dduals = gather(state.multipliers, constraint), gather(heading.du, constraint)
    return Piece(state.x, heading.dx, duals, dduals, held)


def _mended(line: Line, gauge: Gauge, state: HomotopyState) -> HomotopyState:
    """Refine the point if errors have built up. On a poor face, refining noise would add to it."""
    problem, side, rounding = line.at(state.t), state.basis.side, 4 * noise(state.x.dtype)
    size = largest(state.x / gauge.units)
    imbalance = largest(
        (problem.gradient(state.x) + problem.combine(state.multipliers)) * gauge.units
    )
    offsets = side * (problem.values(state.x) - problem.limits(side))
    terms = gauge.norms * size + jnp.abs(line.origin.limits(side))
    off = jnp.any(jnp.abs(offsets) > rounding * terms)
    off |= imbalance > rounding * (force_of(line, gauge, state) + gauge.stiffness * size)
    point = state.x, state.multipliers
    x, multipliers = cond(
        off, lambda: refine(problem, state.basis, *point, passes=1), lambda: point
    )
    return state._replace(x=x, multipliers=multipliers)


def _resolution(line: Line, gauge: Gauge, state: HomotopyState) -> Scalar:
    """A change of t that moves the data only by rounding, and so makes no piece."""
    of_cost = largest(line.dc * gauge.units) / (force_of(line, gauge, state) + tiny(state.x.dtype))
    rates = jnp.maximum(jnp.abs(line.dlower), jnp.abs(line.dupper))
    of_limits = largest(rates / (gauge.norms * state.extent + tiny(state.x.dtype)))
    return negligible(state.x.dtype) / jnp.maximum(of_cost, of_limits)


def _extent(line: Line, gauge: Gauge, state: HomotopyState, after: HomotopyState) -> Scalar:
    """The size that sets the rounding of x after a piece. Earlier pieces' errors get mended."""
    terms = jnp.abs(after.x) + spillover(state.x.dtype) * jnp.abs(state.x)
    return jnp.maximum(largest(terms / gauge.units), least_extent(line.origin, gauge))


def _holds(
    line: Line, gauge: Gauge, state: HomotopyState, heading: Heading, length: Scalar, tol: float
) -> Flag:
    """Whether both ends of a piece are optimal. Then so is all of it."""
    length = jnp.where(length > 0, length, 1 + jnp.abs(state.t))  # an endless piece is sampled
    # The data and x may pass through zero, where only the terms that cancel give them a size.
    share = spillover(length.dtype)
    extent = jnp.maximum(state.extent, length * largest(heading.dx / gauge.units))
    costs = jnp.abs(line.origin.c) + (jnp.abs(state.t) + length) * jnp.abs(line.dc)
    least_force = share**2 * (largest(costs * gauge.units) + gauge.stiffness * extent)

    def check_end(end: Index, holds: Flag) -> Flag:
        offset = end * length
        x, multipliers = state.x + offset * heading.dx, state.multipliers + offset * heading.du
        problem, least = line.at(state.t + offset), share**2 * extent * gauge.units
        checked = check_optimum(problem, x, multipliers, state.basis.side, least=least)
        imbalance = jnp.abs(problem.gradient(checked.x) + problem.combine(checked.multipliers))
        balanced = jnp.all(imbalance <= tol * (checked.force_terms + least_force / gauge.units))
        return holds & balanced & (checked.primal_error <= tol)

    return repeat(2, check_end, jnp.array(True))


def _obstacle(
    line: Line, gauge: Gauge, state: HomotopyState, ray: Array
) -> tuple[Index, Array, Array]:
    """Check why the path ended early. A proof for the rates is one for every later t."""
    lower, upper = line.origin.lower, line.origin.upper
    rates = line.origin._replace(
        c=line.dc,
        lower=jnp.where(jnp.isfinite(lower), line.dlower, lower),
        upper=jnp.where(jnp.isfinite(upper), line.dupper, upper),
    )
    farkas, infeasible = proof_of_infeasibility(rates, state)
    ray, unbounded = check_ray(rates, refine_ray(rates, state.basis, ray, gauge.units))
    crossed = jnp.all(state.farkas == 0) & jnp.any(rates.lower > rates.upper)
    status = status_of(
        ((state.status == Status.INFEASIBLE) & ~infeasible & ~crossed, Status.INACCURATE),
        ((state.status == Status.UNBOUNDED) & ~unbounded, Status.INACCURATE),
        (True, state.status),
    )
    farkas = jnp.where(status == Status.INFEASIBLE, farkas, 0)
    return status, farkas, jnp.where(status == Status.UNBOUNDED, ray, 0)


def _no_proof(state: HomotopyState) -> tuple[Array, Array]:
    return jnp.zeros_like(state.multipliers), jnp.zeros_like(state.x)
