"""Every threshold that depends on the float type, with its reason.

Two types matter. Rounding in the *arithmetic* follows the type that a kernel computes in. Rounding
in the *data* follows the type that it came in, which on a CPU may be the narrower one. Each
function takes the first; those about the data look the second up. Figures are for float64, then
float32.
"""

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike, DTypeLike
from jaxtyping import Array

from ._backend.form import data_type


def epsilon(dtype: DTypeLike) -> float:
    return float(jnp.finfo(dtype).eps)


def tiny(dtype: DTypeLike) -> float:
    """Added to a denominator that may be zero."""
    return float(jnp.finfo(dtype).tiny)


def nearly_zero(dtype: DTypeLike) -> float:
    """1e-154, 1e-19: stands for zero where it has to be positive, and can still be squared."""
    return tiny(dtype) ** 0.5


def underflow(dtype: DTypeLike) -> float:
    """7e-285, 3e-28: a size below which sums of products have lost digits to underflow."""
    return tiny(dtype) / epsilon(dtype) ** 1.5


# Rounding in the arithmetic


def noise(dtype: DTypeLike) -> float:
    """2e-14, 9e-7: the relative error of a short calculation."""
    return epsilon(dtype) ** 0.875


def sum_rounding(dtype: DTypeLike) -> float:
    """2e-15, 1e-6: the error of a sum, relative to its terms, that refinement cannot remove."""
    return 8 * epsilon(dtype)


def negligible(dtype: DTypeLike) -> float:
    """2e-12, 6e-6: the relative pivot that counts as zero in fresh factors."""
    return epsilon(dtype) ** 0.75


def factor_margin(dtype: DTypeLike, n: int) -> float:
    """7e-11, 3e-5: the share of its diagonal that lets a semidefinite matrix be factored."""
    return max(epsilon(dtype) ** 0.65, n * epsilon(dtype))


def least_pivot(dtype: DTypeLike) -> float:
    """4e-10, 7e-5: the relative pivot that drift can fake in factors that were often updated."""
    return epsilon(dtype) ** 0.6


def half_precision(dtype: DTypeLike) -> float:
    """1e-8, 3e-4: the error of a figure that has lost half its digits, and is no longer trusted."""
    return epsilon(dtype) ** 0.5


def proximal_weight(dtype: DTypeLike) -> float:
    """1e-6, 3e-3: relative curvature that lets x cross its region, yet keeps most digits."""
    return epsilon(dtype) ** 0.375


def proximal_share(steps: ArrayLike, dtype: DTypeLike) -> Array:
    """Relative curvature that falls from 1 with each step, 90 times in float64, and 7 times."""
    return epsilon(dtype) ** (jnp.minimum(jnp.asarray(steps, dtype), 8) / 8)


def least_health(dtype: DTypeLike) -> float:
    """5e-7, 2e-3: what deleting rows may leave of a triangular factor before it is made afresh."""
    return epsilon(dtype) ** 0.4


def least_interior(dtype: DTypeLike) -> float:
    """2e-5, 8e-3: the least slack, beside the others, whose barrier leaves a factor some digits."""
    return epsilon(dtype) ** 0.3


def clearly_nonzero(dtype: DTypeLike) -> float:
    """1e-4, 2e-2: the share of the largest entry that no build-up of rounding explains."""
    return epsilon(dtype) ** 0.25


def spillover(dtype: DTypeLike) -> float:
    """1e-2, 0.14: the share of a vector's largest entry by which a tolerance judges the others.

    Elimination spreads rounding between entries. Times `noise`, this is one epsilon.
    """
    return epsilon(dtype) ** 0.125


# Rounding in the data


def is_widened(dtype: DTypeLike) -> bool:
    return data_type(dtype) != dtype


def data_noise(dtype: DTypeLike) -> float:
    """2e-14, 9e-7: the relative error of an entry that a short calculation made."""
    return noise(data_type(dtype))


def entry_rounding(dtype: DTypeLike) -> float:
    """2e-15, 1e-6: the relative error to allow each term of a product with the data."""
    return sum_rounding(data_type(dtype))


def dependence_tol(dtype: DTypeLike) -> float:
    """The relative pivot at which a row depends on others: 5e-7 for widened float32 data."""
    return max(negligible(dtype), entry_rounding(dtype) / 2)


def convexity_margin(dtype: DTypeLike, n: int) -> float:
    """7e-11, 3e-5: the share of its diagonal that outweighs the rounding of a computed Q."""
    return factor_margin(data_type(dtype), n)


# What a claim has to meet


def default_tol(dtype: DTypeLike, widened: bool = False) -> float:
    """2e-9, 2e-4: the largest relative error of a solved problem."""
    return epsilon(dtype if widened else data_type(dtype)) ** 0.55


def target_tol(tol: float, dtype: DTypeLike) -> float:
    """2e-12, 6e-6: the residual that ends the search at once. `tol` is accepted after more tries.

    It follows the arithmetic, so a widened problem is solved to the last bit of its own type.
    """
    return min(tol, epsilon(dtype) ** 0.55) * epsilon(dtype) ** 0.2


def least_error(dtype: DTypeLike) -> float:
    """2e-11, 3e-8: the share of the largest entry of x by which any entry may be off."""
    return max(2e-11, epsilon(dtype) / 4)


def tie_rounding(dtype: DTypeLike) -> float:
    """4e-16, 2e-7: the relative difference of costs that is a tie."""
    return 2 * epsilon(dtype)


def least_gap(dtype: DTypeLike) -> float:
    """5e-7, 2e-3: the relative gap from which on an interior point may show its face."""
    return epsilon(dtype) ** 0.4


def solve_tol(dtype: DTypeLike) -> float:
    """4e-10, 7e-5: the relative correction that ends the refinement of a derivative."""
    return epsilon(data_type(dtype)) ** 0.6 / (1 + 99 * is_widened(dtype))


def forgiven(dtype: DTypeLike) -> float:
    """2e-14, 5e-7: the relative rounding of the data that may rescue a problem with no answer.

    Rows that depend on each other but for this much count as dependent.
    """
    return max(noise(np.float64), 4 * epsilon(data_type(dtype)))


def flat_curvature(dtype: DTypeLike) -> float:
    """2e-15, 2e-13: the relative curvature of a ray. Doubled float32 resolves nearly as much."""
    return max(sum_rounding(np.float64), 16 * epsilon(dtype) ** 2)


def ray_tol(dtype: DTypeLike) -> float:
    """5e-13, 2e-6: the same for a ray. Its slope is measured against this, which guards it too."""
    return negligible(data_type(dtype)) / 4


def borrowed_share(tol: float, dtype: DTypeLike) -> float:
    """The share of a vector's largest entry that, times `tol`, excuses its rounding and no more."""
    return min(noise(dtype) / tol, spillover(dtype))


def cancellation_limit(tol: float) -> float:
    """2e4, 80: up to this multiple of a constant, terms that cancel count towards its tolerance.

    Without a limit, a huge point would pass for any constant. With it, half the digits must hold.
    """
    return tol**-0.5
