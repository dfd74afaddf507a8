"""The verdicts behind INFEASIBLE and UNBOUNDED.

A certificate solves the optimality conditions of `problem.scaled(0)`, which has neither costs nor
limits. It must do so entry by entry, and then have the right sign in the problem itself.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._backend.form import data_type
from .._backend.precise import Doubled
from .._backend.vectors import Flag, every, inner, largest, smaller, some, total
from .._model.stacked import Saturated, Stacked
from .._model.structure import Vector
from .._tolerances import clearly_nonzero, flat_curvature, forgiven, noise, ray_tol, tiny
from .residuals import Residual, residual_at
from .structure import PerConstraint

MARGIN = 16  # by which a ray's slope must exceed what its errors could explain


class Conflict(NamedTuple):
    farkas: PerConstraint
    stands: Flag  # the limits conflict by more than their rounding
    rounding: PerConstraint  # how far that may have moved each


def usable(problem: Stacked, farkas: PerConstraint) -> PerConstraint:
    """Only a hard limit can take part in a proof."""
    return jnp.where(jnp.isfinite(problem.limits(farkas)) & ~problem.soft, farkas, 0)


def is_open(point: Residual) -> Bool[Array, " n"]:
    """The variables on which the normals of a proof do not cancel."""
    return ~(jnp.abs(point.dual) <= forgiven(point.x.dtype) * point.of_multipliers)


def conflict_at(problem: Stacked, point: Residual, x: Vector, norms: PerConstraint) -> Conflict:
    """A bound may take up what the normals leave of its variable, at a cost in the gap.

    What they still leave counts against the gap too, for a point well beyond x.
    """
    farkas, left = point.multipliers.high, is_open(point)
    doubt = inner(jnp.where(left, 0, jnp.abs(point.dual)), jnp.abs(x))
    doubt /= clearly_nonzero(data_type(x.dtype))
    if problem.bounded:
        of_rows, of_bounds = jnp.split(farkas, [problem.m])
        of_bounds = jnp.where(left, -problem.row_map.transposed_times(of_rows), of_bounds)
        closed = jnp.concatenate([of_rows, of_bounds])
        farkas = usable(problem, closed)
        left &= (farkas != closed)[problem.m :]
    rounding = _rounding_of_limits(problem, farkas)
    doubt += noise(jnp.float64) * inner(jnp.abs(farkas), problem.sizes(jnp.abs(x)))
    # A multiplier this slight may only make up for the rounding of the other rows.
    sizes, gaps = jnp.abs(farkas) * norms, -problem.limits(farkas) * farkas
    gaps = jnp.where(sizes < MARGIN * forgiven(x.dtype) * largest(sizes), smaller(gaps, 0), gaps)
    has_gap = total(gaps) > inner(jnp.abs(farkas), rounding) + doubt
    return Conflict(normalised(farkas), ~some(left) & has_gap, rounding)


def is_recession(cone: Stacked, point: Residual, saturated: Saturated) -> Flag:
    """Whether x crosses no limit of the cone, and Q is flat along it as stored."""
    ray, tol, piece = point.x, ray_tol(point.x.dtype), cone.piece(saturated)
    stays = piece.violations(point.values.high) <= tol * point.row_terms
    # A semidefinite Q's entries, and their rounding, are bounded by its diagonal.
    roots = jnp.sqrt(jnp.abs(piece.objective.diagonal()))
    size = inner(roots, jnp.abs(ray))
    is_flat = every(jnp.abs(point.dual) <= tol * roots * size)
    is_flat &= inner(ray, point.dual) <= flat_curvature(ray.dtype) * size**2
    return every(stays) & is_flat & some(ray != 0)


def _rounding_of_limits(problem: Stacked, farkas: PerConstraint) -> PerConstraint:
    """A limit that is only rounding, beside the others and in the given units, may be zero."""
    limits, share = problem.limits(farkas), forgiven(farkas.dtype)
    sizes = problem.sizes(jnp.ones_like(problem.c))
    given = jnp.abs(jnp.stack([problem.lower, problem.upper])) / sizes
    floor = share * sizes * smaller(largest(jnp.where(given < jnp.inf, given, 0)), 1)
    stands_for_zero = some((limits != 0) & (jnp.abs(limits) <= floor))
    rounding = share * jnp.abs(limits) + jnp.where(stands_for_zero, floor, 0)
    return jnp.where(farkas != 0, rounding, 0)


def descends(problem: Stacked, ray: Vector, multipliers: PerConstraint | None = None) -> Flag:
    """Whether the objective falls along a ray by more than the errors of its rows could fake."""
    rates, slope = problem.values(ray), inner(problem.objective.slopes, ray)
    doubt = jnp.abs(problem.c) + (0 if multipliers is None else problem.combined_sizes(multipliers))
    if problem.caps is not None:
        escapes = jnp.where(problem.soft & jnp.isfinite(problem.limits(rates)), jnp.abs(rates), 0)
        slope += inner(jnp.where(problem.soft, problem.caps, 0), escapes)
    return slope < -MARGIN * ray_tol(ray.dtype) * inner(doubt, jnp.abs(ray))


def check_farkas(problem: Stacked, farkas: PerConstraint) -> tuple[PerConstraint, Flag]:
    """A proof that needs no refinement, and whether it stands."""
    farkas, origin = normalised(usable(problem, farkas)), jnp.zeros_like(problem.c)
    point = residual_at(problem.scaled(0), origin, Doubled.of(farkas))
    return conflict_at(problem, point, origin, problem.norms(origin + 1))[:2]


def check_ray(problem: Stacked, ray: Vector) -> tuple[Vector, Flag]:
    """The same for a ray, which may leave a soft row at its price."""
    ray, cone = normalised(ray), problem.scaled(0)
    rates = problem.values(ray)
    escapes = problem.soft & jnp.isfinite(problem.limits(rates))
    saturated = None if problem.caps is None else jnp.where(escapes, jnp.sign(rates), 0)
    point = residual_at(cone, ray, Doubled.of(jnp.zeros_like(rates)), saturated, precisely=True)
    return ray, is_recession(cone, point, saturated) & descends(problem, ray)


def normalised(vector: Float[Array, " n"]) -> Float[Array, " n"]:
    return vector / (largest(vector) + tiny(vector.dtype))
