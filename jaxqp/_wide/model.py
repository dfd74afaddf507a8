"""The objective and the rows of a wide problem."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._backend.matrices import entrywise, joined, matvec, vecmat
from .._backend.precise import Doubled, precise_dot, precise_product
from .._backend.vectors import Scalar, total
from .._model.structure import Vector


class Factored(NamedTuple):
    """`x'(diag(d) + F F')x / 2 + c'x`."""

    d: Vector
    F: Float[Array, "n rank"] | None
    c: Vector

    @property
    def slopes(self) -> Vector:
        return self.c

    def curvature_rounding(self, of_entries: Scalar | float) -> Scalar | float:
        return of_entries

    def times(self, v: Vector) -> Vector:
        return self.d * v if self.F is None else self.d * v + lax.dot(self.F, lax.dot(v, self.F))

    def gradient(self, x: Vector) -> Vector:
        return self.times(x) + self.c

    def precise_gradient(self, x: Vector) -> Doubled:
        gradient = precise_product(self.d, x).plus(self.c)
        if self.F is None:
            return gradient
        high, low = precise_dot(self.F, x[:, None], 0)
        return gradient.plus(precise_dot(self.F, high)).plus(lax.dot(self.F, low))

    def scaled(self, factor: Scalar | float) -> "Factored":
        return self.with_c(factor * self.c)

    def with_c(self, c: Vector) -> "Factored":
        return self._replace(c=c)

    def value(self, x: Vector) -> Scalar:
        return total(x * (self.times(x) / 2 + self.c))

    def diagonal(self) -> Vector:
        if self.F is None:
            return self.d
        return self.d + lax.dot(entrywise(jnp.square, self.F), jnp.ones_like(self.F[0]))

    def magnitudes(self) -> "Factored":
        F = None if self.F is None else entrywise(jnp.abs, self.F)
        return Factored(jnp.abs(self.d), F, jnp.abs(self.c))


class WideRows(NamedTuple):
    """A matrix, and below it the identity if the problem has `l1`."""

    matrix: Float[Array, "r n"]
    identity: Float[Array, "0 kinks"]  # only its shape matters

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.matrix) + self.identity.shape[1], self.matrix.shape[1]

    def times(self, x: Vector) -> Float[Array, " m"]:
        of_matrix = matvec(self.matrix, x)
        return joined(of_matrix, x) if self.identity.shape[1] else of_matrix

    def transposed_times(self, multipliers: Float[Array, " m"]) -> Vector:
        of_matrix = vecmat(multipliers[: len(self.matrix)], self.matrix)
        return of_matrix + multipliers[len(self.matrix) :] if self.identity.shape[1] else of_matrix

    def precise_times(self, x: Vector) -> Doubled:
        of_matrix = precise_dot(self.matrix, x)
        return of_matrix.map(joined, Doubled.of(x)) if self.identity.shape[1] else of_matrix

    def precise_transposed_times(self, multipliers: Float[Array, " m"]) -> Doubled:
        of_matrix = precise_dot(self.matrix, multipliers[: len(self.matrix), None], 0)
        return (
            of_matrix.plus(multipliers[len(self.matrix) :]) if self.identity.shape[1] else of_matrix
        )

    def entrywise(self, function: Callable[[Array], Array]) -> "WideRows":
        return self._replace(matrix=entrywise(function, self.matrix))


def blocks_of(
    stacked: Float[Array, " k"], rows: WideRows, absent: float
) -> tuple[Array, Array | None, Array]:
    """The entries of the matrix's rows, of the kinks if there are any, and of the bounds."""
    r, (m, n) = len(rows.matrix), rows.shape
    of_bounds = stacked[m:] if len(stacked) > m else jnp.full(n, absent, stacked.dtype)
    return stacked[:r], stacked[r:m] if m > r else None, of_bounds


def stacked_from(of_rows: Array, of_kinks: Array | None, of_bounds: Array, k: int) -> Array:
    blocks = [block for block in (of_rows, of_kinks) if block is not None and len(block)]
    return joined(*blocks, *[of_bounds] * (sum(map(len, blocks)) < k))
