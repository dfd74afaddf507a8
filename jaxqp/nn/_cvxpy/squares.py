"""A model's cost as weighted least squares, so that the solver never forms `R'R`."""

import dataclasses

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ..._backend.cholesky import Order, Padded
from ..._backend.matrices import product
from ..._backend.precise import Doubled, precise_product
from ..._backend.simd import padded
from ..._backend.vectors import Scalar, every, inner
from ..._model.gram import Gram
from ..._model.structure import Vector


class Squares(Gram):
    """`weights'(Rx - s)^2 / 2 + damping'x^2 / 2 + linear'x`, where `linear` is the problem's c.

    The weights stay apart from R: their roots would be rounded, and have no derivative at zero.
    """

    damping: Float[Array, "*#batch n"]
    weights: Float[Array, "*#batch r"]
    linear: Vector | None = None  # only as one problem's objective

    def arrays(self) -> dict[str, Array]:
        return dict(R=self.R, s=self.s, ridge=self.damping, weights=self.weights)

    def objective(self, c: Vector) -> "Squares":
        return dataclasses.replace(self, linear=c)

    def scaled(self, factor: Scalar | float) -> "Squares":
        return dataclasses.replace(self, s=factor * self.s, linear=factor * self.slopes)

    @property
    def slopes(self) -> Vector:
        return jnp.zeros_like(self.damping) if self.linear is None else self.linear

    @property
    def c(self) -> Vector:
        """NaN for a negative weight, which makes the input invalid."""
        is_convex = every(jnp.concatenate([self.weights, self.damping]) >= 0)
        return jnp.where(is_convex, self.slopes - lax.dot(self.weights * self.s, self.R), jnp.nan)

    def times(self, v: Vector) -> Vector:
        return lax.dot(self.weights * lax.dot(self.R, v), self.R) + self.damping * v

    def gradient(self, x: Vector) -> Vector:
        return lax.dot(self.weights * self.residual(x), self.R) + self.damping * x + self.slopes

    def value(self, x: Vector) -> Scalar:
        residual, rest = self.residual(x), self.damping * x / 2 + self.slopes
        return inner(residual, self.weights * residual) / 2 + inner(x, rest)

    def diagonal(self) -> Vector:
        return lax.dot(self.weights, self.R**2) + self.damping

    def magnitudes(self) -> "Squares":
        s = None if self.s is None else -abs(self.s)
        return Squares(abs(self.R), s, self.damping, self.weights, abs(self.slopes))

    def matrix(self) -> Float[Array, "n n"]:
        return product(self.R.T, self.weights[:, None] * self.R) + jnp.diag(self.damping)

    def padded(self, size: int) -> "Squares":
        R, damping = padded(self.R, len(self.R), size), padded(self.damping, size)
        return Squares(R, self.s, damping, self.weights, padded(self.slopes, size))

    def inverse_factor(
        self, weights: Vector | None = None, least_pivot: float = 0.0, order: Order | None = None
    ) -> Padded:
        scaled = Gram(jnp.sqrt(self.weights)[:, None] * self.R, self.s, self.damping)
        return scaled.inverse_factor(weights, least_pivot, order)

    def precise_residual(self, x: Vector) -> Doubled:
        """With its weights."""
        high, low = super().precise_residual(x)
        return precise_product(self.weights, high).plus(self.weights * low)

    def precise_gradient(self, x: Vector) -> Doubled:
        return super().precise_gradient(x).plus(self.slopes)
