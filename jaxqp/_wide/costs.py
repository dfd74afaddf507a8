"""`Diagonal` and `LowRank`: ways to give Q without an n by n array."""

import abc
from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from .._backend.form import full_precision
from .._backend.matrices import joined
from .._core.screen import Survey
from .._core.structure import StructuredCost
from .._model.shapes import refuse_if_too_large
from .._model.structure import Vector
from .model import Factored, WideRows
from .structure import Wide


class WideCost(StructuredCost):
    @abc.abstractmethod
    def parts(self) -> tuple[Array, Array | None]:
        """The diagonal, and F if there is one."""

    def objective(self, c: Vector) -> Factored:
        return Factored(*self.parts(), c)

    def row_map(self, A: Any, G: Any, like: Vector, has_l1: bool) -> WideRows:
        blocks = [rows for rows in (A, G) if rows is not None]
        matrix = joined(*blocks) if blocks else jnp.zeros((0, len(like)), like.dtype)
        return WideRows(matrix, jnp.zeros((0, len(like) * has_l1), like.dtype))

    def structure(self, row_map: WideRows, matrices: Survey) -> Wide:
        return Wide.of(*self.parts(), row_map.matrix, matrices)

    @property
    def rank(self) -> int:
        F = self.parts()[1]
        return 0 if F is None else F.shape[-1]

    @full_precision
    def dense(self) -> Float[Array, "*#batch n n"]:
        d, F = self.parts()
        n = d.shape[-1]
        refuse_if_too_large("Q", (n, n))
        Q = jnp.where(jnp.eye(n, dtype=bool), d[..., None], 0)
        if F is None:
            return Q
        last, batch = [F.ndim - 1], list(range(F.ndim - 2))
        return Q + lax.dot_general(F, F, ((last, last), (batch, batch)))


class Diagonal(WideCost):
    """`Q = diag(d)`, wherever a Q is taken. It is a pytree, and differentiable in d.

    Unlike a flat Q it may have batch axes, and a `QP` keeps it as it is.

    Args:
        d: (..., n), or a scalar for a multiple of the identity.

    >>> import jaxqp
    >>> print(jaxqp.solve(Diagonal([[1, 2], [4, 1]]), [-1, -1]).x)
    [[1.   0.5 ]
     [0.25 1.  ]]
    """

    d: Float[ArrayLike, "*#batch n"]

    def arrays(self) -> dict[str, Any]:
        return {"Q.d": self.d}

    def parts(self) -> tuple[Any, None]:
        return self.d, None


class LowRank(WideCost):
    """`Q = F F' + diag(diagonal)`, wherever a Q is taken: a factor model's covariance, say.

    It is a pytree, and differentiable in both arrays.

    Args:
        F: (..., n, k), with a column for each factor.
        diagonal: (..., n), or a scalar.

    >>> import jaxqp
    >>> print(jaxqp.solve(LowRank([[1], [1]], diagonal=2), [-2, 0]).x)
    [ 0.75 -0.25]
    """

    F: Float[ArrayLike, "*#batch n k"]
    diagonal: Float[ArrayLike, "*#batch n"] = 0.0

    def arrays(self) -> dict[str, Any]:
        return {"Q.F": self.F, "Q.diagonal": self.diagonal}

    def parts(self) -> tuple[Any, Any]:
        return self.diagonal, self.F
