"""What stands for Q in a problem's data. It names the structure, and builds its parts."""

import abc
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._backend.matrices import joined, symmetric_part
from .dense import DenseRows, Quadratic
from .structure import Objective, Rows, Vector


class Cost(eqx.Module):
    """Its leaves may have batch axes, but only `arrays` and `dense` take more than one problem."""

    takes_an_order: ClassVar[bool] = False  # its factor can eliminate the variables in any order

    @abc.abstractmethod
    def arrays(self) -> dict[str, Array]:
        """Its leaves in their order, under the names that `RANKS` and messages know them by."""

    @abc.abstractmethod
    def objective(self, c: Vector) -> Objective: ...

    def row_map(self, A: Any, G: Any, like: Vector, has_l1: bool) -> Rows:
        """The rows of A, then those of G, then for `l1` those of the identity."""
        n, blocks = len(like), [rows for rows in (A, G) if rows is not None]
        blocks += [jnp.eye(n, dtype=like.dtype)] if has_l1 else []
        return DenseRows(joined(*blocks) if blocks else jnp.zeros((0, n), like.dtype))

    def curvature(self) -> "Cost":
        """Only what Q is made of, which members with other linear terms may share."""
        return self

    def prepared(self) -> "Cost":
        """The same, with what each use of it would compute done once."""
        return self

    def with_curvature(self, prepared: "Cost") -> "Cost":
        """The same, using `curvature().prepared()`."""
        return self

    def times(self, v: Vector) -> Vector:
        """`Q v` for a single use."""
        return self.objective(jnp.zeros_like(v)).times(v)

    def dense(self) -> Any:
        """The Q to give a dense method."""
        return self


class Matrix(Cost):
    """A Q that was given as an array."""

    Q: Float[Array, "*#batch n n"]
    is_symmetric: bool = eqx.field(default=False, static=True)

    takes_an_order = True

    def arrays(self) -> dict[str, Array]:
        return {"Q": self.Q}

    def objective(self, c: Vector) -> Quadratic:
        return Quadratic(self.prepared().Q, c)

    def prepared(self) -> "Matrix":
        return self if self.is_symmetric else Matrix(symmetric_part(self.Q), True)

    def with_curvature(self, prepared: Cost) -> Cost:
        return prepared

    def times(self, v: Vector) -> Vector:
        """Two products read Q along its rows, which is faster than to transpose it."""
        return (lax.dot(self.Q, v) + lax.dot(v, self.Q)) / 2

    def dense(self) -> Float[Array, "*#batch n n"]:
        return self.Q


def cost_of(Q: Any) -> Cost:
    return Q if isinstance(Q, Cost) else Matrix(Q)
