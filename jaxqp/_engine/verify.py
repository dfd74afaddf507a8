"""The checks behind SOLVED, INFEASIBLE and UNBOUNDED, made on the problem as given.

Each residual is divided by the size of the terms that it is made of, so no check depends on the
scale of a row or of the objective. Rounding spreads between entries, so a small share of the
largest entry counts too, but only as far as both the user's units and `Scale.units` justify it.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._arrays.tolerances import epsilon, negligible, tiny
from .._arrays.vectors import Flag, Scalar, inner, largest
from .._jax.control import optimisation_barrier
from .._linalg.face import diagonal
from .._model.solution import Residuals
from .._model.stacked import Stacked


class Scale(NamedTuple):
    units: Float[Array, " n"]  # in which the variables have comparable effects
    least: Scalar | float = 0.0  # in those units, an x smaller than this is judged as this large


class Checked(NamedTuple):
    """A candidate optimum with exact bounds and signs, and its errors."""

    x: Float[Array, " n"]
    multipliers: Float[Array, " k"]
    objective: Scalar
    residuals: Residuals
    primal_error: Scalar  # relative, like the next
    dual_error: Scalar
    force_sizes: Float[Array, " n"]  # what the dual residual is measured against

    @property
    def error(self) -> Scalar:
        return jnp.maximum(self.primal_error, self.dual_error)


def check_optimum(
    problem: Stacked,
    x: Float[Array, " n"],
    multipliers: Float[Array, " k"],
    side: Float[Array, " k"],
    scale: Scale,
) -> Checked:
    """Measure the KKT conditions. Multipliers must be zero off the working set `side`."""
    limits = problem.limits(side)
    if problem.bounded:
        x = jnp.where(side[problem.m :] != 0, limits[problem.m :], jnp.clip(x, *problem.bounds))
    multipliers = optimisation_barrier(
        jnp.where((side * multipliers < 0) & ~problem.pinned, 0, multipliers)
    )

    values, magnitudes = problem.values(x), error_scale(x, scale)
    violations = jnp.maximum(problem.violations(values), 0)
    offsets = jnp.where(side != 0, jnp.maximum(jnp.abs(values - limits), violations), violations)

    Qx, reaction = problem.Q @ x, problem.combine(multipliers)
    imbalance = jnp.abs(Qx + problem.c + reaction)
    forces = jnp.abs(Qx) + jnp.abs(problem.c) + jnp.abs(reaction)
    # Qx may cancel; |Q||x|, bounded through the diagonal, sets its rounding error.
    roots = jnp.sqrt(jnp.abs(diagonal(problem.Q)))
    uncancelled = epsilon(x.dtype, 0.3) * inner(roots, magnitudes) * roots
    # A bound that holds takes up its variable's force, and spreads little of it to the others.
    at_bound = side[problem.m :] != 0 if problem.bounded else False
    absorbed = jnp.where(at_bound, (1 - epsilon(x.dtype, 0.5)) * forces, 0)
    force_sizes = (
        error_scale(optimisation_barrier(forces - absorbed), Scale(1 / scale.units))
        + absorbed
        + uncancelled
    )

    gap = inner(x, Qx + problem.c) + inner(limits, multipliers)
    return Checked(
        x,
        multipliers,
        inner(x, Qx / 2 + problem.c),
        Residuals(largest(violations), largest(imbalance), jnp.abs(gap)),
        _worst_ratio(offsets, problem.sizes(magnitudes)),
        _worst_ratio(imbalance, force_sizes),
        force_sizes,
    )


def check_farkas(
    problem: Stacked, multipliers: Float[Array, " k"], scale: Scale, tol: float
) -> tuple[Float[Array, " k"], Flag]:
    """Tidy a proof of infeasibility, and say whether it stands."""
    weight = jnp.abs(multipliers) * problem.norms(scale.units)
    matters = weight >= epsilon(weight.dtype) * largest(weight)
    multipliers = jnp.where(matters & jnp.isfinite(problem.limits(multipliers)), multipliers, 0)
    multipliers = _normalised(multipliers)

    limits = problem.limits(multipliers)
    uncancelled = problem._replace(rows=jnp.abs(problem.rows)).combine(jnp.abs(multipliers))
    sizes = error_scale(uncancelled, Scale(1 / scale.units))
    cancels = _worst_ratio(jnp.abs(problem.combine(multipliers)), sizes) <= tol
    margin = tol * inner(jnp.abs(limits), jnp.abs(multipliers))
    return multipliers, cancels & (inner(limits, multipliers) < -margin)


def check_ray(
    problem: Stacked, ray: Float[Array, " n"], scale: Scale, tol: float
) -> tuple[Float[Array, " n"], Flag]:
    """Tidy a ray along which the objective falls for ever, and say whether it stands."""
    ray = _normalised(ray)
    magnitudes = error_scale(ray, Scale(scale.units))
    rates = problem.values(ray)
    escapes = jnp.where(jnp.isfinite(problem.limits(rates)), jnp.abs(rates), 0)
    stays = _worst_ratio(escapes, problem.sizes(magnitudes)) <= tol
    flat = _worst_ratio(jnp.abs(problem.Q @ ray), jnp.abs(problem.Q) @ magnitudes) <= tol
    return ray, stays & flat & (
        inner(-problem.c, ray) > tol * inner(jnp.abs(problem.c), magnitudes)
    )


def error_scale(vector: Float[Array, " n"], scale: Scale) -> Float[Array, " n"]:
    """Each entry's magnitude, plus its share of the rounding error of the others."""
    in_given_units = jnp.maximum(largest(vector), scale.least * scale.units)
    in_even_units = jnp.maximum(largest(vector / scale.units), scale.least) * scale.units
    share = epsilon(vector.dtype, 0.125)
    return optimisation_barrier(
        jnp.abs(vector) + share * jnp.minimum(in_given_units, in_even_units)
    )


def without_roundoff(
    direction: Float[Array, " n"], units: Float[Array, " n"]
) -> Float[Array, " n"]:
    """Zero the entries that are only rounding: far along the direction they would meet a limit."""
    sizes = jnp.abs(direction / units)
    return jnp.where(sizes > negligible(units.dtype) / 8 * largest(sizes), direction, 0)


def _normalised(vector: Float[Array, " n"]) -> Float[Array, " n"]:
    vector = optimisation_barrier(vector)
    return optimisation_barrier(vector / (largest(vector) + tiny(vector.dtype)))


def _worst_ratio(errors: Float[Array, " k"], sizes: Float[Array, " k"]) -> Scalar:
    """Infinite if anything is not finite, so that a NaN can never pass."""
    ratios = errors / (sizes + tiny(sizes.dtype))
    return largest(optimisation_barrier(jnp.where(ratios + sizes < jnp.inf, ratios, jnp.inf)))
