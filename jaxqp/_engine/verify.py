"""The check behind SOLVED, made on the problem as given.

Each residual is divided by the size of its own terms. So an answer that passes is the exact one
for data that differ from the given ones, entry by entry, by no more than the tolerance, and no
choice of units for the rows, the variables or the objective changes the verdict.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._arrays.tolerances import (
    data_noise,
    default_tol,
    epsilon,
    half_precision,
    is_widened,
    negligible,
    noise,
    spillover,
    sum_rounding,
    tiny,
)
from .._arrays.vectors import Flag, Index, Scalar, every, gather, inner, largest
from .._jax.control import cond, optimisation_barrier, while_loop
from .._jax.form import data_type
from .._linalg.basis import Basis, solve_kkt
from .._model.stacked import Saturated, Stacked

MAX_CORRECTIONS = 8
LEAST_GAIN = 4  # by which a correction must divide the error for another to be tried


class Checked(NamedTuple):
    """A candidate optimum with exact bounds and signs, and its errors."""

    x: Float[Array, " n"]
    multipliers: Float[Array, " k"]
    imbalance: Float[Array, " n"]  # of the forces on each variable
    offsets: Float[Array, " k"]  # from each held constraint's value to its limit
    force_terms: Float[Array, " n"]  # the imbalance without cancellation
    row_terms: Float[Array, " k"]  # the values and limits without cancellation
    primal_error: Scalar  # relative, like the next two
    dual_error: Scalar
    excess: Scalar  # the error that a better answer could avoid, to compare with `target_tol`
    doubtful: Flag  # the rows' errors may hide those of the objective
    degenerate: Flag  # a constraint binds outside the working set

    @property
    def error(self) -> Scalar:
        return jnp.maximum(self.primal_error, self.dual_error)


def check_optimum(
    problem: Stacked,
    x: Float[Array, " n"],
    multipliers: Float[Array, " k"],
    side: Float[Array, " k"],
    saturated: Saturated = None,
    leeway: Float[Array, " n"] | float = 0.0,
    least: Float[Array, " n"] | float = 0.0,
) -> Checked:
    """Measure the KKT conditions on the working set `side`. Off it, multipliers must be zero.

    `leeway` is an imbalance that no answer can avoid. `least` is added to the magnitudes of x, for a point that is a sum of larger ones.
    """
    dtype, held, limits = x.dtype, side != 0, problem.limits(side)
    if problem.bounded:
        x = jnp.where(held[problem.m :], limits[problem.m :], jnp.clip(x, *problem.bounds))
    multipliers = jnp.where((side * multipliers < 0) & ~problem.pinned, 0, multipliers)
    if problem.caps is not None:
        within = jnp.clip(multipliers, -problem.caps, problem.caps)
        multipliers = jnp.where(held, within, problem.capped(saturated))
    x, multipliers = optimisation_barrier((x, multipliers))

    values, magnitudes, piece = problem.values(x), jnp.abs(x) + least, problem.piece(saturated)
    above, below = values - piece.upper, piece.lower - values
    nearest = jnp.abs(jnp.where(above > below, piece.upper, piece.lower))
    nearest = jnp.where(nearest < jnp.inf, nearest, 0)
    row_terms = optimisation_barrier(problem.sizes(magnitudes) + nearest)
    offsets = jnp.where(held, limits - values, 0)
    beyond = jnp.maximum(above, below)
    violations = jnp.maximum(jnp.maximum(beyond, 0), jnp.abs(offsets))

    gradient, reaction = problem.gradient(x), problem.combine(multipliers)
    imbalance = optimisation_barrier(gradient + reaction)
    force_terms = problem.gradient_sizes(magnitudes) + problem.reaction_sizes(multipliers)
    # Terms that cancel excuse their rounding and no more, or a far x would hide any slope.
    costs = jnp.abs(gradient - problem.c) + jnp.abs(problem.c)
    unexplained = jnp.maximum(jnp.abs(imbalance) - sum_rounding(dtype) * force_terms - leeway, 0)
    dual_error = worst_ratio(unexplained, costs + jnp.abs(reaction))

    primal_excess = primal_error = worst_ratio(violations, row_terms)
    if is_widened(dtype):  # no answer can mend the data's rounding in a dependent row
        violations -= jnp.where(held, 0, jnp.minimum(violations, data_noise(dtype) * row_terms))
        primal_excess = worst_ratio(violations, row_terms)

    # Each row's error changes the objective by its multiplier times as much.
    uncertainty = _row_error(primal_error) * inner(jnp.abs(multipliers), row_terms)
    objective_terms = inner(magnitudes, costs)
    return Checked(
        x,
        multipliers,
        imbalance,
        offsets,
        force_terms,
        row_terms,
        primal_error,
        dual_error,
        jnp.maximum(primal_excess / spillover(dtype), dual_error),
        uncertainty > half_precision(data_type(dtype)) * objective_terms,
        ~every(held | problem.pinned | (beyond < -data_noise(dtype) * row_terms)),
    )


class Polishing(NamedTuple):
    checked: Checked
    excess_before: Scalar
    checks: Index
    zeroing: Flag  # of the entries that are only rounding


def polish(
    problem: Stacked,
    basis: Basis,
    x: Float[Array, " n"],
    multipliers: Float[Array, " k"],
    saturated: Saturated,
    units: Float[Array, " n"],
    enough: Scalar | float,
) -> Checked:
    """Check a point, and unless its excess is below `enough`, refine it to the face's minimum.

    The basis may be that of a slightly regularised Q. The result stays `doubtful` only if the
    working set is also too ill-conditioned to pin x down.
    """

    dtype = x.dtype

    def check_next(state: Polishing) -> Polishing:
        last, _, checks, zeroing = state
        # Errors in x are correlated, so zeroing some of them can spoil a point that would pass.
        zeroing |= (checks > 1) & ~(last.error <= default_tol(dtype))
        x, multipliers, leeway, ill_conditioned = cond(
            checks > 0,
            lambda: _corrected(problem, basis, last, units, zeroing),
            lambda: (last.x, last.multipliers, jnp.zeros_like(last.x), jnp.array(True)),
        )
        checked = check_optimum(problem, x, multipliers, basis.side, saturated, leeway)
        checked = checked._replace(doubtful=checked.doubtful & ill_conditioned)
        return Polishing(checked, last.excess, checks + 1, zeroing)

    def unfinished(state: Polishing) -> Flag:
        checked, before, checks, _ = state
        # Zeros take two corrections to show as such, and until then the error does not fall.
        gaining = (checks <= 4) | (checked.excess < before / LEAST_GAIN)
        rough = ~(checked.excess <= jnp.where(checks == 1, enough, noise(dtype) / spillover(dtype)))
        return (rough & gaining & (checks <= MAX_CORRECTIONS)) | (checked.doubtful & (checks == 1))

    far, no = jnp.full_like(x[0], jnp.inf), jnp.array(False)
    unchecked = Checked(x, multipliers, x, multipliers, x, multipliers, far, far, far, no, no)
    return while_loop(unfinished, check_next, Polishing(unchecked, far, jnp.int32(0), no)).checked


def error_scale(vector: Float[Array, " n"], units: Float[Array, " n"]) -> Float[Array, " n"]:
    """Each entry's magnitude, plus a share of the largest, as far as both `units` and the given
    ones justify it. A search may go by this; no claim rests on it."""
    shared = jnp.minimum(largest(vector), largest(vector / units) * units)
    return optimisation_barrier(jnp.abs(vector) + spillover(vector.dtype) * shared)


def worst_ratio(errors: Float[Array, " k"], sizes: Float[Array, " k"]) -> Scalar:
    """Infinite if anything is not finite, so that a NaN can never pass."""
    ratios = errors / (sizes + tiny(sizes.dtype))
    return largest(optimisation_barrier(jnp.where(ratios + sizes < jnp.inf, ratios, jnp.inf)))


def _corrected(
    problem: Stacked, basis: Basis, point: Checked, units: Float[Array, " n"], zeroing: Flag
) -> tuple[Float[Array, " n"], Float[Array, " k"], Float[Array, " n"], Flag]:
    """A step of iterative refinement, the `leeway`, and whether the working set is too ill-conditioned.

    An entry that should be zero comes out as rounding, which no tolerance on its own terms would
    pass. It is set to zero if it is within Skeel's bound on its error.
    """
    dtype, sizes = point.x.dtype, jnp.abs(basis.directions)
    of_slots = sizes @ point.force_terms
    # Along a direction with hardly any curvature, a force that is only rounding would move x far.
    ignored = epsilon(dtype) * of_slots
    dx, du = solve_kkt(problem.Q, basis, -point.imbalance, point.offsets, ignored)
    x, multipliers = point.x + dx, point.multipliers + du

    of_x = jnp.where(basis.curved, of_slots, gather(point.row_terms, basis.constraint)) @ sizes
    most = negligible(data_type(dtype)) * largest(point.x / units) * units
    rounding = jnp.minimum(data_noise(dtype) * of_x, most)
    is_zero = jnp.abs(multipliers) <= noise(dtype) * gather(of_slots, basis.slot)

    # The rounding of a flat direction's slope is shared by all the variables that it moves.
    leeway = data_noise(dtype) * (jnp.where(basis.flat, of_slots, 0) @ sizes) / units**2
    spread = _row_error(point.primal_error) * inner(point.force_terms, of_x)
    size = half_precision(data_type(dtype)) * inner(point.force_terms, jnp.abs(x))
    return (
        _on_simple_rows(problem, basis.side, jnp.where(zeroing & (jnp.abs(x) <= rounding), 0, x)),
        jnp.where(zeroing & is_zero, 0, multipliers),
        leeway,
        spread > size,
    )


def _on_simple_rows(
    problem: Stacked, side: Float[Array, " k"], x: Float[Array, " n"]
) -> Float[Array, " n"]:
    """A held row with one entry is a bound, and is met exactly, however small its limit is."""
    if not problem.m:
        return x
    present, ones = (problem.rows != 0).astype(x.dtype), jnp.ones_like(x)
    simple = (side[: problem.m] != 0) & (present @ ones == 1)
    values = jnp.where(simple, problem.limits(side)[: problem.m] / (problem.rows @ ones), 0)
    return jnp.where(simple.astype(x.dtype) @ present > 0, values @ present, x)


def _row_error(primal_error: Scalar) -> Scalar:
    return jnp.maximum(primal_error, epsilon(primal_error.dtype))
