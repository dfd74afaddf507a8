"""Whether a problem is convex: whether Q is semidefinite where the equalities hold."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._arrays.tolerances import convexity_margin, dependence_tol, entry_rounding, tiny
from .._arrays.vectors import Flag, Index, every, largest, near_argmax, put, take
from .._jax.control import repeat, update_if, while_loop
from .._linalg.cholesky import inverse_cholesky, inverse_diagonal
from .._linalg.face import diagonal
from .._model.stacked import Stacked


class Curvature(NamedTuple):
    """An objective that equals the problem's, but for a constant, where the equalities hold."""

    Q: Float[Array, "n n"]
    c: Float[Array, " n"]
    margin: Float[Array, " n"]  # added to Q's diagonal, it outweighs Q's rounding
    convex: Flag
    definite: Flag


def examine_curvature(problem: Stacked, equalities: int, units: Float[Array, " n"]) -> Curvature:
    """Q is convex if it has a Cholesky factor once its diagonal is raised by its rounding.

    If it has none, it is asked again with a variable eliminated by each of the first rows.
    """

    def judge(Q: Array, c: Array, sizes: Float[Array, " n"]) -> Curvature:
        margin = margin_of(Q, sizes)
        inverse = inverse_diagonal(
            inverse_cholesky(Q, margin + tiny(Q.dtype) ** 0.5 * (sizes == 0))
        )
        definite = every((inverse * margin < 0.1 / problem.n**0.5) & (sizes > 0))
        return Curvature(Q, c, margin, every(inverse < jnp.inf), definite)

    as_given = problem.Q, problem.c, jnp.abs(diagonal(problem.Q))
    if not equalities:
        return judge(*as_given)

    def ask(carry: tuple[Curvature, Index]) -> tuple[Curvature, Index]:
        last, asked = carry
        objective = update_if(
            asked > 0, lambda _: _eliminated(problem, equalities, units), last[:3]
        )
        return judge(*objective), asked + 1

    unknown = Curvature(*as_given, jnp.array(False), jnp.array(False)), jnp.int32(0)
    return while_loop(lambda carry: ~carry[0].convex & (carry[1] < 2), ask, unknown)[0]


def margin_of(Q: Float[Array, "n n"], sizes: Float[Array, " n"]) -> Float[Array, " n"]:
    """What outweighs the rounding of Q, given the `sizes` of the terms of its diagonal."""
    n = len(Q)
    # A row that is nothing but the rounding of larger entries has no scale of its own.
    roundoff = entry_rounding(Q.dtype) * largest(sizes)
    is_roundoff = jnp.abs(Q) @ jnp.ones_like(sizes) <= n * roundoff
    return convexity_margin(Q.dtype, n) * sizes + jnp.where(is_roundoff, 2 * n * roundoff, 0)


def _eliminated(problem: Stacked, equalities: int, units: Array) -> tuple[Array, Array, Array]:
    """Q, c and the sizes of Q's diagonal, after the substitution `x -> origin + x @ T`."""

    def eliminate(k: Index, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        T, origin = carry
        row = take(problem.rows, k)
        rates = T @ row
        rates = jnp.where(
            jnp.abs(rates) > dependence_tol(T.dtype) * (jnp.abs(T) @ jnp.abs(row)), rates, 0
        )
        j = near_argmax(jnp.abs(rates) * units)
        move = jnp.where(take(rates, j) != 0, take(T, j) / take(rates, j), 0)
        rest = T - jnp.outer(rates, move)
        rest = jnp.where(jnp.abs(rest) > dependence_tol(T.dtype) * jnp.abs(T), rest, 0)
        return rest, origin + jnp.where(
            move != 0, (take(problem.upper, k) - row @ origin) * move, 0
        )

    identity, zeros = jnp.eye(problem.n, dtype=units.dtype), jnp.zeros_like(units)
    T, origin = repeat(equalities, eliminate, (identity, zeros))

    def transform(i: Index, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        row = take(T, i)
        size = jnp.abs(row) @ (jnp.abs(problem.Q) @ jnp.abs(row))
        return put(carry[0], i, T @ (problem.Q @ row)), put(carry[1], i, size)

    Q, sizes = repeat(problem.n, transform, (identity, zeros))
    return Q, T @ problem.gradient(origin), sizes
