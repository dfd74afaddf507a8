"""The checks behind SOLVED and INFEASIBLE, made entry by entry on the problem as given."""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._backend.control import while_loop
from .._backend.vectors import Flag, Index, Scalar, every, indices, inner, largest, near_argmax
from .._core.certificates import check_farkas
from .._methods.retries import magnitudes, worst_ratio
from .._model.stacked import Stacked
from .._tolerances import cancellation_limit, data_noise, forgiven, noise, tiny

Matrix = Float[Array, "n n"]
Vector = Float[Array, " n"]

PROJECTIONS_PER_ROW = 8  # they only have to remove rounding, and each costs about a pivot


def check_solution(
    M: Matrix, q: Vector, z: Vector, basic: Bool[Array, " n"], scaling: Vector, tol: float
) -> tuple[Vector, Scalar]:
    """w with exact signs and zeros, and its distance from `M z + q`, relative to the terms."""
    computed = M @ z + q
    w = jnp.where(basic, 0, jnp.maximum(computed, 0))
    limit = cancellation_limit(tol) * largest(q * scaling) / scaling
    terms = jnp.minimum(jnp.abs(M) @ magnitudes(z, scaling, tol), limit)
    error = worst_ratio(jnp.abs(computed - w), terms + magnitudes(q, 1 / scaling, tol))
    return w, jnp.where(every(jnp.isfinite(z + w)), error, jnp.inf)


def hangs_on_rounding(M: Matrix, q: Vector, z: Vector, scaling: Vector) -> Flag:
    """Whether z is so large that the rounding of M could stand in for all of q."""
    return data_noise(q.dtype) * largest(scaling * (jnp.abs(M) @ z)) > largest(scaling * q)


def refine_certificate(M: Matrix, y: Vector) -> Vector:
    """Project y onto the worst violated of `M'y <= 0` in turn, by the least relative change."""

    def violations(y: Vector) -> Vector:
        return y @ M / (y @ jnp.abs(M) + tiny(y.dtype))

    def project(carry: tuple[Vector, Index]) -> tuple[Vector, Index]:
        y, count = carry
        terms = y * (M @ (indices(len(y)) == near_argmax(violations(y))).astype(y.dtype))
        terms /= largest(terms)
        kept = 1 - terms * inner(terms, jnp.ones_like(y)) / inner(terms, terms)
        return jnp.where(kept > noise(y.dtype), kept * y, 0), count + 1

    def unfinished(carry: tuple[Vector, Index]) -> Flag:
        holds = every(~(violations(carry[0]) > forgiven(y.dtype) / 2))
        return ~holds & (carry[1] < PROJECTIONS_PER_ROW * len(y))

    return while_loop(unfinished, project, (jnp.maximum(y, 0), jnp.int32(0)))[0]


def check_certificate(M: Matrix, q: Vector, y: Vector) -> tuple[Vector, Flag]:
    """With `y >= 0`, `M'y <= 0` and `q'y < 0`, every `z >= 0` has `y'(M z + q) < 0`.

    That is Farkas's proof for the rows `M z >= -q` and the bounds `z >= 0`.
    """
    lower = jnp.concatenate([-q, jnp.zeros_like(q)])
    region = Stacked.dense(M, q, M, lower, jnp.full_like(lower, jnp.inf))
    _, holds = check_farkas(region, jnp.concatenate([-y, jnp.minimum(y @ M, 0)]))
    return y / jnp.where(holds, largest(y), 1), holds
