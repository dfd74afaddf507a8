"""The inverse Cholesky factor of a `Gram` matrix, from a QR factorisation of R."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._arrays.vectors import Flag, Index, Scalar, indices, inner, put, take
from .._jax.control import while_loop
from .._jax.form import current_form
from .._model.gram import Gram

Matrix = Float[Array, "n n"]
# A column that keeps less of its squared length has lost digits, and is orthogonalised again.
KEPT_SHARE, MAX_PASSES = 1 / 16, 3


def inverse_qr(gram: Gram, weights: Float[Array, " n"] | None, least_pivot: float) -> Matrix:
    """As `inverse_cholesky`. The damping and the `weights` act as n more rows of R."""
    n, columns = len(gram), gram.R.T
    extra = jnp.full(n, gram.damping) + (0 if weights is None else weights)
    if not current_form().sequential:
        identity = jnp.eye(n, dtype=gram.dtype)
        upper = jnp.linalg.qr(jnp.concatenate([gram.R, jnp.sqrt(extra) * identity]), mode="r")
        return lax.linalg.triangular_solve(upper.T, identity, left_side=True, lower=True)

    def next_row(carry: tuple[Index, Matrix, Array, Flag]) -> tuple[Index, Matrix, Array, Flag]:
        """`images` is `J @ R.T`, kept beside J since it is the more accurate."""
        k, J, images, _ = carry

        def orthogonalise(last: tuple[Array, Array, Scalar, Scalar, Index]) -> tuple:
            row, image, before, _, passes = last
            overlap = images @ image + J @ (extra * row)
            row, image = row - overlap @ J, image - overlap @ images
            return row, image, inner(image, image) + inner(row, extra * row), before, passes + 1

        column, unit = take(columns, k), (indices(n) == k).astype(gram.dtype)
        own = inner(column, column) + take(extra, k)
        row, image, pivot, *_ = while_loop(
            lambda last: (last[2] < KEPT_SHARE * last[3]) & (last[4] < MAX_PASSES),
            orthogonalise,
            (unit, column, own, jnp.full_like(own, jnp.inf), jnp.int32(0)),
        )
        positive = pivot > least_pivot * own
        scale = lax.rsqrt(jnp.where(positive, pivot, jnp.nan))
        return k + 1, put(J, k, row * scale), put(images, k, image * scale), positive

    start = jnp.int32(0), jnp.zeros((n, n), gram.dtype), jnp.zeros_like(columns), jnp.array(True)
    return while_loop(lambda carry: (carry[0] < n) & carry[3], next_row, start)[1]
