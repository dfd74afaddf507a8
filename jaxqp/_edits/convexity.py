"""An inverse Cholesky factor that proves Q convex, updated in O(n^2) as a variable changes.

A working set's basis sees Q only on a face. The factor is a matrix J with `J (Q + E) J' = I`,
where the diagonal E is just larger than Q's rounding. It is finite only if Q is semidefinite.
Of any other Q the engine is asked again whenever an edit changes the null space of A, or Q on it.
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from .._backend.cholesky import inverse_cholesky
from .._backend.control import repeat
from .._backend.form import data_type
from .._backend.matrices import diagonal
from .._backend.vectors import Index, indices, put
from .._linalg.basis import Expansion, reflect
from .._tolerances import convexity_margin, nearly_zero


def inverse_factor_of(Q: Float[Array, "n n"]) -> Float[Array, "n n"]:
    return inverse_cholesky(Q, _diagonal_shift(Q))


def is_convex(inverse_factor: Float[Array, "*batch n n"]) -> Bool[Array, "*batch"]:
    """A row that fails has no finite entry, so the diagonal tells."""
    return jnp.isfinite(jnp.diagonal(inverse_factor, axis1=-2, axis2=-1)).all(-1)


def without_variable(inverse_factor: Float[Array, "n n"], variable: Index) -> Float[Array, "n n"]:
    """The factor of Q without a variable, whose row and column are left as zeros."""
    column = lax.dynamic_index_in_dim(inverse_factor, variable, 1, False)
    normal = Expansion(column, column @ inverse_factor, column @ column)
    inverse_factor = reflect(inverse_factor, jnp.ones(len(column), bool), normal, variable)
    others = indices(len(column)) != variable
    return jnp.where(others[:, None] & others, inverse_factor, 0)


def with_variable(
    inverse_factor: Float[Array, "n n"], Q: Float[Array, "n n"], variable: Index
) -> Float[Array, "n n"]:
    """Fill a variable's zero row and column, by Gram-Schmidt, twice."""
    margin = _diagonal_shift(Q)

    def conjugate(_: Index, row: Float[Array, " n"]) -> Float[Array, " n"]:
        return row - (inverse_factor @ (Q @ row + margin * row)) @ inverse_factor

    row = repeat(2, conjugate, (indices(len(Q)) == variable).astype(Q.dtype))
    return put(inverse_factor, variable, row * lax.rsqrt(row @ (Q @ row + margin * row)))


def _diagonal_shift(Q: Float[Array, "n n"]) -> Float[Array, " n"]:
    """E. Each entry goes by its own variable alone, so that an edit leaves the others valid."""
    sizes = jnp.abs(diagonal(Q))
    return jnp.where(
        sizes > 0, convexity_margin(Q.dtype, len(Q)) * sizes, nearly_zero(data_type(Q.dtype))
    )
