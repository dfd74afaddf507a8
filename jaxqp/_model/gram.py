"""A least squares objective in the place of Q, so that the default method never forms `R'R`."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._backend.cholesky import Order, Padded
from .._backend.gram_schmidt import inverse_qr
from .._backend.matrices import product
from .._backend.precise import Doubled, precise_dot, precise_product
from .._backend.simd import fastest_size, padded
from .._backend.vectors import Scalar, inner
from .._tolerances import negligible, sum_rounding
from .cost import Cost
from .structure import Vector


class Gram(Cost):
    """`|Rx - s|^2 / 2 + damping |x|^2 / 2`, whose Q is `R'R + damping I`. It is its own objective.

    The error of a product is that of a change of R by its rounding. So whatever is built from
    products has R's condition number, and not its square.
    """

    R: Float[Array, "*#batch r n"]
    s: Float[Array, "*#batch r"]
    damping: Float[Array, "*#batch"]

    def arrays(self) -> dict[str, Array]:
        return dict(vars(self))

    def objective(self, c: Vector) -> "Gram":
        return self

    def curvature(self) -> "Gram":
        return dataclasses.replace(self, s=None)  # type: ignore[arg-type]

    @property
    def c(self) -> Vector:
        """NaN for a negative damping, which makes the input invalid."""
        return jnp.where(self.damping >= 0, -lax.dot(self.s, self.R), jnp.nan)

    @property
    def slopes(self) -> Vector:
        """A sum of squares is level wherever it is flat."""
        return jnp.zeros_like(self.R[0])

    @property
    def is_convex(self) -> bool:
        return True

    def curvature_rounding(self, of_entries: Scalar | float) -> Scalar | float:
        """R is convex as stored, so it counts as exact."""
        return sum_rounding(self.R.dtype) ** 2

    @property
    def least_pivot(self) -> float:
        return negligible(self.R.dtype) ** 2

    def times(self, v: Vector) -> Vector:
        return lax.dot(lax.dot(self.R, v), self.R) + self.damping * v

    def residual(self, x: Vector) -> Float[Array, " r"]:
        return lax.dot(self.R, x) - self.s

    def gradient(self, x: Vector) -> Vector:
        return lax.dot(self.residual(x), self.R) + self.damping * x

    def value(self, x: Vector) -> Scalar:
        residual = self.residual(x)
        return (inner(residual, residual) + self.damping * inner(x, x)) / 2

    def diagonal(self) -> Vector:
        return lax.dot(jnp.ones_like(self.R[:, 0]), self.R**2) + self.damping

    def magnitudes(self) -> "Gram":
        return Gram(abs(self.R), None if self.s is None else -abs(self.s), self.damping)

    def matrix(self) -> Float[Array, "n n"]:
        identity = jnp.eye(self.R.shape[-1], dtype=self.R.dtype)
        return product(self.R.T, self.R) + self.damping * identity

    def precise_gradient(self, x: Vector) -> Doubled:
        high, low = self.precise_residual(x)
        of_rows = precise_dot(self.R, high[:, None], 0)
        return of_rows.plus(lax.dot(low, self.R)).plus(precise_product(self.damping, x))

    def precise_residual(self, x: Vector) -> Doubled:
        return precise_dot(self.R, x).plus(-self.s)

    def scaled(self, factor: Scalar | float) -> "Gram":
        return dataclasses.replace(self, s=factor * self.s)

    def with_c(self, c: Vector) -> Any:
        return Recosted(self, c)

    def padded(self, size: int) -> "Gram":
        return Gram(padded(self.R, len(self.R), size), self.s, self.damping)

    def inverse_factor(
        self, weights: Vector | None = None, least_pivot: float = 0.0, order: Order | None = None
    ) -> Padded:
        n = self.R.shape[-1]
        extra = jnp.full(n, self.damping) + (0 if weights is None else weights)
        return padded(inverse_qr(self.R, extra, least_pivot), *(fastest_size(n),) * 2)


class Recosted(NamedTuple):
    """The curvature of a `Gram` with any c, for a method to work on."""

    gram: Gram
    c: Vector

    def times(self, v: Vector) -> Vector:
        return self.gram.times(v)

    def gradient(self, x: Vector) -> Vector:
        return self.times(x) + self.c

    def diagonal(self) -> Vector:
        return self.gram.diagonal()

    def matrix(self) -> Float[Array, "n n"]:
        return self.gram.matrix()

    def padded(self, size: int) -> "Recosted":
        return Recosted(self.gram.padded(size), padded(self.c, size))
