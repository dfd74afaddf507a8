"""The inverse Cholesky factor, which is the basis of an empty working set."""

import functools

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from .._arrays.simd import entrywise, fastest_size, padded, vectorised
from .._arrays.vectors import Flag, Index, in_order, indices, inner, put, take
from .._jax.control import optimisation_barrier, repeat
from .._jax.form import current_form
from .._model.gram import Gram
from .gram_schmidt import inverse_qr

Matrix = Float[Array, "n n"]


def inverse_cholesky(
    Q: Matrix,
    weights: Float[Array, " n"] | None = None,
    least_pivot: float = 0.0,
    last: Bool[Array, " n"] | None = None,
) -> Matrix:
    """Lower triangular J with `J (Q + diag(weights)) J' = I`.

    It is not finite unless that matrix is positive definite. It may also give up on a pivot below
    the share `least_pivot` of its diagonal entry. For a plain Q in the sequential form, some
    variables may be made to come `last`; J is then triangular in that order.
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
    def border(k: Index, carry: tuple[Matrix, Flag]) -> tuple[Matrix, Flag]:
        J, column = carry[0], take(Q, k)
        overlap, own = J @ padded(vectorised(column), width), take(column, k)
        pivot = own - inner(overlap, overlap) + (0 if weights is None else take(weights, k))
        positive = pivot > least_pivot * own
        scale = optimisation_barrier(lax.rsqrt(jnp.where(positive, pivot, jnp.nan)))
        row = jnp.where(indices(width) == k, 1, -(overlap @ J)) * scale
        return put(J, k, vectorised(row)), positive

    width = fastest_size(n)
    start = jnp.zeros((n, width), Q.dtype), jnp.array(True)
    loop = functools.partial(repeat, n) if last is None else functools.partial(in_order, last)
    return loop(border, start, goes_on=lambda carry: carry[1])[0][:, :n]


def with_last_held(J: Matrix, last: Bool[Array, " n"]) -> Matrix:
    """The directions of the basis that holds a bound on each variable that came `last`.

    The other rows of J leave those variables alone already. So a forward substitution does it, at
    a quarter of the cost of holding the bounds one by one.
    """
    n = len(J)

    def substitute(k: Index, J: Matrix) -> Matrix:
        row = take(J, k)
        earlier = jnp.where(last & (indices(n) < k), row[:n], 0)
        return put(J, k, vectorised((row - earlier @ J) * optimisation_barrier(1 / take(row, k))))

    wide = padded(J, n, fastest_size(n))
    return in_order(jnp.where(last, 0, 2), substitute, wide)[:, :n]


def inverse_diagonal(J: Matrix) -> Float[Array, " n"]:
    """The diagonal of the inverse that J factors. Its root is how far a unit of cost moves x."""
    return jnp.ones_like(J[0]) @ entrywise(jnp.square, J)
