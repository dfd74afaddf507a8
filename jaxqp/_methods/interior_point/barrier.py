"""The slacks of the log-barrier problem, for the interior point method and for `smoothing`."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..._backend.vectors import Scalar, ratio_test
from ..._model.stacked import Stacked
from .elimination import Elimination, PartMultipliers, Slacks, eliminate, part_multipliers

PerConstraint = Float[Array, " k"]
Room = Float[Array, "2 k"]  # from a point to the upper limits, and to the lower ones


class Barrier(NamedTuple):
    """Minimise the cost less `mu sum(log(slacks))`."""

    present: Bool[Array, "s k"]  # which slacks it has
    weights: PerConstraint | None  # the linear penalties; zero for a hard constraint
    stiffness: PerConstraint | None
    capped: PerConstraint  # the multipliers of the constraints that the optimum saturates
    mu: Scalar

    @staticmethod
    def of(problem: Stacked, limited: Bool[Array, "2 k"], capped: Array, mu: Scalar) -> "Barrier":
        """`limited` says which limits have a slack. A row that is free to violate has none."""
        if problem.caps is None:
            return Barrier(limited, None, None, capped, mu)
        counts = problem.caps + (0 if problem.stiffness is None else problem.stiffness) > 0
        priced = problem.soft & jnp.isfinite(jnp.stack([problem.upper, problem.lower]))
        weights = jnp.where(problem.soft, problem.caps, 0)
        present = jnp.concatenate([limited, priced]) & counts
        return Barrier(present, weights, problem.stiffness, capped, mu)

    @property
    def kink_width(self) -> PerConstraint:
        """The length over which it smooths a soft constraint's kink; zero for a hard one."""
        assert self.weights is not None
        slope = self.weights + (0 if self.stiffness is None else jnp.sqrt(self.mu * self.stiffness))
        return jnp.where(slope > 0, self.mu / slope, 0)

    def central_duals(self, slacks: Slacks) -> Slacks:
        return jnp.where(self.present, self.mu / slacks, 0)

    def eliminated(self, slacks: Slacks, duals: Slacks) -> Elimination:
        return eliminate(self.present, slacks, duals, self.stiffness)

    def of_parts(self, slacks: Slacks) -> PartMultipliers:
        duals = self.central_duals(slacks)
        return part_multipliers(duals, slacks, self.weights, self.stiffness, self.capped)

    def start(
        self, problem: Stacked, room: Room, margin: PerConstraint
    ) -> tuple[Slacks, PerConstraint]:
        """Slacks for values at least `margin` inside the hard limits, and how far off those are."""
        width = jnp.where(problem.soft, problem.upper - problem.lower, room[0] + room[1])
        margin, moves = jnp.minimum(margin, width / 2), self.present[:2] & ~problem.soft
        inside = jnp.where(moves, jnp.clip(room, margin, width - margin), room)
        moved = jnp.where(moves, inside, 0) - jnp.where(moves, room, 0)
        if self.weights is not None:
            of_soft = _soft_slacks(room, width, self.kink_width)
            inside = jnp.where(problem.soft, of_soft, jnp.concatenate([inside, inside]))
        return jnp.where(self.present, inside, 1), jnp.where(room[0] < room[1], moved[0], -moved[1])


def reach(slacks: Slacks, shrinkage: Slacks) -> Scalar:
    """The multiple of `shrinkage` that uses up the first slack."""
    return ratio_test(slacks.ravel(), shrinkage.ravel(), shrinkage.ravel() > 0)[0]


def at_limit(side: PerConstraint) -> Bool[Array, "2 k"]:
    return jnp.stack([side > 0, side < 0])


def _soft_slacks(
    room: Float[Array, "2 k"], width: Float[Array, " k"], kink_width: Float[Array, " k"]
) -> Float[Array, "4 k"]:
    """The best slacks for a row's value if it has one limit or equal ones, and else nearly."""
    nearest, two_sided = jnp.minimum(*room), width < jnp.inf
    inside, beyond = _balanced_pair(nearest, kink_width)
    beyond = jnp.where(inside < width / 2, beyond, width / 2 - nearest)
    inside = jnp.minimum(inside, width / 2)
    of_both, opposite = _balanced_pair(beyond, kink_width / 2)
    beyond = jnp.where(two_sided, of_both, beyond)
    near_upper = jnp.stack([inside, width - inside, beyond, opposite])
    near_lower = jnp.stack([width - inside, inside, opposite, beyond])
    return jnp.where(room[0] <= room[1], near_upper, near_lower)


def _balanced_pair(
    difference: Float[Array, " k"], least: Float[Array, " k"]
) -> tuple[Float[Array, " k"], Float[Array, " k"]]:
    """The positive a and b with `a - b = difference` and `1/a + 1/b = 1/least`."""
    large = (jnp.hypot(difference, 2 * least) + jnp.abs(difference)) / 2
    large, small = least + large, least + least * (least / large)
    return jnp.where(difference > 0, large, small), jnp.where(difference > 0, small, large)
