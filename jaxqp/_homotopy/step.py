"""Following the optimum while the costs and the limits move along a line.

This is the parametric step of Tone, "Postoptimization of quadratic programming" (1976), section 7,
on a conjugate basis. Each limit has a *room*: its multiplier if the limit is held, else its slack.
While the working set stands, the rooms are linear in t. The first to run out changes it:

- a multiplier: its constraint is released;
- a slack: its constraint is held. If it depends on the working set, the multipliers jump until one
  vanishes and makes way; if none does, the problem is infeasible from here on.

Where the cost comes to slope along a flat direction, x jumps down it before t moves on; if nothing
stops x, the problem is unbounded from here on. Ties are broken by an infinitesimal, irregular extra
room for every limit, which is the perturbation method and rules out cycling.

Vectors of length 2k list the upper limits, then the lower ones.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._arrays.tolerances import least_pivot, negligible, noise
from .._arrays.vectors import Flag, Index, Scalar, gather, indices, largest, put, ratio_test, take
from .._engine.certificates import check_farkas, refine_farkas
from .._jax.control import cond
from .._linalg.basis import Basis
from .._model.solution import RUNNING, Status, status_of
from .._model.stacked import Stacked
from .updates import Gauge, enter, entry_of, free_slot


class Line(NamedTuple):
    """The problems `origin + t * (dc, dlower, dupper)`. An infinite limit has a zero rate."""

    origin: Stacked
    dc: Float[Array, " n"]
    dlower: Float[Array, " k"]
    dupper: Float[Array, " k"]

    @property
    def pinned(self) -> Bool[Array, " k"]:
        return self.origin.pinned & (self.dlower == self.dupper)

    def at(self, t: Scalar) -> Stacked:
        Q, c, rows, lower, upper, _ = self.origin
        return Stacked(Q, c + t * self.dc, rows, lower + t * self.dlower, upper + t * self.dupper)


class HomotopyState(NamedTuple):
    """The optimum at t."""

    t: Scalar
    x: Float[Array, " n"]
    multipliers: Float[Array, " k"]
    basis: Basis
    extent: Scalar  # the size of x, in its units, that sets its rounding error
    extra: Float[Array, " 2k"]  # the infinitesimal rooms
    steps: Index
    status: Index
    farkas: Float[Array, " k"]  # if INFEASIBLE, the jump of the multipliers that nothing stops


class Rooms(NamedTuple):
    held: Bool[Array, " 2k"]
    size: Float[Array, " 2k"]
    rounding: Float[Array, " 2k"]
    lengths: Float[Array, " n"]  # of the basis's rows
    force_rounding: Scalar

    @property
    def left(self) -> Float[Array, " 2k"]:
        return jnp.where(self.size > self.rounding, self.size, 0)


class Heading(NamedTuple):
    """How the optimum moves: with t, or if `sliding`, down a flat direction while t stands."""

    sliding: Flag
    dx: Float[Array, " n"]
    du: Float[Array, " k"]
    falling: Float[Array, " 2k"]  # how fast each room shrinks; zero if only by rounding


class Event(NamedTuple):
    length: Scalar  # of the move along the heading; infinite if nothing stops it
    limit: Index  # whose room runs out, of the 2k
    extra: Float[Array, " 2k"]


def set_out(
    t: Scalar, problem: Stacked, x: Array, multipliers: Array, basis: Basis, gauge: Gauge
) -> HomotopyState:
    """Start from the optimum of `problem`, which lies at t."""
    extent = jnp.maximum(largest(x / gauge.units), least_extent(problem, gauge))
    extra = _irregular(_held(basis), gauge)
    running, no_proof = jnp.int32(RUNNING), jnp.zeros_like(multipliers)
    return HomotopyState(t, x, multipliers, basis, extent, extra, jnp.int32(0), running, no_proof)


def least_extent(problem: Stacked, gauge: Gauge) -> Scalar:
    """The shortest distance that the data sets: an x below it is judged as if this large."""
    to_minimum = largest(problem.c * gauge.units) / gauge.stiffness
    to_limits = jnp.abs(_both(problem.upper, problem.lower)) / _both(gauge.norms)
    distances = jnp.concatenate([to_limits, to_minimum[None]])
    least = jnp.min(jnp.where(distances > 0, distances, jnp.inf))
    return jnp.where(least < jnp.inf, least, 1)


def step(
    line: Line, gauge: Gauge, state: HomotopyState, end: Scalar
) -> tuple[HomotopyState, Heading, Scalar]:
    """Move to the next change of the working set and make it, or stop at `end`.

    Also returns the heading and the length of the move, which has more digits than t can show.
    """
    rooms = rooms_of(line, gauge, state)
    heading = heading_of(line, gauge, state.basis, rooms, end - state.t)
    # A room that would run out only at the very end changes nothing.
    overrun = heading.falling * (end - state.t) - rooms.size > rooms.rounding
    event = _first_to_run_out(
        rooms, jnp.where(heading.sliding | overrun, heading.falling, 0), state.extra, gauge
    )
    stopped = event.length < jnp.inf
    t = jnp.where(stopped, state.t + event.length, end)
    t = jnp.where(heading.sliding, state.t, t)
    length = jnp.where(heading.sliding, event.length, jnp.minimum(event.length, end - state.t))
    length = jnp.where(length < jnp.inf, length, 0)
    x = state.x + length * heading.dx
    state = state._replace(
        t=t,
        x=x,
        multipliers=state.multipliers + length * heading.du,
        extent=jnp.maximum(state.extent, largest(x / gauge.units)),
        extra=event.extra,
        status=status_of(
            (stopped, RUNNING), (heading.sliding, Status.UNBOUNDED), (True, Status.SOLVED)
        ),
    )

    def change() -> HomotopyState:
        return cond(
            take(rooms.held, event.limit),
            lambda: _release(line, gauge, state, event.limit % line.origin.k),
            lambda: _hold(line, gauge, state, rooms, event.limit),
        )

    return cond(stopped, change, lambda: state), heading, length


def rooms_of(line: Line, gauge: Gauge, state: HomotopyState) -> Rooms:
    problem, dtype = line.at(state.t), state.x.dtype
    held, lengths, values = _held(state.basis), gauge.lengths(state.basis), problem.values(state.x)
    slacks = _both(problem.upper - values, values - problem.lower)
    moved = jnp.abs(state.t * _both(line.dupper, line.dlower))
    slack_rounding = negligible(dtype) * (_both(gauge.norms) * state.extent + moved)

    force = force_of(line, gauge, state)
    force_rounding = negligible(dtype) * force + noise(dtype) * gauge.stiffness * state.extent
    dual_rounding = _both(force_rounding * gather(lengths, state.basis.slot))
    size = jnp.where(held, _both(state.multipliers, -state.multipliers), slacks)
    rounding = jnp.where(held, dual_rounding, slack_rounding)
    return Rooms(held, size, rounding, lengths, force_rounding)


def force_of(line: Line, gauge: Gauge, state: HomotopyState) -> Scalar:
    """The size of the terms of the cost and of the constraints' reaction, in x's units."""
    costs = (jnp.abs(line.origin.c) + jnp.abs(state.t * line.dc)) * gauge.units
    return jnp.maximum(largest(costs), largest(state.multipliers * gauge.norms))


def heading_of(line: Line, gauge: Gauge, basis: Basis, rooms: Rooms, remaining: Scalar) -> Heading:
    """The rates on a working set, for a t that has `remaining` to go."""
    problem, small = line.origin, least_pivot(line.dc.dtype)
    descent, descent_size = basis.directions @ -line.dc, largest(line.dc * gauge.units)
    slopes = jnp.abs(descent) / rooms.lengths
    sloped = slopes > small * descent_size
    sliding = jnp.any(basis.flat & sloped & (slopes * remaining > rooms.force_rounding))

    # A cost that only presses on the working set must not move x by its rounding.
    along = jnp.where(sliding, basis.flat, basis.curved & jnp.any(basis.curved & sloped))
    dlower, dupper = jnp.where(sliding, 0, line.dlower), jnp.where(sliding, 0, line.dupper)
    shift = gather(jnp.where(basis.side > 0, dupper, dlower), basis.constraint)
    weights = jnp.where(along, descent, shift)
    dx = weights @ basis.directions
    du = jnp.where(sliding, 0, gather(descent - basis.directions @ (problem.Q @ dx), basis.slot))

    rates, speed = problem.values(dx), largest(weights * rooms.lengths)
    falling = jnp.where(rooms.held, _both(-du, du), _both(rates - dupper, dlower - rates))
    of_force = small * descent_size + negligible(dx.dtype) * gauge.stiffness * speed
    rounding = jnp.where(
        rooms.held,
        _both(of_force * gather(rooms.lengths, basis.slot)),
        _both(small * speed * gauge.norms),
    )
    can_run_out = ~_both(line.pinned & (basis.side != 0)) & (rooms.size < jnp.inf)
    return Heading(sliding, dx, du, jnp.where(can_run_out & (falling > rounding), falling, 0))


def proof_of_infeasibility(
    problem: Stacked, state: HomotopyState
) -> tuple[Float[Array, " k"], Flag]:
    """The homotopy's proof after refinement, and whether it stands."""
    return check_farkas(problem, refine_farkas(problem, state.basis, state.farkas))


def _release(line: Line, gauge: Gauge, state: HomotopyState, constraint: Index) -> HomotopyState:
    basis = free_slot(line.origin.Q, state.basis, take(state.basis.slot, constraint), gauge)
    multipliers = put(state.multipliers, constraint, 0)
    return state._replace(basis=basis, multipliers=multipliers, steps=state.steps + 1)


def _hold(
    line: Line, gauge: Gauge, state: HomotopyState, rooms: Rooms, limit: Index
) -> HomotopyState:
    problem, basis, u = line.origin, state.basis, state.multipliers
    constraint, side = limit % problem.k, jnp.where(limit < problem.k, 1, -1).astype(u.dtype)
    coordinates = problem.image(basis.directions, constraint)
    entry = entry_of(basis, coordinates, take(gauge.norms, constraint), rooms.lengths)

    def make_way() -> tuple[HomotopyState, Index]:
        expansion = side * gather(coordinates, basis.slot)
        jump = jnp.where(indices(problem.k) == constraint, side, 0) - expansion
        may_leave = _both((gather(entry.strengths, basis.slot) > 0) & ~line.pinned) & rooms.held
        falling = jnp.where(may_leave, _both(expansion, -expansion), 0)
        event = _first_to_run_out(rooms._replace(size=_both(u, -u)), falling, state.extra, gauge)
        stuck, leaving = event.length == jnp.inf, event.limit % problem.k
        extra = put(event.extra, limit, take(state.extra / falling, event.limit))
        return state._replace(
            multipliers=jnp.where(stuck, u, put(u + event.length * jump, leaving, 0)),
            extra=extra,
            steps=state.steps + ~stuck,
            status=status_of((stuck, Status.INFEASIBLE)),
            # Where a constraint's own limits cross, no multipliers prove it.
            farkas=jnp.where(stuck & (take(basis.side, constraint) == 0), jump, 0),
        ), take(basis.slot, leaving)

    state, replaced = cond(entry.independent, lambda: (state, jnp.int32(0)), make_way)
    feasible = state.status == RUNNING
    basis = cond(feasible, lambda: enter(basis, entry, replaced, constraint, side), lambda: basis)
    return state._replace(basis=basis, steps=state.steps + feasible)


def _first_to_run_out(rooms: Rooms, falling: Array, extra: Array, gauge: Gauge) -> Event:
    """The ratio test. Among rooms that are already empty, it runs on the extra rooms."""
    left, blocking = rooms.left, falling > 0
    empty = blocking & (left == 0)
    tied = jnp.any(empty)
    contenders = jnp.where(tied, empty, blocking)
    length, limit = ratio_test(jnp.where(tied, extra, left), falling, contenders)
    extra = jnp.where(tied, extra - length * falling, _irregular(rooms.held, gauge))
    return Event(jnp.where(tied, 0, length), limit, put(jnp.maximum(extra, 0), limit, 0))


def _irregular(held: Bool[Array, " 2k"], gauge: Gauge) -> Float[Array, " 2k"]:
    norms = _both(gauge.norms)
    factors = 1 + (indices(len(held)).astype(norms.dtype) * 0.5**0.5) ** 1.5 % 1
    return factors * jnp.where(held, 1 / norms, norms)


def _held(basis: Basis) -> Bool[Array, " 2k"]:
    return _both(basis.side > 0, basis.side < 0)


def _both(of_upper: Array, of_lower: Array | None = None) -> Array:
    return jnp.concatenate([of_upper, of_upper if of_lower is None else of_lower])
