"""Mehrotra's predictor and corrector, from a start that need not be feasible.

It is written in units in which a curvature of 1 is typical. The factor may be regularised: each
step is then one of the proximal method of multipliers, and the next takes up what it left.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool

from ..._backend.control import repeat, select, while_loop
from ..._backend.loops import invariant
from ..._backend.vectors import Flag, Index, Scalar, every, inner, larger, largest, smaller, total
from ..._model.stacked import Stacked
from ..._model.structure import Vector
from ..._tolerances import clearly_nonzero, least_gap, noise
from .barrier import Barrier, PerConstraint
from .elimination import Slacks, part_multipliers

MAX_STEPS = 80
TO_BOUNDARY = 0.995  # the share of a slack or a dual that one step may use up
DECIDED = 0.4
SHORT, PATIENCE = 0.05, 6  # so many short steps in a row end the search


class Iterate(NamedTuple):
    x: Vector
    multipliers: PerConstraint
    slacks: Slacks
    duals: Slacks
    shrinkage: Slacks  # in the affine step. It tends to 1 if a slack goes to zero, and else to 0
    infeasibility: Scalar  # the share that is left of the first residuals
    error: Scalar  # the larger of that and the relative gap
    stalls: Index
    steps: Index

    @property
    def binds(self) -> Bool[Array, "s k"]:
        """Tapia's indicator, which no choice of units changes."""
        return self.shrinkage > 0.5

    @property
    def shows_face(self) -> Flag:
        is_decided = every(jnp.abs(self.shrinkage - 0.5) > DECIDED)
        most = jnp.where(is_decided, least_gap(self.error.dtype), noise(self.error.dtype))
        return self.error <= most

    @property
    def is_useful(self) -> Flag:
        return self.error < clearly_nonzero(self.error.dtype)


class Direction(NamedTuple):
    dx: Vector
    du: PerConstraint
    dslacks: Slacks
    dduals: Slacks
    primal: Scalar  # this and the next are the longest steps that keep them positive
    dual: Scalar


def follow_path(
    problem: Stacked,
    factor_for: Callable[[PerConstraint], Any],
    norms: PerConstraint,
    length: Scalar,
    max_steps: Index,
) -> tuple[Iterate, Bool[Array, "s k"]]:
    """The last iterate, and which slacks there are. `length` is a guess at the size of x."""
    room, dtype = jnp.stack([problem.upper, -problem.lower]), norms.dtype
    limited = (room < jnp.inf) & (problem.lower < problem.upper)
    barrier = Barrier.of(problem, limited, jnp.zeros_like(norms), length**2)
    barrier = invariant(barrier._replace(present=barrier.present & (norms > 0)))
    slacks = barrier.start(problem, room, length * norms)[0]
    duals, one = barrier.central_duals(slacks), jnp.ones((), dtype)
    multipliers = barrier.eliminated(slacks, duals).mean(barrier.of_parts(slacks))
    point = jnp.zeros_like(problem.c), multipliers, slacks, duals, jnp.zeros_like(slacks)

    def goes_on(last: Iterate) -> Flag:
        has_steps = last.steps < jnp.minimum(max_steps, MAX_STEPS)
        return ~last.shows_face & (last.stalls < PATIENCE) & has_steps

    start = Iterate(*point, one, one, jnp.int32(0), jnp.int32(0))
    is_linear = largest(problem.greatest_curvatures()) == 0
    step = functools.partial(_step, problem, barrier, factor_for, norms, is_linear)
    end = while_loop(goes_on, step, start)
    return end, barrier.present


def _step(
    problem: Stacked,
    barrier: Barrier,
    factor_for: Callable[[PerConstraint], Any],
    norms: PerConstraint,
    is_linear: Flag,
    last: Iterate,
) -> Iterate:
    (x, u, slacks, duals, *_), present, is_equality = last, barrier.present, problem.is_equality
    rows, inverse = invariant((barrier.eliminated(slacks, duals), 1 / slacks))
    compliance = invariant(jnp.where(is_equality, 0, 1 / rows.curvature))
    factor, gradient = factor_for(compliance), problem.gradient(x)
    offsets = jnp.where(
        compliance < jnp.inf, problem.values(x) - _values(problem, present, slacks), 0
    )
    rhs, offsets, gap = invariant((-gradient - problem.combine(u), offsets, total(slacks * duals)))

    def direction(aims: Slacks) -> Direction:
        """Towards duals of `aims` if the slacks stood still."""
        of_parts = part_multipliers(aims, slacks, barrier.weights, barrier.stiffness)
        pull = rows.mean(of_parts) - u
        shift = -offsets - jnp.where(compliance < jnp.inf, compliance * pull, 0)
        dx, du = invariant(factor.solve(rhs, invariant(shift)))
        # A small slack follows from its multiplier, and a large one from x, without cancellation.
        moves = jnp.where(
            compliance < norms**2, compliance * (du - pull), problem.values(dx) + offsets
        )
        dslacks = invariant(rows.slack_changes(of_parts, moves))
        dduals = invariant(aims - duals - duals * dslacks * inverse)
        shrinkage = -dslacks * inverse, jnp.where(present, -dduals / duals, 0)
        lengths = (TO_BOUNDARY / larger(largest(larger(s, 0)), TO_BOUNDARY) for s in shrinkage)
        return Direction(dx, du, dslacks, dduals, *lengths)

    def improved(turn: Index, carry: tuple[Direction, Array]) -> tuple[Direction, Array]:
        affine = carry[0]
        aims = jnp.where(present & (turn > 0), _target(barrier, last, gap, affine) * inverse, 0)
        return direction(aims), -affine.dslacks * inverse

    none, zero = jnp.zeros_like(slacks), jnp.zeros_like(gap)
    (dx, du, dslacks, dduals, primal, dual), shrinkage = repeat(
        2, improved, (Direction(x, u, none, none, zero, zero), none)
    )
    # With curvature, steps of two lengths would leave a residual of their own.
    primal, dual = (jnp.where(is_linear, v, smaller(primal, dual)) for v in (primal, dual))
    point = x + primal * dx, u + dual * du, slacks + primal * dslacks, duals + dual * dduals
    infeasibility = last.infeasibility * (1 - smaller(primal, dual))
    terms = inner(jnp.abs(point[0]), jnp.abs(gradient) + jnp.abs(problem.c))
    terms += inner(jnp.abs(point[1]), jnp.abs(_values(problem, present, point[2])))
    new_gap = total(point[2] * point[3])
    error = jnp.maximum(infeasibility, new_gap / (terms + noise(gap.dtype) * barrier.mu))
    stalls = jnp.where(smaller(primal, dual) > SHORT, 0, last.stalls + 1)
    moved = Iterate(*point, shrinkage, infeasibility, error, stalls, last.steps + 1)
    return select(
        (error < jnp.inf) & ~(last.is_useful & (new_gap > 2 * gap)),
        moved,
        last._replace(stalls=jnp.int32(PATIENCE)),
    )


def _target(barrier: Barrier, last: Iterate, gap: Scalar, affine: Direction) -> Slacks:
    """What each slack times its dual is to become: less, the more the affine step would gain."""
    slacks = last.slacks + affine.primal * affine.dslacks
    left = total(slacks * (last.duals + affine.dual * affine.dduals)) / gap
    mean = gap / total(barrier.present.astype(gap.dtype))
    return smaller(left, 1) ** 3 * mean - affine.dslacks * affine.dduals


def _values(problem: Stacked, present: Bool[Array, "s k"], slacks: Slacks) -> PerConstraint:
    """Those that the slacks stand for, measured from the nearer limit."""
    is_upper = ~present[1] | (present[0] & (slacks[0] < slacks[1]))
    slacks = jnp.where(present, slacks, 0)
    within = jnp.where(is_upper, problem.upper - slacks[0], problem.lower + slacks[1])
    within = jnp.where(jnp.isfinite(within), within, 0)
    return within if len(slacks) == 2 else within + slacks[2] - slacks[3]
