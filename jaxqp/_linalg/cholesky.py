"""The inverse Cholesky factor, which is the basis of an empty working set."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._arrays.vectors import Flag, Index, indices, inner, put, take
from .._jax.control import while_loop
from .._jax.form import current_form
from .._model.gram import Gram
from .gram_schmidt import inverse_qr

Matrix = Float[Array, "n n"]


def inverse_cholesky(
    Q: Matrix, weights: Float[Array, " n"] | None = None, least_pivot: float = 0.0
) -> Matrix:
    """Lower triangular J with `J (Q + diag(weights)) J' = I`.

    It is not finite unless that matrix is positive definite. It may also give up on a pivot below
    the share `least_pivot` of its diagonal entry.
    """
    if isinstance(Q, Gram):
        return inverse_qr(Q, weights, least_pivot)
    n = len(Q)
    if not current_form().sequential:  # one launch for the batch, where the loop would take n
        identity = jnp.eye(n, dtype=Q.dtype)
        L = lax.linalg.cholesky(
            Q if weights is None else Q + weights * identity, symmetrize_input=False
        )
        return lax.linalg.triangular_solve(L, identity, left_side=True, lower=True)

    # Row by row, since XLA vectorises matrix-vector products but not short rank-one updates.
    def border(carry: tuple[Index, Matrix, Flag]) -> tuple[Index, Matrix, Flag]:
        k, J, _ = carry
        overlap, own = J @ take(Q, k), take(take(Q, k), k)
        pivot = own - inner(overlap, overlap) + (0 if weights is None else take(weights, k))
        positive = pivot > least_pivot * own
        scale = lax.rsqrt(jnp.where(positive, pivot, jnp.nan))
        return k + 1, put(J, k, jnp.where(indices(n) == k, 1, -(overlap @ J)) * scale), positive

    start = jnp.int32(0), jnp.zeros_like(Q), jnp.array(True)
    return while_loop(lambda carry: (carry[0] < n) & carry[2], border, start)[1]


def inverse_diagonal(J: Matrix) -> Float[Array, " n"]:
    """The diagonal of the inverse that J factors. Its root is how far a unit of cost moves x."""
    return jnp.ones_like(J[0]) @ J**2
