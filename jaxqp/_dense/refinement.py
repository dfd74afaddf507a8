"""Iterative refinement of a point towards the minimum on its face, until it passes the check."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._backend.control import cond, update_if, while_loop
from .._backend.form import data_type
from .._backend.precise import precise_residual
from .._backend.vectors import Flag, Index, Scalar, every, gather, inner, largest, some
from .._checks.optimality import Candidate, check_optimum, row_error
from .._linalg.basis import Basis, kkt_move, kkt_multipliers
from .._model.stacked import Saturated, Stacked
from .._tolerances import (
    clearly_nonzero,
    data_noise,
    default_tol,
    epsilon,
    half_precision,
    negligible,
    noise,
    spillover,
)

MAX_CORRECTIONS = 8
LEAST_GAIN = 4  # by which a correction must divide the error for another to be tried
# Zeros take a few corrections to show as such, and until then the error does not fall.
FREE_CORRECTIONS = 4
ALWAYS, NEVER = -jnp.inf, jnp.inf  # values of `enough`, to refine any point or none


class Forgiven(NamedTuple):
    """The errors that the data explain, beyond the rounding of their type."""

    of_Q: Scalar | float = 0.0  # the relative error of its entries
    least: Float[Array, " n"] | float = 0.0  # as in `check_optimum`
    stray: Float[Array, " n"] | float = 0.0  # multiplier terms through entries that stand for zero
    is_stuck: Flag | bool = False  # if so, a doubtful point gets residuals with more digits


NOTHING = Forgiven()


class Polishing(NamedTuple):
    checked: Candidate
    excess_before: Scalar
    checks: Index
    zeroing: Flag  # of the entries that are only rounding
    doubted: Flag  # some check so far was `doubtful`


class Correction(NamedTuple):
    x: Float[Array, " n"]
    multipliers: Float[Array, " k"]
    leeway: Float[Array, " n"]  # as in `check_optimum`
    ill_conditioned: Flag  # the working set does not determine x


def polish(
    problem: Stacked,
    basis: Basis,
    x: Float[Array, " n"],
    multipliers: Float[Array, " k"],
    saturated: Saturated,
    scaling: Float[Array, " n"],
    enough: Scalar | float,
    forgiven: Forgiven = NOTHING,
) -> Candidate:
    """Check a point, and unless its excess is below `enough`, refine it to the face's minimum.

    The basis may be that of a slightly regularised Q. The result stays `doubtful` only if the
    working set is also too ill-conditioned to determine x.
    """
    dtype = x.dtype

    def check_next(state: Polishing) -> Polishing:
        last, _, checks, zeroing, doubted = state
        # Errors in x are correlated, so zeroing some of them can spoil a point that would pass.
        zeroing |= (checks > 1) & ~(last.error <= default_tol(dtype))
        x, multipliers, leeway, ill_conditioned = cond(
            checks > 0,
            lambda: _corrected(
                problem.piece(saturated), basis, state._replace(zeroing=zeroing), scaling, forgiven
            ),
            lambda: Correction(last.x, last.multipliers, jnp.zeros_like(last.x), jnp.array(True)),
        )
        checked = check_optimum(
            problem, x, multipliers, basis.side, saturated, leeway + forgiven.stray, forgiven.least
        )
        checked = checked._replace(doubtful=checked.doubtful & ill_conditioned)
        return Polishing(checked, last.excess, checks + 1, zeroing, doubted | checked.doubtful)

    def unfinished(state: Polishing) -> Flag:
        checked, before, checks, *_ = state
        gaining = (checks <= FREE_CORRECTIONS) | (checked.excess < before / LEAST_GAIN)
        rough = ~(checked.excess <= jnp.where(checks == 1, enough, noise(dtype) / spillover(dtype)))
        unseen = problem.objective.extra_refinements
        rough |= bool(unseen) and (checks <= 1 + unseen) & (enough == ALWAYS)
        may_clear = checked.doubtful & (checks <= jnp.where(forgiven.is_stuck, FREE_CORRECTIONS, 1))
        return (rough & gaining & (checks <= MAX_CORRECTIONS)) | may_clear

    far, no = jnp.full_like(x[0], jnp.inf), jnp.array(False)
    unchecked = Candidate(x, multipliers, x, multipliers, x, multipliers, far, far, far, no, no)
    first = Polishing(unchecked, far, jnp.int32(0), no, no)
    return while_loop(unfinished, check_next, first).checked


def _corrected(
    problem: Stacked,
    basis: Basis,
    state: Polishing,
    scaling: Float[Array, " n"],
    forgiven: Forgiven,
) -> Correction:
    """One step of refinement.

    An entry that should be zero comes out as rounding, which no tolerance on its own terms would
    pass. With `zeroing`, it is set to zero if it is within Skeel's bound on its error.
    """
    point, zeroing = state.checked, state.zeroing
    dtype, given, sizes = point.x.dtype, data_type(point.x.dtype), jnp.abs(basis.directions)
    # A stray term would leak into variables that have no other.
    is_stray = jnp.abs(point.dual_residual) <= forgiven.stray
    point = point._replace(dual_residual=jnp.where(is_stray, 0, point.dual_residual))
    precisely = forgiven.is_stuck is not False and forgiven.is_stuck & state.doubted
    point = update_if(precisely, lambda point: _with_more_digits(problem, basis, point), point)
    of_slots, extent = sizes @ point.dual_terms, largest(point.x / scaling)
    # Along a direction with hardly any curvature, a slope that is only rounding would move x far.
    amplified = problem.objective.amplified_terms(point.x)
    of_multipliers = problem.combined_sizes(point.multipliers)
    of_multipliers *= jnp.where(precisely, half_precision(dtype), 1)
    ignored = epsilon(dtype) * (sizes @ (amplified + of_multipliers))
    lengths = sizes @ (1 / scaling)
    ignored = jnp.where(ignored * lengths > negligible(dtype) * extent, ignored, 0)
    dx = kkt_move(basis, -point.dual_residual, point.offsets, ignored)

    # The bound is far too wide along such a direction, so it is also kept below a share of the
    # largest entry or, as x may be all rounding, of the move that the gradient suggests.
    of_x = jnp.where(basis.curved, of_slots, gather(point.row_terms, basis.constraint)) @ sizes
    stiffness = largest(problem.objective.diagonal() * scaling**2)
    reach = jnp.where(stiffness > 0, largest(point.dual_terms * scaling) / stiffness, 0)
    reach = jnp.maximum(extent, spillover(dtype) * reach)
    rounding = jnp.minimum(data_noise(dtype) * of_x, negligible(given) * reach * scaling)
    dx = jnp.where(zeroing & (jnp.abs(point.x + dx) <= rounding), -point.x, dx)
    x = _on_simple_rows(problem, basis.side, point.x + dx)
    # They follow the move that was made, or those of an exact fit would never reach zero.
    unbalanced = point.dual_residual + problem.objective.times(dx)
    multipliers = point.multipliers - kkt_multipliers(basis, unbalanced)
    is_zero = zeroing & (jnp.abs(multipliers) <= noise(dtype) * gather(of_slots, basis.slot))

    zeroed = jnp.where(is_zero, multipliers, 0)
    leeway = cond(
        zeroing | some(basis.flat),
        lambda: _leeway(problem, basis, x, multipliers - zeroed, zeroed, scaling, forgiven.of_Q),
        lambda: jnp.zeros_like(x),
    )
    errors = row_error(point.primal_error) * of_x
    if precisely is not False:
        # The check, in the usual digits, is blind to what these residuals show.
        shown = jnp.abs(dx) + epsilon(dtype) * of_x
        settled = _is_stationary(problem, basis, point, multipliers, noise(dtype) * of_slots)
        errors = jnp.where(precisely, jnp.where(settled, shown, jnp.inf), errors)
    weighed = inner(point.dual_terms, errors - half_precision(given) * jnp.abs(x))
    loose = ~(weighed <= 0) | (largest(errors / scaling) > clearly_nonzero(given) * extent)
    return Correction(x, jnp.where(is_zero, 0, multipliers), leeway, loose)


def _leeway(
    problem: Stacked,
    basis: Basis,
    x: Float[Array, " n"],
    multipliers: Float[Array, " k"],
    zeroed: Float[Array, " k"],
    scaling: Float[Array, " n"],
    rounding_of_Q: Scalar | float,
) -> Float[Array, " n"]:
    """By the corrected point's own terms: the last one's may have been huge errors."""
    dtype, sizes = x.dtype, jnp.abs(basis.directions)
    terms = problem.gradient_sizes(jnp.abs(x)) + problem.combined_sizes(multipliers)
    of_slots = sizes @ terms
    # The rounding of a flat direction's slope is shared by all the variables that it moves.
    shared = (jnp.where(basis.flat, of_slots, 0) @ sizes) / scaling**2
    # So is that of an edge's slope, which is the multiplier that was taken for zero. But the
    # rounding of the edge itself, times a huge cost elsewhere, excuses nothing.
    leaked = noise(dtype) * (sizes @ (1 / scaling)) * largest(terms * scaling)
    rounding = gather(jnp.where(of_slots > leaked, noise(dtype) * of_slots, 0), basis.slot)
    excused = problem.combined_sizes(jnp.where(jnp.abs(zeroed) <= rounding, zeroed, 0))
    return jnp.maximum(data_noise(dtype), rounding_of_Q) * shared + excused


def _with_more_digits(problem: Stacked, basis: Basis, point: Candidate) -> Candidate:
    """The point with precise residuals, and with the terms that set the rounding of those.

    Nearly dependent rows have huge multipliers, and amplify the rounding of the usual ones.
    """
    m, x, u, share = problem.m, point.x, point.multipliers, half_precision(point.x.dtype)
    of_rows = precise_residual(problem.rows, x, problem.limits(basis.side)[:m], point.row_terms[:m])
    others = problem.gradient(x) + (u[m:] if problem.bounded else 0)
    return point._replace(
        dual_residual=-precise_residual(problem.rows.T, u[:m], -others, point.dual_terms),
        offsets=jnp.where(basis.side != 0, jnp.concatenate([of_rows, point.offsets[m:]]), 0),
        dual_terms=problem.gradient_sizes(jnp.abs(x)) + share * point.dual_terms,
        row_terms=share * point.row_terms,
    )


def _is_stationary(
    problem: Stacked,
    basis: Basis,
    point: Candidate,
    multipliers: Float[Array, " k"],
    rounding: Float[Array, " n"],
) -> Flag:
    """Whether no edge and no flat direction leads downhill by more than its slot's `rounding`."""
    wrong = jnp.where(problem.is_equality, 0, -basis.side * multipliers)
    if problem.caps is not None:
        wrong = jnp.maximum(wrong, jnp.abs(multipliers) - problem.caps)
    along = jnp.abs(basis.directions @ point.dual_residual)
    slopes = jnp.where(basis.flat, along, gather(wrong, basis.constraint))
    return every(slopes <= rounding) & (point.primal_error <= data_noise(slopes.dtype))


def stray_terms(
    problem: Stacked, multipliers: Float[Array, " k"], scaling: Float[Array, " n"]
) -> Float[Array, " n"]:
    """The part of the multiplier term that comes through entries which are only rounding.

    An entry of 6e-17 where zero was meant can be a variable's only term, which nothing balances.
    It must be that small beside the rest of its row in the given units and in balanced ones.
    """
    entries, ones = jnp.abs(problem.rows), jnp.ones_like(scaling)
    rest = jnp.minimum((entries @ ones)[:, None], (entries @ scaling)[:, None] / scaling)
    strays = jnp.where(entries <= data_noise(scaling.dtype) * rest, entries, 0)
    return 2 * jnp.abs(multipliers[: problem.m]) @ strays  # twice, as the multipliers are rough


def _on_simple_rows(
    problem: Stacked, side: Float[Array, " k"], x: Float[Array, " n"]
) -> Float[Array, " n"]:
    """A working row with one entry is a bound, and is met exactly, however small its limit is."""
    if not problem.m:
        return x
    present, ones = (problem.rows != 0).astype(x.dtype), jnp.ones_like(x)
    simple = (side[: problem.m] != 0) & (present @ ones == 1)
    values = jnp.where(simple, problem.limits(side)[: problem.m] / (problem.rows @ ones), 0)
    return jnp.where(simple.astype(x.dtype) @ present > 0, values @ present, x)
