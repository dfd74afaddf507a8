"""What a round's face shows: an optimum, or else a ray or a conflict. One refinement serves all."""

from typing import NamedTuple

import jax.numpy as jnp

from .._backend.control import cond, while_loop
from .._backend.precise import Doubled
from .._backend.vectors import Flag, Index, indices, inner, some
from .._methods.base import Outcome
from .._model.solution import RUNNING, Status
from .._model.stacked import Stacked
from .._model.structure import Vector
from .._tolerances import forgiven, is_widened
from .certificates import Conflict, conflict_at, descends, normalised, usable
from .feasibility import binding_sides
from .refinement import MAX_PASSES, PLAIN_PASSES, Effort, Goal, Pass, Refined, measured, refine
from .shift import Evidence
from .standard import Standard
from .state import Rounds
from .structure import Face, PerConstraint, Round
from .verdict import is_plainly_optimal

DONE = len(Goal)
ROUNDINGS = 4


class Glance(NamedTuple):
    is_optimal: Flag
    x: Vector
    multipliers: PerConstraint


class _Turn(NamedTuple):
    goal: Index
    x: Vector  # this and the next are where its refinement starts
    multipliers: Doubled
    found: Evidence


def at_a_glance(round: Round, outcome: Outcome, face: Face, standard: Standard) -> Glance:
    """Most problems end here, without the loops of `examine`."""
    x, own, (of_x, of_multipliers) = outcome.x, outcome.multipliers, face.factor.regularised
    if own is None or of_multipliers or x.dtype == jnp.float32:
        return Glance(jnp.array(False), x, face.side)
    point, step = measured(
        round.given, face, x, Doubled.of(jnp.where(face.side != 0, own, 0)), standard, Pass()
    )
    applies = round.is_first & ~of_x & (outcome.status == Status.SOLVED)
    is_optimal = applies & is_plainly_optimal(round.given, face, point, step, standard)
    return Glance(is_optimal, point.x, point.multipliers.high)


def examine(
    problem: Stacked,
    round: Round,
    state: Rounds,
    outcome: Outcome,
    face: Face,
    standard: Standard,
    is_quick: bool,
) -> Evidence:
    centre, moved = state.centre, state.search.moved
    x = centre.x + outcome.x
    own = jnp.zeros_like(face.side) if outcome.multipliers is None else outcome.multipliers
    counts = (face.side != 0) & jnp.logical_not(round.seeks_feasibility)
    u = Doubled.of(own) if round.is_first is True else centre.absorbed.plus(own)
    u = u.map(lambda part: jnp.where(counts, part, 0))
    has_factor = (outcome.status != Status.NONCONVEX) & (outcome.status != Status.INACCURATE)
    has_factor &= state.result.status == RUNNING
    blank = Evidence.blank(x, u)
    is_narrow = x.dtype == jnp.float32  # its plain residuals hardly ever pass
    if is_quick:
        effort = Effort(Goal.OPTIMUM, None, PLAIN_PASSES * (1 + is_narrow) * has_factor, is_narrow)
        return _of_point(
            problem, face, refine(problem, face, x, u, standard, effort), standard, blank
        )

    def take_turn(turn: _Turn) -> _Turn:
        goal, is_point = turn.goal, turn.goal <= Goal.FEASIBILITY
        tau = is_point.astype(x.dtype)
        plain = None if is_narrow else jnp.where(round.is_first & is_point, PLAIN_PASSES, 0)
        # The face on which a method was cut short may be anything, and its own point is better.
        is_cut = is_point & (outcome.status == Status.MAX_STEPS)
        effort = Effort(goal, plain, jnp.where(is_cut, 1, MAX_PASSES))
        refined = refine(
            problem.scaled(tau), face, turn.x, turn.multipliers, standard, effort, tau * moved
        )
        found = cond(
            is_point,
            lambda: _of_point(problem, face, refined, standard, turn.found),
            lambda: _of_certificate(problem, face, refined, goal, turn.found),
        )
        seeks_ray = (goal == Goal.OPTIMUM) & ~found.verdict.level
        seeks_conflict = (goal != Goal.FARKAS) & ~found.verdict.feasible
        goal = jnp.where(seeks_ray, Goal.RAY, jnp.where(seeks_conflict, Goal.FARKAS, DONE))
        start = cond(
            goal < DONE,
            lambda: (
                jnp.where(seeks_ray, normalised(refined.step.drift), 0),
                Doubled.of(
                    jnp.where(seeks_ray, 0, normalised(_suspects(problem, face, outcome, found)))
                ),
            ),
            lambda: turn[1:3],
        )
        return _Turn(goal.astype(jnp.int32), *start, found)

    goal = jnp.where(round.seeks_feasibility, Goal.FEASIBILITY, Goal.OPTIMUM)
    first = _Turn(jnp.where(has_factor, goal, DONE).astype(jnp.int32), x, u, blank)
    return while_loop(lambda turn: turn.goal < DONE, take_turn, first).found


def _suspects(problem: Stacked, face: Face, outcome: Outcome, found: Evidence) -> PerConstraint:
    """The start of a proof: the method's, or else the violations that are left."""
    high, low = found.values
    above, below = (high - problem.upper) + low, (problem.lower - high) - low
    violated = jnp.where(
        above > found.verdict.allowance,
        above,
        jnp.where(below > found.verdict.allowance, -below, 0),
    )
    own = jnp.where(face.norms > 0, violated / face.norms**2, violated)
    return usable(problem, jnp.where(some(outcome.farkas != 0), outcome.farkas, own))


def _of_point(
    problem: Stacked, face: Face, refined: Refined, standard: Standard, found: Evidence
) -> Evidence:
    point, u = refined.point, refined.point.multipliers
    return found._replace(
        x=point.x,
        multipliers=u.plus(jnp.where(refined.passes & (u.high != 0), refined.step.du, 0)),
        dual=point.dual,
        values=point.values,
        row_terms=point.row_terms,
        binding=binding_sides(problem, face, point, standard),
        verdict=refined.verdict,
        is_optimal=refined.passes,
    )


def _of_certificate(
    problem: Stacked, face: Face, refined: Refined, goal: Index, found: Evidence
) -> Evidence:
    point, is_ray = refined.point, goal == Goal.RAY
    ray, conflict = normalised(point.x), conflict_at(problem, point, found.x, face.norms)
    recedes = refined.passes & is_ray
    is_descent = recedes & descends(problem, ray, found.multipliers.high * ~problem.soft)
    relaxation, suffices = _least_relaxation(problem, conflict, found)
    # Widened rows that depend on each other but for their rounding need not cancel entry by entry.
    cancels = refined.passes | (suffices & is_widened(ray.dtype))
    return found._replace(
        ray=jnp.where(is_ray, ray, found.ray),
        recedes=found.recedes | recedes,
        is_descent=found.is_descent | is_descent,
        farkas=conflict.farkas,
        cancels=~is_ray & cancels & some(relaxation != 0),
        is_conflict=conflict.stands & ~is_ray,
        relaxation=relaxation,
    )


def _least_relaxation(
    problem: Stacked, conflict: Conflict, found: Evidence
) -> tuple[PerConstraint, Flag]:
    """What ends a conflict, in a few roundings of each row at most; and whether those suffice.

    Bounds stay exact. Only if need be does a limit of zero move, or a tiny one stand for zero.
    """
    (farkas, _, rounding), share = conflict, forgiven(found.x.dtype)
    sizes, limits = jnp.abs(farkas), problem.limits(farkas)
    terms = jnp.abs(found.row_terms - jnp.abs(found.values.high - limits))  # once it is met
    of_terms = 2 * share * jnp.minimum(terms, 32 * found.verdict.reach)
    is_row = indices(problem.k) < problem.m
    preferred = jnp.where(is_row & (limits != 0), share * jnp.abs(limits) + of_terms, 0)
    violation = inner(farkas, (found.values.high - limits) + found.values.low)
    is_enough = violation <= ROUNDINGS * inner(sizes, preferred)
    rounding = jnp.where(is_enough, preferred, jnp.where(is_row, rounding + of_terms, 0))
    count = violation / inner(sizes, rounding)
    moves = jnp.minimum(count, ROUNDINGS) * rounding * jnp.sign(farkas)
    return jnp.where((count > 0) & some(limits != 0), moves, 0), count <= ROUNDINGS
