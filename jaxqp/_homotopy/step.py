"""Following the optimum while the costs and the limits move along a line.

This is the parametric step of Tone, "Postoptimization of quadratic programming" (1976), section 7,
on a conjugate basis. The first room to run out changes the working set:

- a multiplier reaches zero, or its cap: its limit is dropped, and becomes slack, or violated;
- a constraint's value reaches a limit, from either side: that is added. If it depends on the
  working set, the multipliers jump until one of them makes way or its own has crossed its whole
  range. If nothing stops the jump, the problem is infeasible from here on.

Where the cost comes to slope along a flat direction, x jumps down it before t moves on; if nothing
stops x, the problem is unbounded from here on.
"""

import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from .._backend.control import cond
from .._backend.vectors import Index, Scalar, gather, indices, largest, put, take
from .._linalg.basis import Basis
from .._model.solution import RUNNING, Status, status_of
from .._model.stacked import Stacked
from .line import HomotopyState, Line, Violated, both, fixed_multipliers, working_limits
from .rooms import (
    Event,
    Rooms,
    Tangent,
    dual_rooms,
    first_to_run_out,
    irregular,
    per_room,
    rooms_of,
    tangent_of,
)
from .updates import Entry, Scales, enter, entry_of, free_slot


def initial_state(
    t: Scalar,
    problem: Stacked,
    x: Float[Array, " n"],
    multipliers: Float[Array, " k"],
    basis: Basis,
    violated: Violated,
    scales: Scales,
) -> HomotopyState:
    """Start from the optimum of `problem`, which lies at t."""
    extent = jnp.maximum(largest(x / scales.scaling), least_extent(problem, scales))
    perturbation = irregular(working_limits(basis), scales, with_caps=violated is not None)
    progress = jnp.int32(0), jnp.int32(RUNNING), jnp.zeros_like(multipliers)
    state = HomotopyState(t, x, multipliers, basis, violated, extent, perturbation, *progress)
    return _with_fixed_multipliers(problem, state)


def least_extent(problem: Stacked, scales: Scales) -> Scalar:
    """The shortest distance that the data sets: an x below it is judged as if this large."""
    to_minimum = largest(problem.c * scales.scaling) / scales.stiffness
    to_limits = jnp.abs(both(problem.upper, problem.lower)) / both(scales.norms)
    distances = jnp.concatenate([to_limits, to_minimum[None]])
    least = jnp.min(jnp.where(distances > 0, distances, jnp.inf))
    return jnp.where(least < jnp.inf, least, 1)


def step(
    line: Line, scales: Scales, state: HomotopyState, end: Scalar
) -> tuple[HomotopyState, Tangent, Scalar]:
    """Move to the next change of the working set and make it, or stop at `end`.

    Also returns the tangent and the length of the move, which has more digits than t can show.
    """
    rooms, remaining = rooms_of(line, scales, state), end - state.t
    tangent = tangent_of(line, scales, state, rooms, remaining)
    sliding, dx, du, falling = tangent
    # A room that would run out only at the very end changes nothing.
    overrun = falling * remaining - rooms.size > rooms.rounding
    blocking = (falling > 0) & (sliding | overrun)
    event = first_to_run_out(rooms, falling, blocking, state.perturbation, scales)

    stopped = event.length < jnp.inf
    length = jnp.where(sliding, event.length, jnp.minimum(event.length, remaining))
    length = jnp.where(length < jnp.inf, length, 0)
    x = state.x + length * dx
    state = state._replace(
        t=jnp.where(sliding, state.t, jnp.where(stopped, state.t + event.length, end)),
        x=x,
        multipliers=state.multipliers + length * du,
        extent=jnp.maximum(state.extent, largest(x / scales.scaling)),
        perturbation=event.perturbation,
        status=status_of((stopped, RUNNING), (sliding, Status.UNBOUNDED), (True, Status.SOLVED)),
    )

    def change() -> HomotopyState:
        return cond(
            take(rooms.working, event.limit),
            lambda: _drop(line, scales, state, event),
            lambda: _add(line, scales, state, rooms, event.limit),
        )

    changed = cond(stopped, change, lambda: state)
    return _with_fixed_multipliers(line.origin, changed), tangent, length


def _drop(line: Line, scales: Scales, state: HomotopyState, event: Event) -> HomotopyState:
    slot = take(state.basis.slot, event.limit % line.origin.k)
    return state._replace(
        basis=free_slot(line.origin, state.basis, slot, scales),
        violated=_marked(state.violated, event.limit, event.at_cap),
        steps=state.steps + 1,
    )


def _add(
    line: Line, scales: Scales, state: HomotopyState, rooms: Rooms, limit: Index
) -> HomotopyState:
    problem, basis = line.origin, state.basis
    constraint, side = _constraint_and_side(problem, limit)
    coordinates = problem.image(basis.directions, constraint)
    entry = entry_of(basis, coordinates, take(scales.norms, constraint), rooms.lengths)
    state, replaced = cond(
        entry.independent,
        lambda: (state._replace(violated=_marked(state.violated, limit, False)), jnp.int32(0)),
        lambda: _jump(line, scales, state, rooms, entry, limit),
    )
    enters = replaced >= 0
    basis = cond(enters, lambda: enter(basis, entry, replaced, constraint, side), lambda: basis)
    return state._replace(basis=basis, steps=state.steps + enters)


def _jump(
    line: Line, scales: Scales, state: HomotopyState, rooms: Rooms, entry: Entry, limit: Index
) -> tuple[HomotopyState, Index]:
    """Shift multipliers to or from a dependent limit. Returns the slot that makes way, or -1."""
    problem, basis = line.origin, state.basis
    constraint, side = _constraint_and_side(problem, limit)
    was_violated = jnp.array(False) if state.violated is None else take(state.violated, limit)
    sign, entering = jnp.where(was_violated, -side, side), indices(2 * problem.k) == limit
    expansion = sign * gather(entry.coordinates, basis.slot)
    jump = jnp.where(indices(problem.k) == constraint, sign, 0) - expansion

    may_leave = both((gather(entry.strengths, basis.slot) > 0) & ~line.is_equality) & rooms.working
    of_duals = jnp.where(may_leave, both(expansion, -expansion), 0)
    duals, to_caps = dual_rooms(problem, state)
    if problem.caps is not None:  # whichever way it goes, the entering one has its cap to cross
        to_caps = jnp.where(entering, both(problem.caps), to_caps)
    size = per_room(problem, duals, to_caps)
    falling = per_room(problem, of_duals, jnp.where(entering, 1, -of_duals))
    blocking = (falling > 0) & (size < jnp.inf)
    rooms = rooms._replace(size=size)
    event = first_to_run_out(rooms, falling, blocking, state.perturbation, scales)

    stuck, passes = event.length == jnp.inf, event.limit == limit
    violated = _marked(state.violated, jnp.where(stuck, limit, event.limit), event.at_cap)
    gained = take(state.perturbation / falling, event.limit + len(entering) * event.at_cap)
    state = state._replace(
        multipliers=state.multipliers + jnp.where(stuck, 0, event.length) * jump,
        violated=_marked(violated, limit, passes & ~stuck & ~was_violated),
        perturbation=put(
            event.perturbation, limit + len(entering) * was_violated, jnp.where(passes, 0, gained)
        ),
        steps=state.steps + ~stuck,
        status=status_of((stuck, Status.INFEASIBLE)),
        # Where a constraint's own limits cross, no multipliers prove it.
        farkas=jnp.where(stuck & (take(basis.side, constraint) == 0), jump, 0),
    )
    return state, jnp.where(stuck | passes, -1, take(basis.slot, event.limit % problem.k))


def _with_fixed_multipliers(problem: Stacked, state: HomotopyState) -> HomotopyState:
    """Outside the working set a multiplier is exactly zero or its cap."""
    working, fixed = state.basis.side != 0, fixed_multipliers(problem, state)
    return state._replace(multipliers=jnp.where(working, state.multipliers, fixed))


def _constraint_and_side(problem: Stacked, limit: Index) -> tuple[Index, Scalar]:
    return limit % problem.k, jnp.where(limit < problem.k, 1, -1).astype(problem.c.dtype)


def _marked(violated: Violated, limit: Index, value: ArrayLike) -> Violated:
    return None if violated is None else put(violated, limit, value)
