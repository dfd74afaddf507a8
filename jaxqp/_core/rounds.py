"""The one loop: a proximal point method on the shifted problem.

A round moves the origin to the best point so far, lets a method find the working set, refines on
that face and judges the result. Its residuals are the next round's data, so that this is iterative
refinement of the whole problem (Weber, Sager and Gleixner, 2019). Most problems end in the first.

Feasibility depends on the constraints alone. Where a point is too far out to show it, the rounds
start again without the objective.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from .._backend.control import select, update_if
from .._backend.vectors import Flag, every, inner, some
from .._methods.base import Method, Outcome, step_budget, tol_of
from .._model.layout import Layout
from .._model.solution import RUNNING, Status, status_of
from .._model.stacked import Stacked
from .._tolerances import half_precision, negligible
from .evidence import Glance, at_a_glance, examine
from .interior import from_the_interior
from .result import Result, WorkingSet
from .shift import Evidence, origin, recentred, shifted
from .state import MAX_LEVEL, MAX_ROUNDS, SLOW_ROUNDS, Rounds, Search, standard_of
from .structure import Face, Round, Structure


class Setup(NamedTuple):
    structure: Structure
    method: Method
    layout: Layout
    guessed: bool  # there is a warm start
    is_quick: bool  # it only tries for an optimum that needs no precise residuals


def next_round(setup: Setup, given: Stacked, state: Rounds) -> Rounds:
    structure, method, _, _, is_quick = setup
    repeats = method.has_fallback and not is_quick
    seeks_feasibility = repeats and state.search.seeks_feasibility
    problem = (
        given.with_costs_times(1 - jnp.asarray(seeks_feasibility, given.lower.dtype))
        if repeats
        else given
    )
    if repeats and method.interior != "never":
        with jax.named_scope("interior"):
            budget = step_budget(method, given)
            state = update_if(
                _goes_inside(setup, given, state),
                lambda state: from_the_interior(structure, given, state, budget),
                state,
            )
    standard = standard_of(state.search, tol_of(method, given), given.lower, repeats)

    round = _round(setup, problem, state, repeats)
    outcome, face, history = structure.minimise(method, round, state.history)
    with jax.named_scope("refine"):
        glance = at_a_glance(round, outcome, face, standard)

    def look_closer(state: Rounds) -> Rounds:
        with jax.named_scope("refine"):
            found = examine(problem, round, state, outcome, face, standard, is_quick)
        with jax.named_scope("judge"):
            state = state._replace(result=_claim(setup, problem, state, outcome, found))
        with jax.named_scope("advance"):
            return update_if(
                repeats and state.result.status == RUNNING,
                lambda state: _advanced(given, problem, state, outcome, face, found, round),
                state,
            )

    # The factors stay out of the branch, which would copy them.
    state = state._replace(result=_on(face, glance, state.result, outcome), history=None)
    state = update_if(state.result.status != Status.SOLVED, look_closer, state)
    if not method.takes_structure:
        result = state.result._replace(face=face.factor.basis).with_side(state.result.face.side)
        state = state._replace(result=result)
    return state._replace(history=history)


def _goes_inside(setup: Setup, problem: Stacked, state: Rounds) -> Flag:
    """A warm start gets its few steps first."""
    search, may = state.search, state.result.status == RUNNING
    may &= ~search.has_been_inside & ~search.seeks_feasibility
    if setup.method.interior == "first":
        return may
    is_cold = (search.number > 0) | (not setup.guessed)
    is_slow = (search.is_slow & (search.number > setup.guessed)) | (search.number >= SLOW_ROUNDS)
    return may & (is_slow | (is_cold & setup.structure.suits_interior(problem)))


def _on(face: Face, glance: Glance, last: Result, outcome: Outcome) -> Result:
    return last._replace(
        x=glance.x,
        multipliers=glance.multipliers,
        saturated=face.saturated,
        face=WorkingSet(face.side),
        scaling=face.scaling,
        regularised=jnp.asarray(face.factor.regularised[0]),
        binding=face.side,
        degenerate=jnp.array(False),
        status=jnp.where(glance.is_optimal & (last.status == RUNNING), Status.SOLVED, last.status),
        steps=last.steps + outcome.steps,
    )


def _round(setup: Setup, problem: Stacked, state: Rounds, repeats: bool) -> Round:
    (last, centre, search, _), budget = state, step_budget(setup.method, problem)
    is_first = not repeats or search.number == 0
    return Round(
        problem,
        shifted(problem, centre, search.moved) if repeats else problem,
        setup.layout,
        centre.x,
        jnp.where(is_first, last.x, 0),
        last.multipliers,
        last.face.side,
        last.saturated,
        jnp.where(is_first, setup.guessed, centre.is_shifted) if repeats else setup.guessed,
        setup.guessed,
        is_first,
        repeats and search.seeks_feasibility,
        search.level,
        jnp.where(centre.is_shifted, centre.slopes, jnp.abs(problem.c)),
        centre.tolerance,
        search.pivot_tol,
        search.rounding,
        jnp.where(last.status == RUNNING, budget - last.steps, 0),
        setup.method.interior != "never" and ~search.has_been_inside & ~search.seeks_feasibility,
        search.knows_face,
    )


def _claim(
    setup: Setup, problem: Stacked, state: Rounds, outcome: Outcome, found: Evidence
) -> Result:
    """The round's result. Its status stays RUNNING unless the evidence settles it."""
    last, search, budget = state.result, state.search, step_budget(setup.method, problem)
    is_feasible = search.is_feasible | _shows_feasibility(search, found)
    has_ray = found.is_descent | some(last.ray != 0)
    out_of_steps = (outcome.status == Status.MAX_STEPS) & (last.steps >= budget)
    status = status_of(
        (last.status != RUNNING, last.status),
        (outcome.status == Status.NONCONVEX, Status.NONCONVEX),
        (found.is_optimal & is_feasible & ~search.seeks_feasibility, Status.SOLVED),
        (found.is_conflict, Status.INFEASIBLE),
        (has_ray & _shows_feasibility(search, found), Status.UNBOUNDED),
        (out_of_steps, Status.MAX_STEPS),
        (search.number >= MAX_ROUNDS, Status.INACCURATE),
    )
    x = jnp.where(status == Status.MAX_STEPS, state.centre.x + outcome.x, found.x)
    farkas = jnp.where(status == Status.INFEASIBLE, found.farkas, 0)
    return last._replace(
        x=jnp.where((last.status == RUNNING) & (status != Status.NONCONVEX), x, 0),
        multipliers=found.multipliers.high,
        binding=found.binding,
        degenerate=some(found.binding != last.face.side),
        status=status,
        farkas=jnp.where(last.status == RUNNING, farkas, last.farkas),
        ray=jnp.where(found.is_descent, found.ray, last.ray),
    )


def _shows_feasibility(search: Search, found: Evidence) -> Flag:
    return found.verdict.feasible & (found.verdict.near | search.seeks_feasibility)


def _advanced(
    given: Stacked,
    problem: Stacked,
    state: Rounds,
    outcome: Outcome,
    face: Face,
    found: Evidence,
    round: Round,
) -> Rounds:
    """Where the next round starts, and what it seeks."""
    result, centre, search, _ = state
    dtype, has_ray = found.x.dtype, some(result.ray != 0)
    is_blocked = outcome.status == Status.INFEASIBLE

    # A certificate that only the rounding of the data makes is a reason to forgive that rounding.
    shows = _shows_feasibility(search, found)
    is_feasible = (
        search.is_feasible
        | face.is_feasible
        | shows
        | every(given.soft | (given.violations(0 * face.side) <= 0))
    )
    relaxes = found.cancels & (
        found.verdict.near | search.seeks_feasibility | is_feasible | search.knows_face
    )
    retraces = relaxes & search.knows_face & ~search.forgives_rows  # the path, to the new limits
    slope, terms = inner(given.c, found.ray), inner(jnp.abs(given.c), jnp.abs(found.ray))
    cancel = (jnp.abs(slope) < half_precision(dtype) * terms) | some(given.soft)
    ties = found.recedes & ~found.is_descent & cancel & ~search.forgives_costs
    in_doubt = (
        ~is_feasible
        & ~relaxes
        & (found.is_optimal | is_blocked | found.cancels | (search.number >= 8))
    )
    seeks_feasibility = jnp.where(search.seeks_feasibility, ~shows, in_doubt | has_ray)

    breaks_down = ~every(jnp.isfinite(found.dual)) | ~every(jnp.isfinite(found.values.high))
    breaks_down |= outcome.status == Status.INACCURATE
    misled = round.is_first & round.warm & (outcome.status != Status.SOLVED)
    swollen = relaxes & ~found.verdict.balanced  # the multipliers, by a conflict that is now gone
    afresh = breaks_down | misled | ties | swollen | (seeks_feasibility != search.seeks_feasibility)
    is_unstable = breaks_down | (is_blocked & ~found.cancels) | (search.level >= MAX_LEVEL)
    level = jnp.where(
        is_unstable & ~round.is_first, jnp.maximum(search.level - 3, -1), search.level + 1
    )
    level = jnp.where(outcome.status == Status.MAX_STEPS, search.level, level)
    level = jnp.where(misled | (seeks_feasibility != search.seeks_feasibility), -1, level)

    # Rows that blocked the method, and yet do not cancel, are only nearly dependent.
    is_independent = is_blocked & ~found.cancels & ~round.is_first & ~search.forgives_rows
    moved = search.moved + jnp.where(relaxes, found.relaxation, 0)
    search = Search(
        search.number + 1,
        level,
        is_feasible,
        seeks_feasibility,
        search.forgives_rows | relaxes,
        search.forgives_costs | ties,
        search.has_been_inside & ~retraces,
        jnp.array(False),
        (outcome.status == Status.MAX_STEPS) | retraces,
        moved,
        jnp.where(is_independent, negligible(dtype), search.pivot_tol),
        jnp.where(round.is_first & (face.rounding <= 0), 0, face.rounding)
        * ~jnp.asarray(round.is_first),
    )
    going_on = recentred(problem, face, found, round, moved - state.search.moved)
    centre, guess = select(afresh, origin(given), going_on)
    result = result._replace(multipliers=guess.multipliers, saturated=guess.saturated)
    return Rounds(result.with_side(guess.side), centre, search, None)
