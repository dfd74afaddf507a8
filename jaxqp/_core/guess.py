"""A warm start as the first round uses it."""

import functools

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from .._backend.vectors import every
from .._model.layout import Layout
from .._model.solution import WarmStart
from .._model.stacked import NO_LIMIT, Stacked
from .._tolerances import data_noise, default_tol, spillover
from .result import Result, unsolved


def is_guess(start: WarmStart | None) -> bool:
    return bool(jax.tree.leaves(start))


def bound_sides(
    dtype: DTypeLike, active_box: Array, lb: Array | None, ub: Array | None
) -> Float[Array, " n"]:
    """The bounds' part of a guess's `side`, which needs nothing else of the problem."""
    at_upper = False if ub is None else (active_box > 0) & (jnp.abs(ub) < NO_LIMIT)
    at_lower = False if lb is None else (active_box < 0) & (jnp.abs(lb) < NO_LIMIT)
    return jnp.zeros(len(active_box), dtype) + at_upper - at_lower


def read_guess(problem: Stacked, layout: Layout, start: WarmStart | None) -> Result:
    """A soft row is saturated if the guessed x violates it."""
    cold = unsolved(problem)
    if start is None or not is_guess(start):
        return cold
    dtype = problem.c.dtype
    cast = functools.partial(jnp.asarray, dtype=dtype)
    x = jnp.zeros_like(problem.c) if start.x is None else cast(start.x)
    usable = every(jnp.isfinite(x)) & (start.x is not None)
    x = jnp.where(usable, x, 0)
    values, terms = problem.values(x), problem.sizes(jnp.abs(x))
    above, below = values - problem.upper, problem.lower - values

    active, active_box = jax.tree.map(cast, (start.active, start.active_box))
    at_upper, at_lower = (
        usable & (jnp.abs(gap) <= default_tol(dtype) * terms) for gap in (above, below)
    )
    side = cast(jnp.where(at_upper, 1, jnp.where(at_lower, -1, 0)))
    if active is not None or active_box is not None:
        named = layout.join(None, active, active_box, cast(0), layout.of_kinks(side))
        side = jnp.sign(jnp.nan_to_num(named))
    side = jnp.where(jnp.isfinite(problem.limits(side)), side, 0)
    if problem.caps is None:
        return cold._replace(x=x).with_side(side)
    violated = (
        usable
        & problem.soft
        & (jnp.maximum(above, below) > data_noise(dtype) / spillover(dtype) * terms)
    )
    saturated = cast(jnp.where(violated, jnp.where(above > 0, 1, -1), 0))
    return cold._replace(x=x, saturated=saturated).with_side(jnp.where(violated, 0, side))
