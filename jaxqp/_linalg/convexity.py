"""A witness that Q is convex, kept up to date in O(n^2) as its rows and columns change.

A working set's basis sees Q only on a face. The witness is a matrix J with `J (Q + E) J' = I`,
where the diagonal E is just larger than Q's rounding. It is finite only if Q is convex.
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from .._arrays.tolerances import epsilon, tiny
from .._arrays.vectors import Index, indices, put
from .._jax.control import repeat
from .basis import Projection, inverse_cholesky, reflect
from .face import diagonal


def witness_of(Q: Float[Array, "n n"]) -> Float[Array, "n n"]:
    return inverse_cholesky(Q + _margin(Q) * jnp.eye(len(Q), dtype=Q.dtype))


def is_convex(witness: Float[Array, "*batch n n"]) -> Bool[Array, "*batch"]:
    """A row that fails has no finite entry, so the diagonal tells."""
    return jnp.isfinite(jnp.diagonal(witness, axis1=-2, axis2=-1)).all(-1)


def without_variable(witness: Float[Array, "n n"], variable: Index) -> Float[Array, "n n"]:
    """The witness of Q without a variable, whose row and column are left as zeros."""
    column = lax.dynamic_index_in_dim(witness, variable, 1, False)
    normal = Projection(column, column @ witness, column @ column)
    witness = reflect(witness, jnp.ones(len(column), bool), normal, variable)
    others = indices(len(column)) != variable
    return jnp.where(others[:, None] & others, witness, 0)


def with_variable(
    witness: Float[Array, "n n"], Q: Float[Array, "n n"], variable: Index
) -> Float[Array, "n n"]:
    """Fill a variable's zero row and column, by Gram-Schmidt, twice."""
    margin = _margin(Q)

    def conjugate(_: Index, row: Float[Array, " n"]) -> Float[Array, " n"]:
        return row - (witness @ (Q @ row + margin * row)) @ witness

    row = repeat(2, conjugate, (indices(len(Q)) == variable).astype(Q.dtype))
    return put(witness, variable, row * lax.rsqrt(row @ (Q @ row + margin * row)))


def _margin(Q: Float[Array, "n n"]) -> Float[Array, " n"]:
    own = jnp.abs(diagonal(Q))
    return jnp.where(own > 0, epsilon(Q.dtype, 0.65) * own, tiny(Q.dtype) ** 0.5)
