"""A piecewise quadratic function in the stacked form that Sosnowski's method takes."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._backend.vectors import Scalar, inner
from .._methods.proximal_multipliers import sosnowski
from .._model.stacked import Stacked, fixed_at, pressed_side, with_infinities

Arrays = dict[str, Array]  # those that `solve_piecewise` was given, by name


def stack(arrays: Arrays) -> Stacked:
    """The rows of A, those of G, and one that is zero and has no limits, so that there is one."""
    c = arrays["c"]
    none, no_rows = jnp.full_like(c, jnp.inf), jnp.zeros((0, len(c)), c.dtype)
    b, h = arrays.get("b", c[:0]), with_infinities(arrays.get("h", c[:0]))
    rows = [arrays.get("A", no_rows), arrays.get("G", no_rows), jnp.zeros_like(c)[None]]
    lower = jnp.concatenate([b, jnp.full(len(h) + 1, -jnp.inf, c.dtype)])
    upper = jnp.concatenate([b, h, none[:1]])
    bounds = with_infinities(arrays.get("lb", -none)), with_infinities(arrays.get("ub", none))
    c, lb, ub = fixed_at(pressed_side(c, *bounds), c, *bounds)
    return sosnowski.soft_program(c, jnp.concatenate(rows), (lower, upper), (lb, ub))


def objective(problem: Stacked, x: Float[Array, " n"], pieces: Float[Array, " m"]) -> Scalar:
    residuals = sosnowski.residuals(problem, x, pieces)
    return inner(problem.c, x) + inner(residuals, residuals) / 2


def centred_at(problem: Stacked, x: Float[Array, " n"]) -> Stacked:
    """The same function, but for a constant, of the move away from x."""
    values = problem.values(x)
    return problem._replace(lower=problem.lower - values, upper=problem.upper - values)
