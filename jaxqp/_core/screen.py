"""Faults that show before any method runs: bad numbers and impossible limits."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._backend.control import update_if
from .._backend.vectors import Flag, Index, every, first, indices, largest, smaller
from .._model.solution import RUNNING, Status, status_of
from .._model.stacked import Stacked
from .._model.structure import Rows
from .._tolerances import data_noise


class Survey(NamedTuple):
    """What the screen needs of the matrices, which a batch may share."""

    finite: Flag
    empty: Array  # per row: whether it is all zeros


class Screened(NamedTuple):
    problem: Stacked  # without the contradictions that only rounding made
    status: Index  # RUNNING if nothing is wrong
    farkas: Float[Array, " k"]


def survey(rows: Rows, column_sums: Float[Array, " n"]) -> Survey:
    """`column_sums` are those of `|Q|`."""
    sums = rows.entrywise(jnp.abs).times(jnp.ones_like(column_sums))
    return Survey(every(jnp.concatenate([sums, column_sums]) < jnp.inf), sums == 0)


def screen(problem: Stacked, matrices: Survey | None = None) -> Screened:
    """Find bad numbers, crossed limits and violated zero rows, but forgive mere rounding."""
    if matrices is None:
        matrices = survey(problem.row_map, problem.gradient_sizes(jnp.ones_like(problem.c)))
    lower, upper, dtype = problem.lower, problem.upper, problem.c.dtype
    empty = jnp.pad(matrices.empty, (0, problem.k - problem.m)) & ~problem.soft
    valid = (lower < jnp.inf) & (upper > -jnp.inf)
    for prices in (problem.caps, problem.stiffness):
        valid &= True if prices is None else prices >= 0
    finite = matrices.finite & every(jnp.isfinite(problem.c))

    def look_closer(_: object) -> tuple[Index, Array]:
        crossed = lower - upper > data_noise(dtype) * jnp.abs(upper)
        limits = jnp.where(jnp.isfinite(upper), upper, jnp.where(jnp.isfinite(lower), lower, 0))
        forgiven = data_noise(dtype) * jnp.minimum(largest(limits), 1)
        impossible = empty & (jnp.maximum(-upper, lower) > forgiven)
        status = status_of(
            (~(finite & every(valid)), Status.INVALID_INPUT),
            (~every(~crossed & ~impossible), Status.INFEASIBLE),
        )
        proof = (
            impossible & (indices(problem.k) == first(impossible)) & (status == Status.INFEASIBLE)
        )
        return status, jnp.where(proof, jnp.where(upper < 0, 1, -1), 0).astype(dtype)

    plain = finite & every(valid & ~empty & (lower <= upper))
    status, farkas = update_if(~plain, look_closer, (jnp.int32(RUNNING), jnp.zeros_like(lower)))
    mended = problem._replace(
        lower=jnp.where(empty, -jnp.inf, smaller(upper, lower)),
        upper=jnp.where(empty, jnp.inf, upper),
    )
    return Screened(mended, status, farkas)
