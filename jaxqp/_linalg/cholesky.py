"""The inverse Cholesky factor, which is the basis of an empty working set."""

import functools

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from .._arrays.simd import entrywise, fastest_size, padded, vectorised
from .._arrays.vectors import Flag, Index, in_order, indices, put, take
from .._jax.control import optimisation_barrier, repeat
from .._jax.form import current_form
from .._model.gram import Gram
from .gram_schmidt import inverse_qr

Matrix = Float[Array, "n n"]
Padded = Float[Array, "size size"]  # with zeros, to the `fastest_size`


def inverse_cholesky(Q: Matrix, weights: Float[Array, " n"] | None = None) -> Matrix:
    """Lower triangular J with `J (Q + diag(weights)) J' = I`.

    It is not finite unless that matrix is positive definite.
    """
    return padded_inverse_cholesky(Q, weights)[: len(Q), : len(Q)]


def padded_inverse_cholesky(
    Q: Matrix,
    weights: Float[Array, " n"] | None = None,
    least_pivot: float = 0.0,
    last: Bool[Array, " n"] | None = None,
) -> Padded:
    """It may also give up on a pivot below the share `least_pivot` of its diagonal entry.

    For a plain Q in the sequential form, some variables may be made to come `last`; J is then
    triangular in that order.
    """
    n, size = len(Q), fastest_size(len(Q))
    if isinstance(Q, Gram):
        return padded(inverse_qr(Q, weights, least_pivot), size, size)
    if not current_form().sequential:  # one launch for the batch, where the loop would take n
        identity = jnp.eye(n, dtype=Q.dtype)
        L = lax.linalg.cholesky(
            Q if weights is None else Q + weights * identity, symmetrize_input=False
        )
        return lax.linalg.triangular_solve(L, identity, left_side=True, lower=True)

    # In place, by one product with a vector for each row, which XLA vectorises well. A finished
    # row holds J in the finished columns, and the transposed Cholesky factor in the others.
    def eliminate(k: Index, carry: tuple[Padded, Flag]) -> tuple[Padded, Flag]:
        rows, own = carry[0], indices(size) == k
        shares = jnp.where(turns < take(turns, k), -take(rows, k, axis=1), own)
        rows, row = optimisation_barrier((rows, shares @ rows))
        pivot = take(row, k) + (0 if weights is None else take(weights, k))
        positive = pivot > least_pivot * take(take(Q, k), k)
        scale = optimisation_barrier(lax.rsqrt(jnp.where(positive, pivot, jnp.nan)))
        row = vectorised(jnp.where(own, 1, row) * scale)
        return put(put(rows, k, jnp.zeros(size), axis=1), k, row), positive

    turns = indices(size) + (0 if last is None else size * padded(last, size).astype(jnp.int32))
    loop = functools.partial(repeat, n) if last is None else functools.partial(in_order, last)
    start = padded(Q, size, size), jnp.array(True)
    return loop(eliminate, start, goes_on=lambda carry: carry[1])[0]


def with_last_held(J: Padded, last: Bool[Array, " n"]) -> Padded:
    """The directions of the basis that holds a bound on each variable that came `last`.

    The other rows of J leave those variables alone already. So a forward substitution does it, at
    a quarter of the cost of holding the bounds one by one.
    """
    held = padded(last, len(J))

    def substitute(k: Index, J: Padded) -> Padded:
        row = take(J, k)
        earlier = jnp.where(held & (indices(len(J)) < k), row, 0)
        return put(J, k, vectorised((row - earlier @ J) * optimisation_barrier(1 / take(row, k))))

    return in_order(jnp.where(last, 0, 2), substitute, J)


def inverse_diagonal(J: Padded, n: int) -> Float[Array, " n"]:
    """The diagonal of the inverse that J factors. Its root is how far a unit of cost moves x."""
    return (jnp.ones_like(J[0]) @ entrywise(jnp.square, J))[:n]
