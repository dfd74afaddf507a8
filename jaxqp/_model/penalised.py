"""An objective with the quadratic penalties of the constraints that are saturated."""

from typing import TYPE_CHECKING, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._backend.vectors import Scalar, inner
from .structure import Vector

if TYPE_CHECKING:
    from .stacked import Stacked


class Penalised(NamedTuple):
    """That of `problem`, plus `weights (values - limits)^2 / 2` for each of its constraints.

    Its c is that of `problem` alone: a large weight must not widen a tolerance.
    """

    problem: "Stacked"
    weights: Float[Array, " k"]
    limits: Float[Array, " k"]

    @property
    def c(self) -> Vector:
        return self.problem.c

    @property
    def slopes(self) -> Vector:
        return self.problem.objective.slopes

    def curvature_rounding(self, of_entries: Scalar | float) -> Scalar | float:
        return of_entries

    def multipliers(self, x: Vector) -> Float[Array, " k"]:
        return self.weights * (self.problem.values(x) - self.limits)

    def times(self, v: Vector) -> Vector:
        problem = self.problem
        return problem.objective.times(v) + problem.combine(self.weights * problem.values(v))

    def gradient(self, x: Vector) -> Vector:
        return self.problem.gradient(x) + self.problem.combine(self.multipliers(x))

    def value(self, x: Vector) -> Scalar:
        excess = self.problem.values(x) - self.limits
        return self.problem.objective.value(x) + inner(self.weights * excess, excess) / 2

    def diagonal(self) -> Vector:
        squares = self.problem.with_entries(jnp.square)
        return self.problem.objective.diagonal() + squares.combine(self.weights)
