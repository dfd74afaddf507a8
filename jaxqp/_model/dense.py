"""The plain structure: Q is a matrix, and so are the rows."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._backend.cholesky import Order, Padded, padded_inverse_cholesky
from .._backend.matrices import diagonal, entrywise
from .._backend.precise import Doubled, precise_dot
from .._backend.simd import padded
from .._backend.vectors import Scalar, inner
from .._tolerances import negligible
from .structure import Vector


class Quadratic(NamedTuple):
    """`x'Qx/2 + c'x`, for a symmetric Q."""

    Q: Float[Array, "n n"]
    c: Vector

    @property
    def slopes(self) -> Vector:
        return self.c

    @property
    def is_convex(self) -> bool:
        return False

    def curvature_rounding(self, of_entries: Scalar | float) -> Scalar | float:
        return of_entries

    @property
    def least_pivot(self) -> float:
        return negligible(self.Q.dtype)

    def times(self, v: Vector) -> Vector:
        return lax.dot(self.Q, v)

    def gradient(self, x: Vector) -> Vector:
        return self.times(x) + self.c

    def value(self, x: Vector) -> Scalar:
        return inner(x, self.times(x) / 2 + self.c)

    def diagonal(self) -> Vector:
        return diagonal(self.Q)

    def magnitudes(self) -> "Quadratic":
        return Quadratic(entrywise(jnp.abs, self.Q), jnp.abs(self.c))

    def matrix(self) -> Float[Array, "n n"]:
        return self.Q

    def precise_gradient(self, x: Vector) -> Doubled:
        return precise_dot(self.Q, x).plus(self.c)

    def scaled(self, factor: Scalar | float) -> "Quadratic":
        return Quadratic(self.Q, factor * self.c)

    def with_c(self, c: Vector) -> "Quadratic":
        return Quadratic(self.Q, c)

    def padded(self, size: int) -> "Quadratic":
        return Quadratic(padded(self.Q, size, size), padded(self.c, size))

    def inverse_factor(
        self, weights: Vector | None = None, least_pivot: float = 0.0, order: Order | None = None
    ) -> Padded:
        return padded_inverse_cholesky(self.Q, weights, least_pivot, order)


class DenseRows(NamedTuple):
    matrix: Float[Array, "m n"]

    @property
    def shape(self) -> tuple[int, int]:
        return self.matrix.shape[-2], self.matrix.shape[-1]

    def times(self, x: Vector) -> Float[Array, " m"]:
        return lax.dot(self.matrix, x)

    def transposed_times(self, multipliers: Float[Array, " m"]) -> Vector:
        return lax.dot(multipliers, self.matrix)

    def precise_times(self, x: Vector) -> Doubled:
        return precise_dot(self.matrix, x)

    def precise_transposed_times(self, multipliers: Float[Array, " m"]) -> Doubled:
        return precise_dot(self.matrix, multipliers[:, None], 0)

    def entrywise(self, function: Callable[[Array], Array]) -> "DenseRows":
        return DenseRows(entrywise(function, self.matrix))
