"""The barrier's linearised conditions for each constraint, with its slacks eliminated.

A hard constraint has two slacks, to its upper limit and to its lower one. A soft row with the
value v and the weight w has two more, `over` and `under`, and its limits hold for

    t = v - over + under,    with    z = dual(upper) - dual(lower)
                                       = w - dual(over) = dual(under) - w.

A quadratic penalty adds its weight times `over`, or `under`, to w.

So v is the sum of three parts, t, `over` and `-under`, which all carry the multiplier z, like
springs in series. Their compliances add up, which leaves one curvature per row. Every formula here
is a weighted mean or a difference of multipliers, so a tiny slack keeps its digits beside a large
one.

An axis s lists the slacks in the order upper, lower, over, under. Without soft rows it has two.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from ..._tolerances import epsilon, tiny

Slacks = Float[Array, "s k"]
PartMultipliers = Float[Array, "parts k"]  # the multiplier of each part, if that part did not move


class Elimination(NamedTuple):
    """A multiplier is `mean(of_parts) + curvature * move`, when its constraint's value moves."""

    present: Bool[Array, "s k"]
    curvature: Float[Array, " k"]
    compliances: Float[Array, "3 k"] | None = None  # zero for a part that cannot move

    def mean(self, of_parts: PartMultipliers) -> Float[Array, " k"]:
        if self.compliances is None:
            return of_parts[0]
        return _over_parts(self.compliances * self.curvature * of_parts)

    def slack_changes(self, of_parts: PartMultipliers, move: Float[Array, " k"]) -> Slacks:
        """With the limits at rest."""
        if self.compliances is None:
            return jnp.where(self.present, jnp.stack([-move, move]), 0)
        shares = self.compliances * self.curvature
        # What each part takes over from the next, until their multipliers agree.
        taken = shares * jnp.roll(self.compliances, -1, 0) * (jnp.roll(of_parts, -1, 0) - of_parts)
        within, over, under = shares * move + taken - jnp.roll(taken, 1, 0)
        return jnp.where(self.present, jnp.stack([-within, within, over, -under]), 0)


def eliminate(
    present: Bool[Array, "s k"], slacks: Slacks, duals: Slacks, stiffness: Float[Array, " k"] | None
) -> Elimination:
    """A slack that is not `present` must be 1, and its dual 0."""
    ratios = duals / slacks
    if len(slacks) == 2:
        return Elimination(present, ratios[0] + ratios[1])
    beyond = ratios[2:] + (0 if stiffness is None else stiffness)
    curvatures = jnp.stack([ratios[0] + ratios[1], *beyond])
    moves = jnp.stack([present[0] | present[1], present[2], present[3]])
    compliances = reciprocal(curvatures, moves)
    return Elimination(present, reciprocal(_over_parts(compliances), moves.any(0)), compliances)


def part_multipliers(
    duals: Slacks,
    slacks: Slacks,
    weights: Float[Array, " k"] | None,
    stiffness: Float[Array, " k"] | None,
    less: Array | float = 0,
) -> PartMultipliers:
    """Each part's multiplier, `less` an amount that is taken off the weight before it rounds."""
    of_limits = duals[0] - duals[1]
    if weights is None:
        return of_limits[None]
    over, under = duals[2:] - (0 if stiffness is None else stiffness * slacks[2:])
    return jnp.stack([of_limits - less, (weights - less) - over, under - (weights + less)])


def reciprocal(values: Float[Array, "..."], wanted: Bool[Array, "..."]) -> Float[Array, "..."]:
    """`1 / values` or else zero. It is finite, and its derivatives square nothing huge."""
    values = jnp.where(wanted, values + tiny(values.dtype) / epsilon(values.dtype), 1)
    scale = lax.stop_gradient(1 / values)
    return jnp.where(wanted, scale / (values * scale), 0)


def _over_parts(terms: Float[Array, "3 k"]) -> Float[Array, " k"]:
    """Written out, since a large reduction would go to a library, which a kernel cannot call."""
    return terms[0] + terms[1] + terms[2]
