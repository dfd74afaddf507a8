"""The verdict behind SOLVED.

A small residual proves little where large terms cancel. So a point is judged by the Newton step
that its residuals ask for, their rounding included: that step is its error. It must be small and
keep the working set, and no slope may be left along a direction without curvature.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool

from .._backend.control import repeat, update_if
from .._backend.vectors import (
    Flag,
    Index,
    Scalar,
    every,
    inner,
    larger,
    largest,
    smaller,
    smallest,
    some,
)
from .._model.stacked import Stacked
from .._model.structure import Vector
from .._tolerances import (
    epsilon,
    forgiven,
    half_precision,
    least_error,
    noise,
    proximal_weight,
    tie_rounding,
    underflow,
)
from .feasibility import feasibility, touching
from .residuals import Residual, Step
from .standard import Standard
from .structure import Face, PerConstraint

PROJECTIONS = 3


class Verdict(NamedTuple):
    converged: Flag  # to the minimum on the face
    feasible: Flag
    balanced: Flag  # the dual residual is small
    level: Flag  # nothing leads downhill within the face
    near: Flag  # the rounding of x hides no conflict between the limits
    misplaced: Bool[Array, " k"]  # the multipliers that may be out of their range
    allowance: PerConstraint  # the violations that are only rounding
    reach: PerConstraint  # the size that the limits suggest for each value, however far x is

    @property
    def is_optimal(self) -> Flag:
        return self.converged & self.feasible & self.balanced & self.level & ~some(self.misplaced)

    @staticmethod
    def blank(like: PerConstraint) -> "Verdict":
        no, none = jnp.array(False), jnp.zeros_like(like)
        return Verdict(no, no, no, no, no, none != 0, none, none)


def judge(
    problem: Stacked,
    face: Face,
    point: Residual,
    step: Step,
    standard: Standard,
    precisely: Flag | bool,
) -> Verdict:
    u = point.multipliers.high + step.du
    doubt = jnp.where(precisely, half_precision(u.dtype), 2).astype(u.dtype) * jnp.abs(step.du)
    misplaced = _misplaced(problem, face, point, excess(problem, face, u, doubt), standard)
    converged = _has_converged(problem, face, point, step, standard, precisely)
    feasible, near, *allowed = feasibility(problem, face, point, step, standard)
    balanced = _is_balanced(problem, face, point, step, standard)
    level = update_if(
        face.factor.regularised[0],
        lambda _: _is_level(problem, face, point, step, standard),
        jnp.array(True),
    )
    return Verdict(converged, feasible, balanced, level, near, misplaced, *allowed)


def is_plainly_optimal(
    problem: Stacked, face: Face, point: Residual, step: Step, standard: Standard
) -> Flag:
    """A stricter and cheaper test, for a factor without regularisation."""
    x, errors, values = point.x, jnp.abs(step.dx), point.values.high
    own_terms = jnp.abs(problem.c) + point.of_Q
    of_x = errors <= standard.target * point.extent * face.scaling
    of_x &= jnp.abs(point.dual) <= standard.target * own_terms
    of_x = every(of_x) & (inner(own_terms, errors - standard.tol * jnp.abs(x)) <= 0)
    rounding, limits = standard.of_rows * point.row_terms, problem.limits(face.side)
    holds = (jnp.abs(values - limits) <= rounding) & (rounding <= standard.tol * jnp.abs(limits))
    holds &= excess(problem, face, point.multipliers.high, 3 * jnp.abs(step.du)) <= 0
    room = -problem.piece(face.saturated).violations(values)
    is_inside = room > touching(standard, point)
    return of_x & every(jnp.where(face.side != 0, holds, is_inside))


def _has_converged(
    problem: Stacked,
    face: Face,
    point: Residual,
    step: Step,
    standard: Standard,
    precisely: Flag | bool,
) -> Flag:
    """Entry by entry, and also as the objective weighs them, which no choice of units changes.

    With plain residuals the step only samples the error, and so has to be smaller.
    """
    x, scaling, dtype = point.x, face.scaling, point.x.dtype
    least = jnp.where(precisely, least_error(dtype), standard.target).astype(dtype)
    least += jnp.where(x == 0, 4 * standard.of_rows, 0)
    errors, own = jnp.abs(step.dx) - largest(step.drift / scaling) * scaling, standard.tol * abs(x)
    is_small = errors - precisely * own <= least * point.extent * scaling + underflow(dtype)
    weighed = inner(jnp.abs(problem.c) + point.of_Q, jnp.where(x == 0, 0, errors - own))
    return every(is_small) & (weighed <= 0)


def _is_balanced(
    problem: Stacked, face: Face, point: Residual, step: Step, standard: Standard
) -> Flag:
    scaling, dtype = face.scaling, point.x.dtype
    terms = jnp.abs(problem.c) + point.of_Q + point.of_multipliers
    spread = _spread(problem, face, point, standard)
    drifting = 2 * jnp.abs(face.factor.regularisation(step.drift, step.du)[0])  # see `_is_level`
    drifting = smaller(drifting, standard.tol * terms + standard.target * spread)
    rounding = standard.target * terms + standard.floor * spread + drifting
    # Multipliers that cancel each other may be of any size, but the objective has to show.
    own = largest((_prices(problem, face) + point.of_Q) * scaling * is_free(problem, face))
    most = jnp.where(own > 0, larger(standard.tol, proximal_weight(dtype)) * own / scaling, jnp.inf)
    is_small = jnp.abs(point.dual) <= smaller(rounding, most) + underflow(dtype)
    if not face.factor.regularised[1]:  # its rows may be independent by their rounding alone
        share = max(forgiven(dtype), least_error(jnp.float64) * 10)
        is_small &= (share * point.of_multipliers <= own / scaling) | (own == 0)
    return every(is_small)


def _misplaced(
    problem: Stacked, face: Face, point: Residual, excess: PerConstraint, standard: Standard
) -> Bool[Array, " k"]:
    """No large term excuses a multiplier that would show beside the least cost."""
    least_cost = smallest(jnp.where(problem.c != 0, jnp.abs(problem.c) * face.scaling, jnp.inf))
    largest_term = pressure(problem, face, point)
    # Least squares keep curvatures far below the rounding, along which a slight one moves x far.
    least = standard.of_costs * half_precision(excess.dtype) / 8
    share = larger(problem.objective.curvature_rounding(standard.of_costs), least)
    slight = smaller(share * largest_term, standard.target * least_cost)
    slight = smaller(slight, _at_stake(problem, face, point, standard))
    # Nor one that would show in any variable's own terms, which no choice of units changes.
    excess = jnp.where(face.side != 0, excess, 0)
    terms = jnp.abs(problem.c) + point.of_Q + point.of_multipliers
    hidden = standard.tol * terms + standard.floor * largest_term / face.scaling
    slight = jnp.where(every(problem.combined_sizes(larger(excess, 0)) <= hidden), slight, 0)
    return ~(excess * face.norms <= slight)


def excess(
    problem: Stacked, face: Face, u: PerConstraint, error: PerConstraint | float = 0.0
) -> PerConstraint:
    """How far a working constraint's multiplier may be out of its range."""
    of_sign = jnp.where(problem.lower == problem.upper, 0, error - face.side * u)
    return of_sign if problem.caps is None else larger(of_sign, jnp.abs(u) + error - problem.caps)


def pressure(problem: Stacked, face: Face, point: Residual) -> Scalar:
    """The largest term of the dual residual that no bound takes up."""
    proximal = face.factor.regularisation(jnp.abs(point.x), face.side)[0]
    terms = (
        jnp.abs(problem.c) + point.of_Q + point.of_multipliers + jnp.abs(proximal)
    ) * face.scaling
    return largest(jnp.where(is_free(problem, face), terms, 0))


def is_free(problem: Stacked, face: Face) -> Flag | bool:
    """Per variable: whether no bound of it is working."""
    return face.side[problem.m :] == 0 if problem.bounded else True


def _is_level(
    problem: Stacked, face: Face, point: Residual, step: Step, standard: Standard
) -> Flag:
    """The slope along the drift must be a tie, and the drift must be flat or soon at its minimum.

    Large terms excuse no slope that would show beside the costs.
    """
    scaling, x, piece = face.scaling, point.x, problem.piece(face.saturated)
    costs, most = _prices(problem, face), larger(standard.tol, 64 * standard.of_costs)
    roots = jnp.sqrt(jnp.abs(piece.objective.diagonal()))
    dearest = largest(costs * scaling * is_free(problem, face))
    ties = smaller(standard.of_costs * (costs + point.of_multipliers), most * costs)
    at_stake = _at_stake(problem, face, point, standard) / scaling
    ties = smaller(ties, at_stake)
    of_Q, is_strict = (
        larger(standard.of_costs, face.rounding),
        standard.of_costs <= tie_rounding(x.dtype),
    )
    sizes = jnp.where(is_strict, jnp.abs(x), point.extent * scaling)
    ties += smaller(
        of_Q * roots * inner(roots, sizes),
        jnp.where(dearest > 0, proximal_weight(x.dtype) * dearest / scaling, jnp.inf),
    )
    # A heavy proximal term shrinks the drift, until it is lost in the rounding of the step.
    lost = noise(x.dtype) * largest(face.factor.regularisation(step.dx, step.du)[0] * scaling)
    shows = (lost <= largest(ties * scaling * is_free(problem, face))) | (dearest == 0)

    # An entry of 6e-17 where zero was meant may give a variable its only term.
    terms, spread = point.of_multipliers, _spread(problem, face, point, standard)
    ties += jnp.where(terms <= smaller(noise(x.dtype) * spread, at_stake), terms, 0)
    rounding = epsilon(x.dtype) * (jnp.abs(point.dual) + half_precision(x.dtype) * (terms + spread))

    def is_tie(d: Vector) -> Flag:
        return jnp.abs(inner(d, point.dual)) <= inner(jnp.abs(d), ties + rounding)

    length = largest(step.drift / scaling)
    d = step.drift / jnp.where(length > 0, length, 1)

    # A tie on one variable must not cover for a slope on another, which has no cost to round.
    def towards_costless(_: Index, d: Vector) -> Vector:
        pull = face.factor.regularisation(jnp.where(ties > 0, 0, d), step.du)[0]
        return face.factor.solve(pull, 0 * step.du)[0] * is_free(problem, face)

    costless = repeat(PROJECTIONS * some((ties == 0) & (d != 0)), towards_costless, d)
    slope, curvature = jnp.abs(inner(d, point.dual)), inner(d, piece.objective.times(d))
    stiffest = largest(roots * scaling) ** 2
    flat = 4 * problem.objective.curvature_rounding(of_Q) * stiffest
    is_flat = curvature <= flat * inner(jnp.abs(d), 1 / scaling) ** 2
    is_close = slope <= least_error(x.dtype) * point.extent * curvature
    return shows & is_tie(d) & is_tie(costless) & (is_flat | is_close)


def _spread(problem: Stacked, face: Face, point: Residual, standard: Standard) -> Vector:
    """The terms whose rounding may reach a variable. A first round's scaling cannot tell."""
    return (standard.floor > 0) * pressure(problem, face, point) / face.scaling


def _prices(problem: Stacked, face: Face) -> Vector:
    """The sizes of the linear costs, with those of the soft constraints that are violated."""
    if face.saturated is None:
        return jnp.abs(problem.c)
    return jnp.abs(problem.c) + problem.combined_sizes(problem.capped(face.saturated))


def _at_stake(problem: Stacked, face: Face, point: Residual, standard: Standard) -> Scalar:
    """The slope that is slight beside those that decide x, which an offset in c is not among."""
    presses = jnp.where(problem.is_equality, 0, point.multipliers.high) * face.norms
    size = larger(largest(point.of_Q * face.scaling), largest(presses))
    is_strict = (size > 0) & (standard.of_costs <= tie_rounding(size.dtype))
    return jnp.where(is_strict, standard.tol * size, jnp.inf)
