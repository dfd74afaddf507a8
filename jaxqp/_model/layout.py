"""The way from a problem's named arrays to its stacked form, and back."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, Shaped

from .data import Data
from .stacked import Stacked, symmetric_part, with_infinities


class Layout(eqx.Module):
    """Where the equalities, the rows of G and the bounds lie among the stacked constraints."""

    n: int = eqx.field(static=True)
    p: int = eqx.field(static=True)
    m: int = eqx.field(static=True)
    bounded: bool = eqx.field(static=True)

    @staticmethod
    def of(data: Data) -> "Layout":
        p, m = (0 if matrix is None else matrix.shape[-2] for matrix in (data.A, data.G))
        bounded = data.lb is not None or data.ub is not None or p + m == 0
        return Layout(data.c.shape[-1], p, m, bounded)

    @property
    def k(self) -> int:
        return self.p + self.m + self.n * self.bounded

    def join(
        self, of_A: Array | None, of_G: Array | None, of_bounds: Array | None, absent: Array
    ) -> Shaped[Array, " k"]:
        """One entry per constraint, with the scalar `absent` for a block that is None."""
        blocks = [(of_A, self.p), (of_G, self.m), (of_bounds, self.n)][: 2 + self.bounded]
        return jnp.concatenate([jnp.full(n, absent) if v is None else v for v, n in blocks])

    def split(self, stacked: Shaped[Array, "*batch k"]) -> tuple[Array, Array, Array]:
        """The entries of A, of G and of the bounds."""
        of_A, of_G, of_bounds = jnp.split(stacked, [self.p, self.p + self.m], axis=-1)
        if not self.bounded:
            of_bounds = jnp.zeros((*stacked.shape[:-1], self.n), stacked.dtype)
        return of_A, of_G, of_bounds


def stack(data: Data) -> Stacked:
    """The stacked form of one problem, without its penalties."""
    rows = stack_rows(data.Q, data.A, data.G)
    return Stacked(symmetric_part(data.Q), data.c, rows, *stack_limits(data))


def stack_rows(Q: Float[Array, "n n"], A: Array | None, G: Array | None) -> Float[Array, "m n"]:
    return jnp.concatenate([matrix for matrix in (Q[:0], A, G) if matrix is not None])


def stack_limits(data: Data) -> tuple[Float[Array, " k"], Float[Array, " k"]]:
    layout, infinity = Layout.of(data), jnp.array(jnp.inf, data.c.dtype)
    lower = layout.join(data.b, data.h_lower, data.lb, -infinity)
    upper = layout.join(data.b, data.h, data.ub, infinity)
    return with_infinities(lower), with_infinities(upper)
