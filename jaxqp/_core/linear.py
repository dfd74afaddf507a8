"""Solves of a face's KKT system, for a derivative. They are refined and checked like an answer."""

from typing import NamedTuple

import jax.numpy as jnp

from .._backend.control import cond, repeat, while_loop
from .._backend.vectors import Flag, Index, Scalar, irregular, largest
from .._model.stacked import Saturated, Stacked
from .._model.structure import Vector
from .._tolerances import clearly_nonzero, half_precision, solve_tol
from .residuals import cancels, newton_step
from .structure import Factor, PerConstraint

MAX_PASSES = 40
LEAST_GAIN = 1.2  # by which a correction must be smaller than the last for another to be tried
CANCELLING_PASSES = 3


class _Passes(NamedTuple):
    dx: Vector
    du: PerConstraint
    error: Scalar  # the last correction, relative to the whole
    size: Scalar  # the same, absolute
    goes_on: Flag
    number: Index


def compliance_of(problem: Stacked, side: PerConstraint, saturated: Saturated) -> PerConstraint:
    """Of a face: zero for a working constraint, and the inverse of a saturated one's stiffness."""
    if problem.stiffness is None or saturated is None:
        return jnp.where(side != 0, 0, jnp.full_like(side, jnp.inf))
    return jnp.where(side != 0, 0, jnp.where(saturated != 0, 1 / problem.stiffness, jnp.inf))


def solve_exactly(
    problem: Stacked,
    factor: Factor,
    compliance: PerConstraint,
    scaling: Vector,
    rhs: Vector,
    shift: PerConstraint,
) -> tuple[Vector, PerConstraint]:
    """NaN if it cannot be done. Nothing moves along the null space of a singular system."""
    takes_part, dtype = compliance < jnp.inf, rhs.dtype
    compliance, norms = jnp.where(takes_part, compliance, 0), problem.norms(scaling)
    of_x, of_multipliers = factor.regularised

    def correct(last: _Passes) -> _Passes:
        dual, primal = cond(
            last.number > 0,
            lambda: (
                rhs - problem.objective.times(last.dx) - problem.combine(last.du),
                shift - problem.values(last.dx) + compliance * last.du,
            ),
            lambda: (rhs, shift),
        )
        step = newton_step(factor, dual, jnp.where(takes_part, primal, 0), of_x | of_multipliers)
        dx, du = last.dx + step.dx, last.du + step.du
        size, whole = (largest(x / scaling) + largest(u * norms) for x, u in (step[:2], (dx, du)))
        error = jnp.where((size == 0) | factor.is_exact, 0, size / whole)
        gains = (size * LEAST_GAIN < last.size) | (last.number < 2)
        goes_on = (error > solve_tol(dtype)) & gains & (last.number < MAX_PASSES)
        return _Passes(dx, du, error, size, goes_on, last.number + 1)

    far, yes = jnp.full_like(rhs[0], jnp.inf), jnp.array(True)
    first = _Passes(jnp.zeros_like(rhs), jnp.zeros_like(shift), far, far, yes, jnp.int32(0))
    dx, du, error, *_ = while_loop(lambda last: last.goes_on, correct, first)
    spoilt = jnp.where(error <= clearly_nonzero(dtype), 0, jnp.nan).astype(dtype)
    return dx + spoilt, du + spoilt


def dependent(problem: Stacked, factor: Factor, side: PerConstraint, scaling: Vector) -> Flag:
    """Per constraint on a `side`: whether its normal depends on the others there.

    Irregular multipliers are corrected until the normals cancel, which leaves only those.
    """
    norms = problem.norms(scaling)

    def correct(_: Index, u: PerConstraint) -> PerConstraint:
        du = jnp.where(side != 0, factor.solve(-problem.combine(u), jnp.zeros_like(u))[1], 0)
        return jnp.where(cancels(u, du), 0, u + du)

    weights = jnp.where((side != 0) & (norms > 0), irregular(norms) / norms, 0)
    left = jnp.abs(repeat(CANCELLING_PASSES, correct, weights)) * norms
    return left > half_precision(left.dtype) * jnp.maximum(largest(left), 1)
