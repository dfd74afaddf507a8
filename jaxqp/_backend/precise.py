"""Sums and products with twice the digits of the arithmetic, after Dekker (1971).

Every product here is exact, so it does not matter whether the compiler fuses it with a sum.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

Floats = Float[Array, "..."]


class Doubled(NamedTuple):
    """The unrounded sum of two floats, of which the first is the nearest to it."""

    high: Floats
    low: Floats

    @staticmethod
    def of(array: Floats) -> "Doubled":
        return Doubled(array, jnp.zeros_like(array))

    def plus(self, other: "Doubled | Floats") -> "Doubled":
        high, low = other if isinstance(other, Doubled) else (other, 0)
        total, error = _exact_sum(self.high, high)
        return _exact_sum(total, error + (self.low + low))

    def map(self, move: Callable[..., Floats], *others: "Doubled") -> "Doubled":
        """For a function that only moves, masks or joins entries."""
        return Doubled(*map(move, self, *others))


def precise_product(left: Floats, right: Floats) -> Doubled:
    """Entry by entry."""
    (a, small_a), (b, small_b) = _halves(left), _halves(right)
    total, error = _exact_sum(a * b, a * small_b + small_a * b)
    return Doubled(total, error + small_a * small_b)


def precise_dot(left: Floats, right: Floats, axis: int = -1) -> Doubled:
    """`sum(left * right, axis)`, in one reduction that stores no product."""
    terms, zero = precise_product(left, right), jnp.zeros((), left.dtype)

    def add(one: Doubled, other: Doubled) -> Doubled:
        total, error = _exact_sum(one.high, other.high)
        return Doubled(total, error + (one.low + other.low))

    return _exact_sum(*lax.reduce(terms, Doubled(zero, zero), add, (axis % terms.high.ndim,)))


def _exact_sum(one: Floats, other: Floats) -> Doubled:
    total = one + other
    share = total - one
    return Doubled(total, (one - (total - share)) + (other - share))


def _halves(array: Floats) -> tuple[Floats, Floats]:
    kind = jnp.finfo(array.dtype)
    leading = lax.reduce_precision(array, kind.nexp, (kind.nmant - 1) // 2)
    return leading, array - leading
