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

from .._arrays.tolerances import negligible, noise
from .._arrays.vectors import Flag, Index, Scalar, gather, indices, largest, put, ratio_test, take
from .._engine.verify import Scale, check_farkas
from .._jax.control import cond
from .._linalg.basis import Basis
from .._linalg.updates import Gauge, enter, entry_of, free_slot, least_pivot
from .._model.solution import RUNNING, Status, status_of
from .._model.stacked import Stacked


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
        Q, c, rows, lower, upper = self.origin
        return Stacked(Q, c + t * self.dc, rows, lower + t * self.dlower, upper + t * self.dupper)


class Walk(NamedTuple):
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
) -> Walk:
    """Start from the optimum of `problem`, which lies at t."""
    extent = jnp.maximum(largest(x / gauge.units), least_extent(problem, gauge))
    extra = _irregular(_held(basis), gauge)
    running, no_proof = jnp.int32(RUNNING), jnp.zeros_like(multipliers)
    return Walk(t, x, multipliers, basis, extent, extra, jnp.int32(0), running, no_proof)


def least_extent(problem: Stacked, gauge: Gauge) -> Scalar:
    """The shortest distance that the data sets: an x below it is judged as if this large."""
    to_minimum = largest(problem.c * gauge.units) / gauge.stiffness
    to_limits = jnp.abs(_both(problem.upper, problem.lower)) / _both(gauge.norms)
    distances = jnp.concatenate([to_limits, to_minimum[None]])
    least = jnp.min(jnp.where(distances > 0, distances, jnp.inf))
    return jnp.where(least < jnp.inf, least, 1)


def step(line: Line, gauge: Gauge, walk: Walk, end: Scalar) -> tuple[Walk, Heading, Scalar]:
    """Move to the next change of the working set and make it, or stop at `end`.

    Also returns the heading and the length of the move, which has more digits than t can show.
    """
    rooms = rooms_of(line, gauge, walk)
    heading = heading_of(line, gauge, walk.basis, rooms, end - walk.t)
    # A room that would run out only at the very end changes nothing.
    overrun = heading.falling * (end - walk.t) - rooms.size > rooms.rounding
    event = _first_to_run_out(
        rooms, jnp.where(heading.sliding | overrun, heading.falling, 0), walk.extra, gauge
    )
    stopped = event.length < jnp.inf
    t = jnp.where(stopped, walk.t + event.length, end)
    t = jnp.where(heading.sliding, walk.t, t)
    length = jnp.where(heading.sliding, event.length, jnp.minimum(event.length, end - walk.t))
    length = jnp.where(length < jnp.inf, length, 0)
    x = walk.x + length * heading.dx
    walk = walk._replace(
        t=t,
        x=x,
        multipliers=walk.multipliers + length * heading.du,
        extent=jnp.maximum(walk.extent, largest(x / gauge.units)),
        extra=event.extra,
        status=status_of(
            (stopped, RUNNING), (heading.sliding, Status.UNBOUNDED), (True, Status.SOLVED)
        ),
    )

    def change() -> Walk:
        return cond(
            take(rooms.held, event.limit),
            lambda: _release(line, gauge, walk, event.limit % line.origin.k),
            lambda: _hold(line, gauge, walk, rooms, event.limit),
        )

    return cond(stopped, change, lambda: walk), heading, length


def rooms_of(line: Line, gauge: Gauge, walk: Walk) -> Rooms:
    problem, dtype = line.at(walk.t), walk.x.dtype
    held, lengths, values = _held(walk.basis), gauge.lengths(walk.basis), problem.values(walk.x)
    slacks = _both(problem.upper - values, values - problem.lower)
    moved = jnp.abs(walk.t * _both(line.dupper, line.dlower))
    slack_rounding = negligible(dtype) * (_both(gauge.norms) * walk.extent + moved)

    force = force_of(line, gauge, walk)
    force_rounding = negligible(dtype) * force + noise(dtype) * gauge.stiffness * walk.extent
    dual_rounding = _both(force_rounding * gather(lengths, walk.basis.slot))
    size = jnp.where(held, _both(walk.multipliers, -walk.multipliers), slacks)
    rounding = jnp.where(held, dual_rounding, slack_rounding)
    return Rooms(held, size, rounding, lengths, force_rounding)


def force_of(line: Line, gauge: Gauge, walk: Walk) -> Scalar:
    """The size of the terms of the cost and of the constraints' reaction, in x's units."""
    costs = (jnp.abs(line.origin.c) + jnp.abs(walk.t * line.dc)) * gauge.units
    return jnp.maximum(largest(costs), largest(walk.multipliers * gauge.norms))


def heading_of(line: Line, gauge: Gauge, basis: Basis, rooms: Rooms, remaining: Scalar) -> Heading:
    """The rates on a working set, for a t that has `remaining` to go."""
    problem, small = line.origin, least_pivot(line.dc.dtype)
    pull, pull_size = basis.directions @ -line.dc, largest(line.dc * gauge.units)
    slopes = jnp.abs(pull) / rooms.lengths
    pulled = slopes > small * pull_size
    sliding = jnp.any(basis.flat & pulled & (slopes * remaining > rooms.force_rounding))

    # A cost that only presses on the working set must not move x by its rounding.
    along = jnp.where(sliding, basis.flat, basis.curved & jnp.any(basis.curved & pulled))
    dlower, dupper = jnp.where(sliding, 0, line.dlower), jnp.where(sliding, 0, line.dupper)
    shift = gather(jnp.where(basis.side > 0, dupper, dlower), basis.constraint)
    weights = jnp.where(along, pull, shift)
    dx = weights @ basis.directions
    du = jnp.where(sliding, 0, gather(pull - basis.directions @ (problem.Q @ dx), basis.slot))

    rates, speed = problem.values(dx), largest(weights * rooms.lengths)
    falling = jnp.where(rooms.held, _both(-du, du), _both(rates - dupper, dlower - rates))
    of_force = small * pull_size + negligible(dx.dtype) * gauge.stiffness * speed
    rounding = jnp.where(
        rooms.held,
        _both(of_force * gather(rooms.lengths, basis.slot)),
        _both(small * speed * gauge.norms),
    )
    can_run_out = ~_both(line.pinned & (basis.side != 0)) & (rooms.size < jnp.inf)
    return Heading(sliding, dx, du, jnp.where(can_run_out & (falling > rounding), falling, 0))


def proof_of_infeasibility(
    problem: Stacked, walk: Walk, scale: Scale, tol: float
) -> tuple[Float[Array, " k"], Flag]:
    """The walk's proof after a step of refinement, and whether it stands."""
    error = walk.basis.directions @ problem.combine(walk.farkas)
    return check_farkas(problem, walk.farkas - gather(error, walk.basis.slot), scale, tol)


def _release(line: Line, gauge: Gauge, walk: Walk, constraint: Index) -> Walk:
    basis = free_slot(line.origin.Q, walk.basis, take(walk.basis.slot, constraint), gauge)
    multipliers = put(walk.multipliers, constraint, 0)
    return walk._replace(basis=basis, multipliers=multipliers, steps=walk.steps + 1)


def _hold(line: Line, gauge: Gauge, walk: Walk, rooms: Rooms, limit: Index) -> Walk:
    problem, basis, u = line.origin, walk.basis, walk.multipliers
    constraint, side = limit % problem.k, jnp.where(limit < problem.k, 1, -1).astype(u.dtype)
    coordinates = problem.image(basis.directions, constraint)
    entry = entry_of(basis, coordinates, take(gauge.norms, constraint), rooms.lengths)

    def make_way() -> tuple[Walk, Index]:
        expansion = side * gather(coordinates, basis.slot)
        jump = jnp.where(indices(problem.k) == constraint, side, 0) - expansion
        may_leave = _both((gather(entry.strengths, basis.slot) > 0) & ~line.pinned) & rooms.held
        falling = jnp.where(may_leave, _both(expansion, -expansion), 0)
        event = _first_to_run_out(rooms._replace(size=_both(u, -u)), falling, walk.extra, gauge)
        stuck, leaving = event.length == jnp.inf, event.limit % problem.k
        extra = put(event.extra, limit, take(walk.extra / falling, event.limit))
        return walk._replace(
            multipliers=jnp.where(stuck, u, put(u + event.length * jump, leaving, 0)),
            extra=extra,
            steps=walk.steps + ~stuck,
            status=status_of((stuck, Status.INFEASIBLE)),
            # Where a constraint's own limits cross, no multipliers prove it.
            farkas=jnp.where(stuck & (take(basis.side, constraint) == 0), jump, 0),
        ), take(basis.slot, leaving)

    walk, replaced = cond(entry.independent, lambda: (walk, jnp.int32(0)), make_way)
    feasible = walk.status == RUNNING
    basis = cond(feasible, lambda: enter(basis, entry, replaced, constraint, side), lambda: basis)
    return walk._replace(basis=basis, steps=walk.steps + feasible)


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
