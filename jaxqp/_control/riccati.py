"""The Riccati recursion: the factor of a control problem's KKT system, with the dynamics exact.

Any other constraint enters with a weight, the inverse of its compliance. Each stage's Hessian is
then eliminated by Cholesky's method, which is stable whether or not the plant is.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._backend.control import repeat
from .._backend.matrices import diagonal, joined, small_product, transposed
from .._backend.sweeps import at_stage, refreshed_backwards, stage_products, sweep
from .._backend.vectors import Index, indices, larger, put, smallest, take
from .._model.structure import Vector
from .._tolerances import nearly_zero, sum_rounding
from .model import ControlRows, by_stage


class Table(NamedTuple):
    """A row for each stage and one for the end. L is the Cholesky factor in a stage's inputs."""

    cost_to_go: Float[Array, "N+1 nx nx"]
    gain: Float[Array, "N+1 nu nz"]  # L^-1 times [the Hessian's block in u and x, the identity]
    curvatures: Float[Array, "N+1 nz"]  # the Hessian's diagonal
    pivots: Float[Array, "N+1 nu"]


class Riccati(NamedTuple):
    table: Table
    diagonal: Vector  # the weights on the variables, for which the table holds
    of_rows: Float[Array, " N*nc"]  # and those on the stages' rows


class Hessians(NamedTuple):
    stages: Float[Array, "#N nz nz"]
    final: Float[Array, "nx nx"]


def blank_riccati(rows: ControlRows) -> Riccati:
    """Its weights equal no others."""
    (N, nx, nz), (m, n), dtype = rows.sizes, rows.shape, rows.stages.dtype
    shapes = (nx, nx), (nz - nx, nz), (nz,), (nz - nx,)
    table = Table(*(jnp.ones((N + 1, *shape), dtype) for shape in shapes))
    return Riccati(table, jnp.full(n, jnp.nan, dtype), jnp.zeros(m - rows.equations, dtype))


def refactored(
    last: Riccati,
    hessians: Hessians,
    rows: ControlRows,
    weights: Vector,
    of_rows: Float[Array, " N*nc"],
    margin: Array | float = 0.0,
) -> Riccati:
    """From the last stage whose weights changed. `margin` raises each diagonal by that share."""
    N, nx, nz = rows.sizes
    (early, final), row_weights = by_stage(weights, nx, nz), of_rows.reshape(N, len(of_rows) // N)

    def eliminate(k: Index, later: Table) -> Table:
        dynamics, transposed_dynamics = (at_stage(part, k) for part in rows.dynamics)
        hessian = small_product(transposed_dynamics, small_product(later.cost_to_go, dynamics))
        hessian += at_stage(hessians.stages, k)
        if rows.general is not None:
            general, transposed_general = (at_stage(part, k) for part in rows.general)
            hessian += small_product(transposed_general * take(row_weights, k), general)
        return _eliminated(_raised(hessian, take(early, k), margin), nx)

    end = _raised(hessians.final, final, margin)
    table = last.table._replace(
        cost_to_go=put(last.table.cost_to_go, N, end),
        curvatures=put(last.table.curvatures, N, jnp.pad(diagonal(end), (0, nz - nx))),
    )
    first = jnp.minimum(_last_change(weights, last.diagonal) // nz, N - 1)
    if rows.general is not None:
        first = jnp.maximum(first, _last_change(of_rows, last.of_rows) // row_weights.shape[1])
    return Riccati(refreshed_backwards(eliminate, table, first), weights, of_rows)


def solve_stages(
    table: Table, rows: ControlRows, rhs: Vector, shift: Float[Array, " p"]
) -> tuple[Vector, Float[Array, " p"]]:
    """The minimum of `z'Hz/2 - rhs'z` where the dynamics' rows equal `shift`, and its costates."""
    N, nx, nz = rows.sizes
    (early, last), shift = by_stage(rhs, nx, nz), shift.reshape(N + 1, nx)
    drift = stage_products(shift, table.cost_to_go)[1:]

    def backwards(later: Array, k: Index) -> tuple[Array, tuple[Array, Array]]:
        slopes = take(early, k) - (later - take(drift, k)) @ at_stage(rows.dynamics.rows, k)
        gain = take(table.gain, k)
        forward = gain[:, nx:] @ slopes[nx:]
        slopes = slopes[:nx] - forward @ gain[:, :nx]
        return slopes, (slopes, forward)

    def forwards(x: Array, k: Index) -> tuple[Array, Array]:
        gain = take(table.gain, k)
        stage = jnp.concatenate([x, (take(forward, k) - gain[:, :nx] @ x) @ gain[:, nx:]])
        return take(shift, k + 1) - stage @ at_stage(rows.dynamics.columns, k), stage

    _, (slopes, forward) = sweep(backwards, last, N, reverse=True)
    end, plan = sweep(forwards, shift[0], N)
    states = joined(plan[:, :nx], end[None])
    costates = joined(slopes, last[None]) - stage_products(states, table.cost_to_go)
    return joined(plan.ravel(), end), costates.ravel()


def _raised(hessian: Array, weights: Array, margin: Array | float) -> Array:
    on_diagonal = jnp.eye(len(weights), dtype=bool)
    return jnp.where(on_diagonal, hessian + margin * jnp.abs(hessian) + weights, hessian)


def _eliminated(hessian: Float[Array, "nz nz"], nx: int) -> Table:
    """A pivot that is lost in rounding is replaced by the size of that rounding."""
    nu, dtype = len(hessian) - nx, hessian.dtype
    of_inputs = jnp.concatenate([hessian[nx:], jnp.eye(nu, dtype=dtype)], axis=1)

    def next_input(j: Index, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        (factor, pivots), own = carry, take(of_inputs, j)
        row = own - take(factor, nx + j, axis=1) @ factor
        pivot, rounding = take(row, nx + j), sum_rounding(dtype) * take(own, nx + j)
        size = larger(jnp.abs(pivot), jnp.abs(rounding) + nearly_zero(dtype))
        return put(factor, j, row * lax.rsqrt(size)), put(pivots, j, pivot)

    factor, pivots = repeat(nu, next_input, (jnp.zeros_like(of_inputs), jnp.zeros(nu, dtype)))
    of_states = factor[:, :nx]
    # Rounding leaves a skew part, which an unstable plant would let grow from stage to stage.
    kept = (hessian[:nx, :nx] + transposed(hessian[:nx, :nx])) / 2
    cost_to_go = kept - small_product(transposed(of_states), of_states)
    gain = jnp.concatenate([of_states, factor[:, nx + nu :]], axis=1)
    return Table(cost_to_go, gain, diagonal(hessian), pivots)


def _last_change(new: Float[Array, " n"], old: Float[Array, " n"]) -> Index:
    """Or -1, if there is none."""
    return -smallest(jnp.where(new == old, 1, -indices(len(new))))
