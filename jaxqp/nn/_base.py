"""What the layers share: each builds a QP from its input, and returns the minimiser."""

import abc
from typing import Any

import equinox as eqx
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from .._methods.base import Method
from .._model.solution import Solution
from .._solve import QP
from ._failures import nan_unless


class Layer(eqx.Module):
    """The settings are static, so they are no part of a saved layer."""

    solver: Method = eqx.field(static=True)
    smoothing: float = eqx.field(static=True)

    @abc.abstractmethod
    def qp(self, input: Float[ArrayLike, "*batch n"]) -> QP:
        """The problem that the layer solves for this input."""

    def solve(self, input: Float[ArrayLike, "*batch n"], **options: Any) -> Solution:
        """The whole solution. The options are those of `QP.solve`, and override the layer's."""
        settings: dict[str, Any] = {"solver": self.solver, "smoothing": self.smoothing}
        return self.qp(input).solve(**settings | options)

    def __call__(
        self, input: Float[ArrayLike, "*batch n"], *, key: PRNGKeyArray | None = None
    ) -> Float[Array, "*batch n"]:
        """The minimiser, or NaN with a zero derivative for a problem that is not solved.

        `key` is ignored: `equinox.nn.Sequential` passes one to every layer.
        """
        solution = self.solve(input)
        return nan_unless(solution.success, solution.x)
