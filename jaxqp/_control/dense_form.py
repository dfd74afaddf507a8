"""A control problem as one dense QP, for a solver that takes no structure.

There a bound cannot be soft, so soft bounds become rows after those of the stages.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._backend.broadcast import over_leading_axes
from .._backend.form import full_precision
from .._backend.partitioning import any_sharding
from .._model.data import Data, arrays_of, from_checked
from .._model.shapes import AXES
from .._model.solution import Solution, WarmStart
from .data import ControlData
from .stacking import joined_blocks


@any_sharding
@jax.jit
@full_precision
def dense_problem(data: ControlData, guess: WarmStart | None) -> tuple[Data, WarmStart | None]:
    cost: Any = data.Q
    n, p = data.c.shape[-1], data.b.shape[-1]  # type: ignore[union-attr]
    identity = jnp.eye(n, dtype=data.c.dtype)

    def matrix_of_cost(cost: Any) -> Array:
        return jax.vmap(cost.times)(identity)

    def matrix_of_rows(cost: Any, A: Any, G: Any) -> Array:
        return jax.vmap(cost.row_map(A, G, identity[0], False).times, out_axes=1)(identity)

    shape_only = jax.tree.map(lambda a, rank: a[(0,) * (a.ndim - rank)], cost, type(cost)(3, 2))
    ranks = 3, 2, 3, *(3,) * (data.G is not None)
    rows = over_leading_axes(matrix_of_rows, (shape_only, data.A, data.G), ranks)
    arrays = {name: array for name, array in arrays_of(data).items() if name in AXES}
    arrays |= dict(Q=over_leading_axes(matrix_of_cost, (cost,), (3, 2)))
    arrays |= dict(A=rows[..., :p, :], G=rows[..., p:, :])
    if _has_soft_bounds(data):
        arrays |= _with_soft_bounds(data, arrays, identity)
        if guess is not None:
            active = joined_blocks([guess.active, guess.active_box], 1)  # type: ignore[list-item]
            guess = dataclasses.replace(guess, active=active)
    return from_checked(arrays, False), guess


@any_sharding
@jax.jit
def with_bounds_restored(data: ControlData, solution: Solution) -> Solution:
    if not _has_soft_bounds(data):
        return solution
    n = solution.x.shape[-1]

    def folded(of: Any, rows: str, bounds: str) -> Any:
        early, late = getattr(of, rows)[..., :-n], getattr(of, rows)[..., -n:]
        return dataclasses.replace(of, **{rows: early, bounds: getattr(of, bounds) + late})

    solution = folded(folded(solution, "z", "z_box"), "active", "active_box")
    return dataclasses.replace(solution, certificate=folded(solution.certificate, "z", "z_box"))


def _has_soft_bounds(data: ControlData) -> bool:
    return data.box_penalty is not None or data.box_quadratic_penalty is not None


def _with_soft_bounds(data: ControlData, arrays: dict[str, Array], identity: Array) -> Any:
    m, n, dtype = arrays["G"].shape[-2], len(identity), identity.dtype

    def given(array: Array | None, size: int, absent: float) -> Array:
        return jnp.full(size, absent, dtype) if array is None else array

    def prices(own: Array | None, other: Array | None, size: int) -> Array:
        return given(own, size, jnp.inf if other is None else 0)

    linear = prices(data.box_penalty, data.box_quadratic_penalty, n)
    quadratic = given(data.box_quadratic_penalty, n, 0)
    hard = (linear == jnp.inf) | (quadratic == jnp.inf)
    lb, ub = given(data.lb, n, -jnp.inf), given(data.ub, n, jnp.inf)
    blocks = dict(
        h=(given(data.h, m, jnp.inf), jnp.where(hard, jnp.inf, ub)),
        h_lower=(given(data.h_lower, m, -jnp.inf), jnp.where(hard, -jnp.inf, lb)),
        penalty=(prices(data.penalty, data.quadratic_penalty, m), linear),
        quadratic_penalty=(given(data.quadratic_penalty, m, 0), quadratic),
    )
    return {name: joined_blocks(pair, 1) for name, pair in blocks.items()} | dict(
        G=joined_blocks([arrays["G"], identity], 2, axis=-2),
        lb=jnp.where(hard, lb, -jnp.inf),
        ub=jnp.where(hard, ub, jnp.inf),
    )
