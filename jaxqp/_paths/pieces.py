"""The linear pieces of one problem's path: found by the homotopy, checked and listed."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .._backend.control import cond, repeat, while_loop
from .._backend.form import data_type
from .._backend.precise import Doubled
from .._backend.vectors import Flag, Index, Scalar, every, gather, indices, largest, put
from .._core.feasibility import violations
from .._core.residuals import residual_at
from .._core.result import Result
from .._core.verdict import excess
from .._homotopy.claims import face_of, proved_infeasible, proved_unbounded
from .._homotopy.line import HomotopyState, Line, both, by_limit, uncrossed
from .._homotopy.precision import low_parts, rounded
from .._homotopy.rooms import Tangent, gradient_size
from .._homotopy.step import initial_state, least_extent, step
from .._homotopy.updates import Scales
from .._linalg.face import refine
from .._methods.base import Method, step_budget, tol_of
from .._model.solution import RUNNING, Status, status_of
from .._model.stacked import Stacked
from .._tolerances import dependence_tol, is_widened, negligible, noise, spillover, tiny

STEPS_PER_PIECE = 8  # beyond a solve's budget, unless the solver sets `max_steps`


class Segment(NamedTuple):
    """The optimum at t, and its rates. Multipliers are kept per slot."""

    t: Float[Array, "*pieces"]  # the piece's breakpoint, or later by no more than rounding
    x: Float[Array, "*pieces n"]
    dx: Float[Array, "*pieces n"]
    duals: Float[Array, "*pieces n"]
    dduals: Float[Array, "*pieces n"]


class Piece(NamedTuple):
    segment: Segment
    low_parts: Segment | None  # in float32, where `x + t * dx` may cancel
    working: Int[Array, "*pieces n"]  # 1 + the constraint, times its side; zero for a free slot
    saturated: Int[Array, "*pieces k"] | None


class Traced(NamedTuple):
    pieces: Index
    breakpoints: Float[Array, " capacity"]
    table: Piece
    status: Index
    steps: Index
    farkas: Float[Array, " k"]
    ray: Float[Array, " n"]


def trace_pieces(
    line: Line,
    start: Result,
    swapped: Bool[Array, " k"] | bool,
    span: Float[Array, " 2"],
    method: Method,
    max_pieces: int,
) -> Traced:
    """Follow the optimum `start`, which lies at `span[0]`, until `span[1]` or an obstacle.

    The engine found it with the limits of these soft rows `swapped`.
    """
    problem, scales = line.at(span[0]), Scales.of(line.origin, start.scaling)
    tol, budget = tol_of(method, problem), step_budget(method, problem)
    budget += STEPS_PER_PIECE * max_pieces * (method.max_steps is None)

    def advance(
        carry: tuple[HomotopyState, Scalar, Traced],
    ) -> tuple[HomotopyState, Scalar, Traced]:
        state, reached, traced = carry  # the pieces so far end at `reached`
        state = _mended(line, scales, state)
        after, tangent, length = step(line, scales, state, span[1])

        instant = (after.status == RUNNING) & (length <= _resolution(line, scales, state))
        moved = (after.t > state.t) & (rounded(after.t) > rounded(reached)) & ~instant
        holds = cond(
            moved,
            lambda: _holds(line, scales, state, tangent, reached, length, tol),
            lambda: ~moved,
        )
        full = moved & (traced.pieces == max_pieces)
        counts = moved & holds & ~full
        status = status_of(
            (~holds, Status.INACCURATE),
            (full | ((after.status == RUNNING) & (after.steps > budget)), Status.MAX_STEPS),
            (True, after.status),
        )
        # A move that makes no piece goes to the spare entry at the end.
        number = jnp.where(counts, traced.pieces, max_pieces)
        table = jax.tree.map(
            lambda column, entry: put(column, number, entry),
            traced.table,
            _piece(state, tangent.dx, tangent.du),
        )
        traced = traced._replace(
            pieces=traced.pieces + counts,
            breakpoints=put(traced.breakpoints, traced.pieces, reached),
            table=table,
            ray=tangent.dx,
        )
        extent = jnp.where(moved, _extent(line, scales, state, after), after.extent)
        reached = jnp.where(counts | (status == Status.SOLVED), after.t, reached)
        return after._replace(extent=extent, status=status), reached, traced

    limits, solved = by_limit(start.face, start.saturated, swapped), start.status == Status.SOLVED
    state = initial_state(span[0], problem, start.x, start.multipliers, *limits, scales)
    state = state._replace(status=status_of((~solved, start.status)))
    table = jax.tree.map(
        lambda entry: put(jnp.zeros((max_pieces + 1, *entry.shape), entry.dtype), 0, entry),
        _piece(state, jnp.zeros_like(start.x), jnp.zeros_like(start.multipliers)),
    )
    breakpoints, proofs = jnp.zeros(max_pieces + 1, span.dtype), (start.farkas, start.ray)
    traced = Traced(jnp.int32(0), breakpoints, table, state.status, state.steps, *proofs)
    state, reached, traced = while_loop(
        lambda carry: carry[0].status == RUNNING, advance, (state, span[0], traced)
    )

    status, farkas, ray = cond(
        solved & (state.status != Status.SOLVED),
        lambda: _obstacle(line, scales, state, traced.ray),
        lambda: (state.status, *proofs),
    )
    breakpoints = jnp.where(indices(max_pieces + 1) < traced.pieces, traced.breakpoints, reached)
    return Traced(traced.pieces, breakpoints, traced.table, status, state.steps, farkas, ray)


def _piece(state: HomotopyState, dx: Float[Array, " n"], du: Float[Array, " k"]) -> Piece:
    constraint, (side, saturated) = state.basis.constraint, state.working_set()
    duals = gather(state.multipliers, constraint), gather(du, constraint)
    segment = Segment(state.t, state.x, dx, *duals)
    working = gather(side, constraint).astype(jnp.int32) * (constraint + 1)
    saturated = None if saturated is None else saturated.astype(jnp.int8)
    return Piece(segment, low_parts(segment), working, saturated)


def _mended(line: Line, scales: Scales, state: HomotopyState) -> HomotopyState:
    """Refine the point if errors have built up. On a poor face, refining noise would add to it."""
    problem, side, rounding = line.at(state.t), state.basis.side, 4 * noise(state.x.dtype)
    size = largest(state.x / scales.scaling)
    dual_residual = largest(
        (problem.gradient(state.x) + problem.combine(state.multipliers)) * scales.scaling
    )
    offsets = side * (problem.values(state.x) - problem.limits(side))
    terms = scales.norms * size + jnp.abs(line.origin.limits(side))
    off = jnp.any(jnp.abs(offsets) > rounding * terms)
    off |= dual_residual > rounding * (gradient_size(line, scales, state) + scales.stiffness * size)
    point = state.x, state.multipliers
    x, multipliers = cond(
        off, lambda: refine(problem, state.basis, *point, passes=1), lambda: point
    )
    return state._replace(x=x, multipliers=multipliers)


def _resolution(line: Line, scales: Scales, state: HomotopyState) -> Scalar:
    """A change of t that moves the data only by rounding, and so makes no piece."""
    dtype = state.x.dtype
    costs = largest((jnp.abs(line.origin.c) + jnp.abs(state.t * line.dc)) * scales.scaling)
    # A large penalty makes large multipliers, but hides no change of the cost.
    gradient = jnp.minimum(
        gradient_size(line, scales, state), costs + scales.stiffness * state.extent
    )
    of_cost = largest(line.dc * scales.scaling) / (gradient + tiny(dtype))
    rates = jnp.maximum(jnp.abs(line.dlower), jnp.abs(line.dupper))
    of_limits = largest(rates / (scales.norms * state.extent + tiny(dtype)))
    of_t = dependence_tol(dtype) / 2 * jnp.abs(state.t) if is_widened(dtype) else 0
    return jnp.maximum(negligible(dtype) / jnp.maximum(of_cost, of_limits), of_t)


def _extent(line: Line, scales: Scales, state: HomotopyState, after: HomotopyState) -> Scalar:
    """The size that sets the rounding of x after a piece. Earlier pieces' errors get mended."""
    terms = jnp.abs(after.x) + spillover(state.x.dtype) * jnp.abs(state.x)
    return jnp.maximum(largest(terms / scales.scaling), least_extent(line.origin, scales))


def _holds(
    line: Line,
    scales: Scales,
    state: HomotopyState,
    tangent: Tangent,
    begin: Scalar,
    length: Scalar,
    tol: float,
) -> Flag:
    """Whether both ends of a piece are optimal. Then so is all of it."""
    length = jnp.where(length > 0, length, 1 + jnp.abs(state.t))  # an endless piece is sampled
    # The data and x may pass through zero, where only the terms that cancel give them a size.
    share = spillover(data_type(length.dtype)) ** 2
    extent = jnp.maximum(state.extent, length * largest(tangent.dx / scales.scaling))
    costs = jnp.abs(line.origin.c) + (jnp.abs(state.t) + length) * jnp.abs(line.dc)
    least_gradient = share * (largest(costs * scales.scaling) + scales.stiffness * extent)

    def check_end(end: Index, holds: Flag) -> Flag:
        offset = end * length
        x, multipliers = state.x + offset * tangent.dx, state.multipliers + offset * tangent.du
        problem = uncrossed(line.at(jnp.where(end == 0, begin, state.t + length)))
        least = share * extent * scales.scaling
        side, saturated = state.working_set()
        face = face_of(problem, state.basis._replace(side=side), saturated, scales.scaling)
        point = residual_at(problem, x, Doubled.of(multipliers), saturated)
        out = jnp.where(side != 0, jnp.maximum(excess(problem, face, multipliers), 0), 0)
        terms = (
            jnp.abs(problem.c) + point.of_Q + point.of_multipliers + least_gradient / scales.scaling
        )
        holds &= every(jnp.abs(point.dual) + problem.combined_sizes(out) <= tol * terms)
        return holds & every(
            violations(problem, face, point) <= tol * (2 * point.row_terms + problem.sizes(least))
        )

    return repeat(2, check_end, jnp.array(True))


def _obstacle(
    line: Line, scales: Scales, state: HomotopyState, ray: Float[Array, " n"]
) -> tuple[Index, Float[Array, " k"], Float[Array, " n"]]:
    """Check why the path ended early. A proof for the rates is one for every later t."""
    lower, upper = line.origin.lower, line.origin.upper
    rates = line.origin.with_cost(c=line.dc)._replace(
        lower=jnp.where(jnp.isfinite(lower), line.dlower, lower),
        upper=jnp.where(jnp.isfinite(upper), line.dupper, upper),
    )
    basis, scaling = state.basis, scales.scaling
    farkas, infeasible = proved_infeasible(rates, basis, scaling, state.farkas, 0 * state.x)
    ray, unbounded = proved_unbounded(_recession_cone(rates, state), basis, scaling, ray)
    crossed = jnp.all(state.farkas == 0) & jnp.any(~rates.soft & (rates.lower > rates.upper))
    status = status_of(
        ((state.status == Status.INFEASIBLE) & ~infeasible & ~crossed, Status.INACCURATE),
        ((state.status == Status.UNBOUNDED) & ~unbounded, Status.INACCURATE),
        (True, state.status),
    )
    farkas = jnp.where(status == Status.INFEASIBLE, farkas, 0)
    return status, farkas, jnp.where(status == Status.UNBOUNDED, ray, 0)


def _recession_cone(problem: Stacked, state: HomotopyState) -> Stacked:
    """The directions that meet no limit from either side, so that the prices paid stay the same."""
    finite = jnp.isfinite(both(problem.upper, problem.lower))
    if state.violated is not None:
        finite = (finite & ~state.violated) | jnp.roll(state.violated, problem.k)
    upper, lower = jnp.split(jnp.where(finite, 0, jnp.inf).astype(problem.c.dtype), 2)
    return problem._replace(lower=-lower, upper=upper, caps=None)
