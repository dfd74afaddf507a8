"""Units in which a problem's variables, rows and objective are all of moderate size."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._arrays.tolerances import tiny
from .._arrays.vectors import Index, Scalar, inner, largest, smallest
from .._jax.control import optimisation_barrier, repeat
from .._linalg.face import diagonal
from .._model.stacked import Stacked
from .verify import Scale

BALANCING_PASSES = 12


class Scaling(NamedTuple):
    """Powers of two, so that scaling rounds nothing; all 1 for a well-scaled problem."""

    units: Float[Array, " n"]
    rows: Float[Array, " k"]  # what divides each constraint
    cost: Scalar  # what divides the objective
    extent: Scalar  # a guess at the size of x, in its units
    least: Scalar

    @property
    def scale(self) -> Scale:
        return Scale(self.units, self.least)

    def apply(self, problem: Stacked) -> Stacked:
        units, rows = self.units, self.rows
        return Stacked(
            problem.Q * (units / self.cost)[:, None] * units,
            problem.c * units / self.cost,
            problem.rows / rows[: problem.m, None] * units,
            problem.lower / rows,
            problem.upper / rows,
        )


def equilibrate(problem: Stacked) -> Scaling:
    units = optimisation_barrier(_balance(problem))
    norms = problem.norms(units)
    distances = optimisation_barrier(
        jnp.abs(jnp.concatenate([problem.lower / norms, problem.upper / norms]))
    )
    is_distance = (distances > 0) & (distances < jnp.inf)
    slope, curvature = largest(problem.c * units), largest(diagonal(problem.Q) * units**2)
    to_minimum = jnp.where((slope > 0) & (curvature > 0), slope / curvature, jnp.inf)

    least = jnp.minimum(smallest(jnp.where(is_distance, distances, jnp.inf)), to_minimum)
    least = jnp.where(least < jnp.inf, least, 1)
    counted = is_distance.astype(norms.dtype)
    count = inner(counted, counted)
    logs = inner(counted, jnp.log(jnp.where(is_distance, distances, 1)))
    least, extent = optimisation_barrier(
        (least, jnp.where(count > 0, jnp.exp(logs / count), least))
    )

    size = optimisation_barrier(_if_extreme(extent))
    rows = _if_extreme(norms * size)
    if problem.bounded:
        rows = jnp.concatenate([rows[: problem.m], units * size])
    cost = _if_extreme(jnp.maximum(slope * size, curvature * size**2))
    return optimisation_barrier(Scaling(units * size, rows, cost, extent / size, least / size))


def _balance(problem: Stacked) -> Float[Array, " n"]:
    """Sinkhorn's iteration on the squares of the rows, with two more rows for the objective."""
    roots = jnp.sqrt(jnp.abs(diagonal(problem.Q)))
    entries = jnp.abs(jnp.concatenate([problem.rows, roots[None], problem.c[None]]))
    squares = (entries / (entries @ jnp.ones_like(roots) + tiny(roots.dtype))[:, None]) ** 2
    present = (squares > 0).astype(roots.dtype)
    per_row, per_column = present @ jnp.ones_like(roots), jnp.ones_like(present[:, 0]) @ present
    widest = 2.0 ** (jnp.finfo(roots.dtype).nmant + 10)

    def even_out(_: Index, columns: Float[Array, " n"]) -> Float[Array, " n"]:
        rows = jnp.where(per_row > 0, per_row / (squares @ columns), 0)
        columns = jnp.where(per_column > 0, per_column / (rows @ squares), 1)
        return jnp.clip(columns, 1 / widest, widest)

    units = power_of_two(jnp.sqrt(repeat(BALANCING_PASSES, even_out, jnp.ones_like(roots))))
    return jnp.where(largest(units) > 16 * smallest(units), units, 1)


def _if_extreme(size: Float[Array, "..."]) -> Float[Array, "..."]:
    return jnp.where((size > 64) | ((size < 1 / 8) & (size > 0)), power_of_two(size), 1)


def power_of_two(size: Float[Array, "..."]) -> Float[Array, "..."]:
    """The largest power of two that is at most `size`: its bits without the mantissa."""
    bits = size.view(f"int{8 * size.dtype.itemsize}")
    return (bits & -(1 << jnp.finfo(size.dtype).nmant)).view(size.dtype)
