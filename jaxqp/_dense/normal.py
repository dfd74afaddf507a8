"""The factor of a dense problem for an interior point: Cholesky's, of the normal equations."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._backend.cholesky import inverse_cholesky
from .._backend.matrices import diagonal, product
from .._core.structure import PerConstraint
from .._model.stacked import Stacked
from .._model.structure import Vector
from .._tolerances import half_precision, noise


class NormalFactor(NamedTuple):
    """A `Factor`, of which only `solve` is needed."""

    problem: Stacked
    root: Float[Array, "n n"]  # root' root is the inverse
    weights: PerConstraint

    @staticmethod
    def of(problem: Stacked, compliance: PerConstraint, scaling: Vector) -> "NormalFactor":
        share, norms, m = half_precision(scaling.dtype), problem.norms(scaling), problem.m
        weights = jnp.where(norms > 0, 1 / (compliance + share * norms**2), 0)
        matrix = problem.Q + product(problem.rows.T * weights[:m], problem.rows)
        added = share / scaling**2 + noise(scaling.dtype) * diagonal(matrix)
        added += weights[m:] if problem.bounded else 0
        return NormalFactor(problem, inverse_cholesky(matrix, added), weights)

    def solve(self, rhs: Vector, shift: PerConstraint) -> tuple[Vector, PerConstraint]:
        dx = self.root @ (rhs + self.problem.combine(self.weights * shift)) @ self.root
        return dx, self.weights * (self.problem.values(dx) - shift)
