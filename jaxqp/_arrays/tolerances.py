"""Thresholds, as powers of the dtype's machine epsilon."""

import jax.numpy as jnp
from jax.typing import DTypeLike


def epsilon(dtype: DTypeLike, power: float = 1.0) -> float:
    return float(jnp.finfo(dtype).eps) ** power


def tiny(dtype: DTypeLike) -> float:
    """Added to a denominator that may be zero."""
    return float(jnp.finfo(dtype).tiny)


def noise(dtype: DTypeLike) -> float:
    """Relative rounding error of a short calculation: 2e-14 in float64, 9e-7 in float32."""
    return epsilon(dtype, 0.875)


def negligible(dtype: DTypeLike) -> float:
    """Relative size below which a pivot counts as zero: 2e-12 in float64, 6e-6 in float32."""
    return epsilon(dtype, 0.75)


def default_tol(dtype: DTypeLike) -> float:
    """The largest relative residual of a solved problem: 2e-9 in float64, 2e-4 in float32."""
    return epsilon(dtype, 0.55)


def target_tol(tol: float, dtype: DTypeLike) -> float:
    """The residual that ends the search at once; up to `tol` is accepted only after more tries."""
    return tol * epsilon(dtype, 0.15)
