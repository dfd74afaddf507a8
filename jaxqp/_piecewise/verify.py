"""The checks behind SOLVED for a piecewise quadratic function."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._backend.control import repeat
from .._backend.vectors import Flag, Index, Scalar, indices, inner, largest
from .._methods.proximal_multipliers.sosnowski import (
    Minimisation,
    pieces_at,
    residual_sizes,
    residuals,
)
from .._methods.proximal_multipliers.triangular import Triangle, column_norms, solve_normal
from .._methods.retries import magnitudes, worst_ratio
from .._model.stacked import Stacked
from .._tolerances import borrowed_share, clearly_nonzero, dependence_tol, epsilon

Vector = Float[Array, " n"]


def optimality_error(problem: Stacked, end: Minimisation, scaling: Vector, tol: float) -> Scalar:
    """How nearly multipliers that agree with the rows' residuals balance c off the bounds.

    The residuals themselves will not do. Far along a ray their rounding errors exceed c, and so
    does any tolerance that allows for them. A Newton step applied to them alone removes the errors.
    """
    x, pieces, (lb, ub) = end.x, end.pieces, problem.bounds

    def refine(_: Index, multipliers: Float[Array, " m"]) -> Float[Array, " m"]:
        step = solve_normal(end.factor, problem.c + multipliers @ problem.rows)
        return multipliers - jnp.where(pieces != 0, problem.rows @ step, 0)

    multipliers = repeat(2, refine, residuals(problem, x, pieces))
    multipliers = jnp.where(
        problem.is_equality[: problem.m] | (pieces * multipliers > 0), multipliers, 0
    )
    true_pieces = pieces_at(problem, x)
    offsets = jnp.abs(multipliers - residuals(problem, x, true_pieces))
    either = jnp.where(pieces != 0, pieces, true_pieces)
    # The factor spreads the rounding of the largest working row over all the variables.
    spread = borrowed_share(tol, x.dtype) * largest(residual_sizes(problem, jnp.abs(x), pieces))
    of_rows = worst_ratio(offsets, residual_sizes(problem, jnp.abs(x) + spread * scaling, either))

    slopes = problem.c + multipliers @ problem.rows
    dual_residual = jnp.where(jnp.where(slopes > 0, x == lb, x == ub), 0, jnp.abs(slopes))
    given = residual_sizes(problem, jnp.where((x == lb) | (x == ub), jnp.abs(x), 0), pieces)
    terms = jnp.abs(multipliers) + clearly_nonzero(x.dtype) * given
    sizes = magnitudes(jnp.abs(problem.c) + terms @ jnp.abs(problem.rows), 1 / scaling, tol)
    return jnp.maximum(of_rows, worst_ratio(dual_residual, sizes))


def lowers_objective(problem: Stacked, x: Vector, centred: Stacked, move: Vector) -> Flag:
    """Whether a move from x gains more than rounding explains. `centred` has its origin at x."""
    eps, origin = epsilon(x.dtype), jnp.zeros_like(x)
    pieces = pieces_at(centred, origin)
    before = residuals(centred, origin, pieces)
    after = residuals(centred, move, pieces_at(centred, move))
    gain = inner(before - after, before + after) / 2 - inner(problem.c, move)
    # The residuals at x are rounded, which any move can fit; and the gain itself is rounded.
    misfit = eps * residual_sizes(problem, jnp.abs(x), pieces)
    terms = inner(jnp.abs(before), residual_sizes(centred, jnp.abs(move), pieces))
    return gain > inner(misfit, misfit) + eps * (terms + inner(jnp.abs(problem.c), jnp.abs(move)))


def has_dependent_columns(factor: Triangle) -> Flag:
    """Whether the free columns are independent only by the rounding of the data.

    Inverse iteration finds the combination of them that cancels best.
    """
    norms = column_norms(factor.R)

    def iterate(_: Index, weights: Vector) -> Vector:
        weights = norms * solve_normal(factor, norms * weights)
        return weights / largest(weights)

    weights = repeat(2, iterate, jnp.sqrt(indices(len(norms)).astype(norms.dtype) + 2))
    left = factor.R @ jnp.where(factor.columns, weights / norms, 0)
    least = dependence_tol(norms.dtype) ** 2 * inner(weights, weights)
    return (factor.size > 0) & ~(inner(left, left) > least)
