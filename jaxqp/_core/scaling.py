"""A scaling with which a problem's variables, rows and objective are all of moderate size."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from .._backend.control import while_loop
from .._backend.vectors import Index, Scalar, every, inner, largest, power_of_two, smallest
from .._model.stacked import Stacked
from .._tolerances import clearly_nonzero, noise, tiny

BALANCED = 0.1  # the relative change of a unit below which another pass is not worth making
MAX_BALANCING_PASSES = 60


class Equilibration(NamedTuple):
    """Powers of two, so that scaling rounds nothing; all 1 for a well-scaled problem."""

    scaling: Float[Array, " n"]
    rows: Float[Array, " k"]  # what divides each constraint
    cost: Scalar  # what divides the objective
    extent: Scalar  # a guess at the size of x, once scaled

    def apply(self, problem: Stacked) -> Stacked:
        scaling, rows = self.scaling, self.rows
        return Stacked.dense(
            problem.Q * (scaling / self.cost)[:, None] * scaling,
            problem.c * scaling / self.cost,
            problem.rows / rows[: problem.m, None] * scaling,
            problem.lower / rows,
            problem.upper / rows,
            None if problem.caps is None else problem.caps * rows / self.cost,
            None if problem.stiffness is None else problem.stiffness * rows**2 / self.cost,
        )


def equilibrate(problem: Stacked) -> Equilibration:
    scaling, is_lone = _balance(problem)
    slope, curvature = (
        largest(problem.c * scaling),
        largest(problem.objective.diagonal() * scaling**2),
    )
    tied = problem.norms(jnp.where(is_lone, 0, scaling))
    extent = _extent(problem, tied, jnp.where(curvature > 0, slope / curvature, 0))
    # A variable that nothing ties to the others is measured by how far its limits push it.
    pushes = jnp.maximum(problem.violations(0 * tied), 0) / problem.norms(1 + 0 * scaling) ** 2
    own = problem.combined_sizes(jnp.where((tied == 0) & (pushes < jnp.inf), pushes, 0))
    scaling = jnp.where(is_lone & (own > 0), power_of_two(own / extent), scaling)
    norms = problem.norms(scaling)

    widest = _widest(scaling)
    size = _if_extreme(jnp.minimum(extent, widest / largest(scaling)))
    rows = _if_extreme(norms * size)
    if problem.bounded:
        rows = jnp.concatenate([rows[: problem.m], scaling * size])
    cost = jnp.maximum(slope * size, curvature * size**2)
    if problem.caps is not None:  # the prices may be the whole objective
        cost = jnp.where(cost > 0, cost, largest(jnp.where(problem.soft, problem.caps * rows, 0)))
    return Equilibration(scaling * size, rows, _if_extreme(cost), extent / size)


def _extent(problem: Stacked, norms: Float[Array, " k"], to_minimum: Scalar) -> Scalar:
    """The geometric mean of the distances to the limits, or else the distance to the minimum.

    A limit counts as no farther than a fixed multiple of the nearest, or of the distance that x has
    to move: one that is much farther probably stands for none. One within rounding of zero stands
    for zero.
    """
    signed = jnp.concatenate([problem.lower / norms, -problem.upper / norms])
    distances = jnp.abs(signed)
    widest = jnp.maximum(largest(jnp.where(distances < jnp.inf, distances, 0)), to_minimum)
    counted = (distances > noise(norms.dtype) * jnp.minimum(widest, 1)) & (distances < jnp.inf)
    nearest = smallest(jnp.where(counted, distances, jnp.inf))
    needed = largest(jnp.where(counted & (signed > 0), signed, 0))
    farthest = jnp.maximum(jnp.maximum(nearest, needed), to_minimum) / clearly_nonzero(norms.dtype)
    ones = counted.astype(norms.dtype)
    logs = inner(ones, jnp.log(jnp.where(counted, jnp.minimum(distances, farthest), 1)))
    without_limits = jnp.where(to_minimum > 0, to_minimum, 1)
    mean = jnp.where(nearest < jnp.inf, jnp.exp(logs / inner(ones, ones)), without_limits)
    return mean


def _balance(problem: Stacked) -> tuple[Float[Array, " n"], Bool[Array, " n"]]:
    """Sinkhorn's iteration on the rows' magnitudes, with two more rows for the objective.

    It also marks the variables that have no cost, and share no row with another.
    """
    roots = jnp.sqrt(jnp.abs(problem.objective.diagonal()))
    slopes = problem.greatest_slopes()
    of_objective, m = jnp.stack([roots, slopes]), problem.m

    def products(function: Callable[[Array], Array]) -> tuple[Callable[..., Array], ...]:
        """By those rows, and by their transpose, with this function of each entry."""
        rows, more = problem.row_map.entrywise(function), function(of_objective)
        return (
            lambda x: jnp.concatenate([rows.times(x), more @ x]),
            lambda u: rows.transposed_times(u[:m]) + u[m:] @ more,
        )

    times, transposed_times = products(jnp.abs)
    count_rows, count_columns = products(lambda entry: (entry != 0).astype(entry.dtype))
    per_row = count_rows(jnp.ones_like(roots))
    # A bound that is written as a row is balanced in any units, and would only slow the passes.
    per_row = jnp.where(per_row > 1, per_row, 0)
    per_column = count_columns(jnp.sign(per_row))
    widest = _widest(roots)

    def even_out(carry: tuple[Array, Scalar, Index]) -> tuple[Array, Scalar, Index]:
        scaling, _, passes = carry
        rows = jnp.where(per_row > 0, per_row / times(scaling), 0)
        new = jnp.clip(
            jnp.where(per_column > 0, per_column / transposed_times(rows), 1), 1 / widest, widest
        )
        return new, largest(new / scaling - 1), passes + 1

    scaling, _, _ = while_loop(
        lambda carry: (carry[1] > BALANCED) & (carry[2] < MAX_BALANCING_PASSES),
        even_out,
        (jnp.ones_like(roots), jnp.ones_like(roots[0]), jnp.int32(0)),
    )
    if problem.stiffness is not None:  # rows that act as curvature are measured like it
        curvatures = problem.greatest_curvatures()
        scaling = jnp.where(every(curvatures > 0), lax.rsqrt(curvatures), scaling)
    scaling = power_of_two(scaling)
    is_lone = (per_column == 0) & (roots == 0) & (slopes == 0)
    return jnp.where(largest(scaling) > 16 * smallest(scaling), scaling, 1), is_lone


def _if_extreme(size: Float[Array, "..."]) -> Float[Array, "..."]:
    return jnp.where((size > 64) | ((size < 1 / 8) & (size > 0)), power_of_two(size), 1)


def _widest(like: Array) -> float:
    """The largest unit, which can still be squared."""
    return tiny(like.dtype) ** -0.4
