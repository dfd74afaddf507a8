"""Costs that a working set absorbs: an offset along its equalities, and masks on its bounds.

They do not move x, but their rounding would, and the check would excuse that. So where they dwarf
`Q x` or the other costs, they are taken out of c and put straight into the multipliers. An optimum
on the face with the costs that are left is one of the problem as given.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from .._backend.control import select, update_if, while_loop
from .._backend.precise import HEADROOM
from .._backend.vectors import Flag, every, largest, some
from .._engine.offsets import are_too_many, dwarfed_by, less_rows
from .._linalg.basis import Basis, kkt_move, kkt_multipliers
from .._model.stacked import Stacked
from .._model.structure import Vector
from .._tolerances import dwarfed_share, sum_rounding

LEAST_GAIN = 16  # by which a pass must divide the costs, or they are no offset
MASK = 64  # times the other terms on its variable, which is as much of a cost as is left


class Reduced(NamedTuple):
    """The costs that are left, and a point from which to refine with them."""

    slopes: Vector
    absorbed: Float[Array, " k"]  # the multipliers that make up the rest
    x: Vector
    multipliers: Float[Array, " k"]


def with_slopes(problem: Stacked, slopes: Vector | None) -> Stacked:
    if slopes is None:
        return problem
    return problem._replace(objective=problem.objective.with_slopes(slopes))


def reduce_costs(
    problem: Stacked,
    basis: Basis,
    x: Vector,
    multipliers: Float[Array, " k"],
    scaling: Vector,
    if_singular: Flag,
) -> tuple[Reduced, Flag]:
    """And whether they were dwarfed. Where Q does not curve, it is tried only `if_singular`."""
    is_curved = _dwarfs_curvature(problem, basis, x)
    dwarfs = update_if(if_singular & ~is_curved, lambda _: _dwarfs_costs(problem, basis), is_curved)

    def reduce(given: Reduced) -> Reduced:
        most = HEADROOM * float(jnp.finfo(x.dtype).max)
        parts = _without_offset(problem, basis, HEADROOM * given.slopes, scaling)
        slopes, absorbed = (jnp.clip(part, -most, most) / HEADROOM for part in parts)
        # What is left of tied costs is rounding, which would have no minimum.
        is_tie = jnp.abs(slopes) <= sum_rounding(x.dtype) * jnp.abs(given.slopes)
        slopes = jnp.where(is_tie & ~is_curved, 0, slopes)
        if problem.bounded:
            left = _without_masks(problem, basis, slopes)
            slopes, absorbed = left, absorbed + jnp.pad(left - slopes, (problem.m, 0))
        # The method's point may be all rounding. Refinement finds x afresh, if the face fixes it.
        start = jnp.where(some(basis.flat), x, 0)
        afresh = Reduced(slopes, absorbed, start, jnp.zeros_like(multipliers))
        return select(some(absorbed != 0), afresh, given)

    as_given = Reduced(problem.objective.slopes, jnp.zeros_like(multipliers), x, multipliers)
    return update_if(dwarfs, reduce, as_given), dwarfs


def _dwarfs_curvature(problem: Stacked, basis: Basis, x: Vector) -> Flag:
    """Whether the rounding of c would move x by more than a solve aims at.

    Without curvature a slope of that size counts as none, which it would not among smaller costs.
    """
    own = problem.objective.diagonal()
    rounding = dwarfed_share(x.dtype) * largest(problem.objective.slopes * lax.rsqrt(own))
    return ~(rounding <= largest(x * jnp.sqrt(own))) & every((own > 0) & ~basis.flat)


def _dwarfs_costs(problem: Stacked, basis: Basis) -> Flag:
    """Whether some costs are lost in the rounding of others, or nearly lost in an offset."""
    c = problem.objective.slopes
    rounding, y = sum_rounding(c.dtype), _offset_in(problem, basis, c)
    is_masked = problem.bounded and some((c != 0) & (jnp.abs(c) < rounding * largest(c)))
    offset = problem.row_map.transposed_times(y)
    left = jnp.abs(c - offset)
    dwarfed = dwarfed_by(offset, left)
    differ = some(dwarfed & (left > rounding * jnp.abs(offset)))
    return is_masked | (are_too_many(dwarfed, y) & differ)


def _without_offset(
    problem: Stacked, basis: Basis, c: Vector, scaling: Vector
) -> tuple[Vector, Array]:
    """Each pass removes half as many digits of the offset as the arithmetic has."""
    m, norms = problem.m, problem.norms(scaling)
    free = _free(problem, basis)

    def remove(carry: tuple[Vector, Array, Flag]) -> tuple[Vector, Array, Flag]:
        c, absorbed, _ = carry
        left, y = less_rows(c, _offset_in(problem, basis, c), problem.rows, norms[:m])
        before, after = (largest(jnp.where(free, v * scaling, 0)) for v in (c, left))
        gains = (LEAST_GAIN * after < before) & every(jnp.isfinite(left))  # it may underflow
        return jnp.where(gains, left, c), jnp.where(gains, absorbed - y, absorbed), gains

    first = c, jnp.zeros(m, c.dtype), jnp.array(True)
    c, absorbed, _ = while_loop(lambda carry: carry[2], remove, first)
    return c, jnp.pad(absorbed, (0, problem.k - m))


def _offset_in(problem: Stacked, basis: Basis, c: Vector) -> Float[Array, " m"]:
    """The equalities' part of c. The rounding of a mask would swamp it."""
    parts = kkt_multipliers(basis, jnp.where(_free(problem, basis), c, 0))
    return jnp.where(problem.is_equality, parts, 0)[: problem.m]


def _free(problem: Stacked, basis: Basis) -> Bool[Array, " n"] | bool:
    return basis.side[problem.m :] == 0 if problem.bounded else True


def _without_masks(problem: Stacked, basis: Basis, c: Vector) -> Vector:
    """A cost that presses its variable against a hard working bound need only outweigh the rest."""
    m = problem.m
    side = basis.side[m:]
    rest = problem.objective.with_slopes(jnp.where(side == 0, c, 0))
    x = kkt_move(basis, -rest.c, problem.limits(basis.side))
    gradient = rest.gradient(x)
    others = jnp.abs(gradient) + problem.combined_sizes(kkt_multipliers(basis, gradient))
    presses = (side * c < 0) | (problem.is_equality[m:] & (side != 0))
    enough = MASK * jnp.maximum(others, largest(jnp.where(presses, 0, others + jnp.abs(c))))
    is_mask = presses & ~problem.soft[m:] & (jnp.abs(c) > enough)
    return jnp.where(is_mask, jnp.sign(c) * enough, c)
