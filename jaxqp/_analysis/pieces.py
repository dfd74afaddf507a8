"""The linear pieces of one problem's path: found by the homotopy, checked and listed."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from .._arrays.tolerances import aim, epsilon, negligible, noise, tiny
from .._arrays.vectors import Flag, Index, Scalar, gather, indices, largest, put
from .._engine.result import Result
from .._engine.verify import Scale, check_optimum, check_ray, without_dust
from .._jax.control import cond, repeat, while_loop
from .._linalg.face import refine
from .._linalg.updates import Gauge
from .._methods.base import Method, step_budget, tol_of
from .._model.solution import RUNNING, Status, status_of
from .homotopy import (
    Heading,
    Line,
    Walk,
    force_of,
    least_extent,
    proof_of_infeasibility,
    set_out,
    step,
)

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

    def advance(carry: tuple[Walk, Traced]) -> tuple[Walk, Traced]:
        walk, traced = carry
        walk = _mended(line, gauge, walk)
        after, heading, length = step(line, gauge, walk, span[1])

        instant = (after.status == RUNNING) & (length <= _resolution(line, gauge, walk))
        moved = (after.t > walk.t) & ~instant
        holds = cond(moved, lambda: _holds(line, gauge, walk, heading, length, tol), lambda: ~moved)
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
            _piece(walk, heading),
        )
        traced = traced._replace(
            pieces=traced.pieces + counts,
            breakpoints=put(traced.breakpoints, traced.pieces, walk.t),
            table=table,
            ray=heading.dx,
        )
        extent = jnp.where(moved, _extent(line, gauge, walk, after), after.extent)
        t = jnp.where(counts, after.t, walk.t)
        return after._replace(t=t, extent=extent, status=status), traced

    walk = set_out(span[0], problem, start.x, start.multipliers, start.basis, gauge)
    solved = start.status == Status.SOLVED
    walk = walk._replace(status=status_of((~solved, start.status)))
    table = Piece(*[jnp.zeros((max_pieces + 1, problem.n), units.dtype)] * 5)
    table = table._replace(x=put(table.x, 0, start.x), held=table.held.astype(jnp.int32))
    breakpoints = jnp.zeros(max_pieces + 1, units.dtype)
    traced = Traced(jnp.int32(0), breakpoints, table, walk.status, walk.steps, *_no_proof(walk))
    walk, traced = while_loop(lambda carry: carry[0].status == RUNNING, advance, (walk, traced))

    status, farkas, ray = cond(
        solved & (walk.status != Status.SOLVED),
        lambda: _obstacle(line, gauge, walk, traced.ray, aim(tol, units.dtype)),
        lambda: (walk.status, start.farkas, start.ray),
    )
    breakpoints = jnp.where(indices(max_pieces + 1) < traced.pieces, traced.breakpoints, walk.t)
    return Traced(traced.pieces, breakpoints, traced.table, status, walk.steps, farkas, ray)


def _piece(walk: Walk, heading: Heading) -> Piece:
    constraint = walk.basis.constraint
    held = gather(walk.basis.side, constraint).astype(jnp.int32) * (constraint + 1)
    duals, dduals = gather(walk.multipliers, constraint), gather(heading.du, constraint)
    return Piece(walk.x, heading.dx, duals, dduals, held)


def _mended(line: Line, gauge: Gauge, walk: Walk) -> Walk:
    """Refine the point if errors have built up. On a poor face, refining noise would add to it."""
    problem, side, rounding = line.at(walk.t), walk.basis.side, 4 * noise(walk.x.dtype)
    size = largest(walk.x / gauge.units)
    imbalance = largest(
        (problem.gradient(walk.x) + problem.combine(walk.multipliers)) * gauge.units
    )
    offsets = side * (problem.values(walk.x) - problem.limits(side))
    terms = gauge.norms * size + jnp.abs(line.origin.limits(side))
    off = jnp.any(jnp.abs(offsets) > rounding * terms)
    off |= imbalance > rounding * (force_of(line, gauge, walk) + gauge.stiffness * size)
    point = walk.x, walk.multipliers
    x, multipliers = cond(off, lambda: refine(problem, walk.basis, *point, passes=1), lambda: point)
    return walk._replace(x=x, multipliers=multipliers)


def _resolution(line: Line, gauge: Gauge, walk: Walk) -> Scalar:
    """A change of t that moves the data only by rounding, and so makes no piece."""
    of_cost = largest(line.dc * gauge.units) / (force_of(line, gauge, walk) + tiny(walk.x.dtype))
    rates = jnp.maximum(jnp.abs(line.dlower), jnp.abs(line.dupper))
    of_limits = largest(rates / (gauge.norms * walk.extent + tiny(walk.x.dtype)))
    return negligible(walk.x.dtype) / jnp.maximum(of_cost, of_limits)


def _extent(line: Line, gauge: Gauge, walk: Walk, after: Walk) -> Scalar:
    """The size that sets the rounding of x after a piece. Earlier pieces' errors get mended."""
    terms = jnp.abs(after.x) + epsilon(walk.x.dtype, 0.125) * jnp.abs(walk.x)
    return jnp.maximum(largest(terms / gauge.units), least_extent(line.origin, gauge))


def _holds(
    line: Line, gauge: Gauge, walk: Walk, heading: Heading, length: Scalar, tol: float
) -> Flag:
    """Whether both ends of a piece are optimal. Then so is all of it."""
    length = jnp.where(length > 0, length, 1 + jnp.abs(walk.t))  # an endless piece is sampled
    # The data and x may pass through zero, where only the terms that cancel give them a size.
    share = epsilon(length.dtype, 0.125)
    extent = jnp.maximum(walk.extent, length * largest(heading.dx / gauge.units))
    costs = jnp.abs(line.origin.c) + (jnp.abs(walk.t) + length) * jnp.abs(line.dc)
    least_force = share**2 * (largest(costs * gauge.units) + gauge.stiffness * extent)

    def check_end(end: Index, holds: Flag) -> Flag:
        offset = end * length
        x, multipliers = walk.x + offset * heading.dx, walk.multipliers + offset * heading.du
        problem, scale = line.at(walk.t + offset), Scale(gauge.units, share * extent)
        checked = check_optimum(problem, x, multipliers, walk.basis.side, scale)
        imbalance = jnp.abs(problem.gradient(checked.x) + problem.combine(checked.multipliers))
        balanced = jnp.all(imbalance <= tol * (checked.force_sizes + least_force / gauge.units))
        return holds & balanced & (checked.primal_error <= tol)

    return repeat(2, check_end, jnp.array(True))


def _obstacle(
    line: Line, gauge: Gauge, walk: Walk, ray: Array, tol: float
) -> tuple[Index, Array, Array]:
    """Check why the path ended early. A proof for the rates is one for every later t."""
    _, _, _, lower, upper = line.origin
    rates = line.origin._replace(
        c=line.dc,
        lower=jnp.where(jnp.isfinite(lower), line.dlower, lower),
        upper=jnp.where(jnp.isfinite(upper), line.dupper, upper),
    )
    farkas, infeasible = proof_of_infeasibility(rates, walk, Scale(gauge.units), tol)
    ray, unbounded = check_ray(rates, without_dust(ray, gauge.units), Scale(gauge.units), tol)
    crossed = jnp.all(walk.farkas == 0) & jnp.any(rates.lower > rates.upper)
    status = status_of(
        ((walk.status == Status.INFEASIBLE) & ~infeasible & ~crossed, Status.INACCURATE),
        ((walk.status == Status.UNBOUNDED) & ~unbounded, Status.INACCURATE),
        (True, walk.status),
    )
    farkas = jnp.where(status == Status.INFEASIBLE, farkas, 0)
    return status, farkas, jnp.where(status == Status.UNBOUNDED, ray, 0)


def _no_proof(walk: Walk) -> tuple[Array, Array]:
    return jnp.zeros_like(walk.multipliers), jnp.zeros_like(walk.x)
