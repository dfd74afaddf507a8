"""Faults that show before any method runs: bad numbers, a nonconvex Q, impossible limits."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._arrays.tolerances import epsilon, noise, tiny
from .._arrays.vectors import Flag, Index, every, first, indices, largest
from .._jax.control import optimisation_barrier
from .._linalg.basis import inverse_cholesky
from .._linalg.face import diagonal
from .._model.solution import Status, status_of
from .._model.stacked import Stacked


class Screened(NamedTuple):
    problem: Stacked  # finite, and without the contradictions that only rounding made
    status: Index  # RUNNING if nothing is wrong
    farkas: Float[Array, " k"]
    convexifier: Float[Array, " n"]  # added to Q's diagonal, it outweighs Q's rounding
    definite: Flag


def screen(problem: Stacked) -> Screened:
    _, c, _, lower, upper = problem
    # Zero times a row is NaN unless the whole row is finite.
    nothing = optimisation_barrier(jnp.zeros_like(c))
    valid = every((lower < jnp.inf) & (upper > -jnp.inf) & (problem.values(nothing) == 0))
    valid &= every(jnp.isfinite(problem.gradient(nothing)))
    problem = optimisation_barrier(Stacked(*(jnp.where(valid, array, 0) for array in problem)))
    problem, farkas, contradicts = _screen_limits(problem)
    convexifier, convex, definite = _screen_curvature(problem.Q)
    status = status_of(
        (~valid, Status.INVALID_INPUT),
        (~convex, Status.NONCONVEX),
        (contradicts, Status.INFEASIBLE),
    )
    farkas = jnp.where(status == Status.INFEASIBLE, farkas, 0)
    return optimisation_barrier(Screened(problem, status, farkas, convexifier, definite))


def _screen_limits(problem: Stacked) -> tuple[Stacked, Float[Array, " k"], Flag]:
    """Find crossed limits and violated zero rows, and forgive those within rounding."""
    lower, upper = problem.lower, problem.upper
    rounding = noise(lower.dtype)
    crossed = lower - upper > rounding * jnp.abs(upper)

    is_zero = problem.sizes(jnp.ones_like(problem.c)) == 0
    finite_limits = jnp.where(jnp.isfinite(upper), upper, jnp.where(jnp.isfinite(lower), lower, 0))
    forgiven = rounding * jnp.minimum(largest(finite_limits), 1)
    impossible = is_zero & (jnp.maximum(-upper, lower) > forgiven)
    proof = impossible & (indices(problem.k) == first(impossible))
    farkas = jnp.where(proof, jnp.where(upper < 0, 1, -1), 0).astype(lower.dtype)

    lower = jnp.where(is_zero, -jnp.inf, jnp.minimum(lower, upper))
    upper = jnp.where(is_zero, jnp.inf, upper)
    return problem._replace(lower=lower, upper=upper), farkas, ~every(~crossed & ~impossible)


def _screen_curvature(Q: Float[Array, "n n"]) -> tuple[Float[Array, " n"], Flag, Flag]:
    """Q is convex if a Cholesky factor exists once its diagonal is raised by its rounding."""
    n, dtype = len(Q), Q.dtype
    own = jnp.abs(diagonal(Q))
    # A row that is nothing but the rounding of larger entries has no scale of its own.
    roundoff = 8 * epsilon(dtype) * largest(own)
    is_roundoff = jnp.abs(Q) @ jnp.ones_like(own) <= n * roundoff
    margin = max(epsilon(dtype, 0.65), n * epsilon(dtype))
    convexifier = margin * own + jnp.where(is_roundoff, 2 * n * roundoff, 0)

    raised = Q + (convexifier + tiny(dtype) ** 0.5 * (own == 0)) * jnp.eye(n, dtype=dtype)
    inverse_diagonal = jnp.ones_like(own) @ inverse_cholesky(raised) ** 2
    convex = every(inverse_diagonal < jnp.inf)
    definite = every((inverse_diagonal * convexifier < 0.1 / n**0.5) & (own > 0))
    return convexifier, convex, definite
