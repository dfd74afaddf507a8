"""Rounds of the proximal method, until a claim passes its check.

Each has the phases of an attempt of the dense engine: prepare, iterate, refine, check, fall back.
To fall back is to look for a certificate, and else to centre the next round on this one's end.
Far along a ray, rounding may keep every point from being feasible. The rounds after such a ray seek
only a feasible point: they start again, without c.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from .._backend.control import cond, select, while_loop
from .._backend.vectors import Flag, Index, every, some
from .._checks.optimality import is_swollen
from .._engine.result import Result, WorkingSet, result_of
from .._methods.base import NO_HISTORY, Method, Outcome, Start, step_budget, tol_of
from .._model.solution import RUNNING, Status, status_of
from .._model.stacked import Stacked
from .._tolerances import target_tol
from .linear import compliance_of
from .proofs import with_proof
from .refinement import refined
from .structure import COLD, GUESSED, Centre, Factor, Structure

MAX_ROUNDS = 24
PATIENCE = 8  # from this round on any answer that passes will do, and no better one is sought


class Rounds(NamedTuple):
    result: Result  # while its status is RUNNING, its point is the next centre
    round: Index
    has_ray: Flag


def solve_in_rounds(
    structure: Structure, method: Method, warm: bool, given: Stacked, guess: Result
) -> Result:
    """A guess gives only its working set, so that it cannot choose the answer or excuse it."""
    guess = guess._replace(x=jnp.zeros_like(guess.x))

    def next_round(state: Rounds) -> Rounds:
        last, number, has_ray = state
        with jax.named_scope("prepare"):
            problem = given.with_c(jnp.where(has_ray, 0, given.c))
            subproblem = structure.round(problem, Centre(last.x, last.multipliers, number))
            steps = jnp.minimum(step_budget(method, problem) - last.steps, subproblem.max_steps)
            start = Start(last.x, last.face.side, warm and number == GUESSED, steps, last.x[0])
            start = start._replace(saturated=last.saturated, subproblem=subproblem)
        with jax.named_scope("iterate"):
            outcome, _ = method.run(problem, start, NO_HISTORY)
        assert outcome.multipliers is not None
        face, steps = WorkingSet(outcome.side), last.steps + outcome.steps
        ended = last._replace(x=outcome.x, multipliers=outcome.multipliers, face=face, steps=steps)
        ended = ended._replace(saturated=outcome.saturated, scaling=subproblem.scaling)
        result = cond(
            subproblem.is_sharp,
            lambda: _judged(problem, structure, method, state, subproblem, outcome, ended),
            lambda: ended,
        )
        return _next(problem, method, state, result)

    first = Rounds(guess, jnp.int32(GUESSED if warm else COLD), jnp.array(False))
    result = while_loop(lambda state: state.result.status == RUNNING, next_round, first).result
    return result._replace(ray=jnp.where(result.status == Status.UNBOUNDED, result.ray, 0))


def _judged(
    problem: Stacked,
    structure: Structure,
    method: Method,
    state: Rounds,
    subproblem: Any,
    outcome: Outcome,
    ended: Result,
) -> Result:
    """The round's claim if it stands, and else its end."""
    tol = tol_of(method, problem)
    target = target_tol(tol, outcome.x.dtype)

    def factor() -> Factor:
        compliance = compliance_of(problem, outcome.side, outcome.saturated)
        return subproblem.face_factor(outcome, compliance)

    with jax.named_scope("refine"):
        candidate = refined(problem, outcome, factor, ended.scaling, target)
    with jax.named_scope("check"):
        is_early = state.round < PATIENCE
        swollen = jnp.array(False)
        if structure.suspects_swelling:
            swollen = is_early & is_swollen(problem, candidate, ended.saturated, ended.scaling)
        accurate = candidate.passes(tol) & ~swollen & ((candidate.excess <= target) | ~is_early)
        status = jnp.where(state.has_ray, Status.UNBOUNDED, jnp.int32(Status.SOLVED))
        claim = result_of(
            candidate, ended.face, ended.saturated, ended.scaling, status, ended.steps
        )._replace(ray=ended.ray)

    @jax.named_scope("fall_back")
    def fall_back() -> Result:
        # Multipliers swell along a ray, and on dependent rows. The next round is better without.
        forgets = (candidate.error <= tol) & (candidate.doubtful | swollen)
        forgets |= outcome.status == Status.INFEASIBLE
        centre = ended._replace(multipliers=jnp.where(forgets, 0, ended.multipliers))
        return with_proof(problem, structure, outcome, candidate, centre, tol)

    return cond(accurate, lambda: claim, fall_back)


def _next(problem: Stacked, method: Method, last: Rounds, result: Result) -> Rounds:
    """A guess that led to no claim is forgotten, and so is a centre that is of no use."""
    status = status_of(
        (result.status != RUNNING, result.status),
        (result.steps >= step_budget(method, problem), Status.MAX_STEPS),
        (last.round >= MAX_ROUNDS, Status.INACCURATE),
    )
    result = result._replace(status=status)

    def recentred() -> Rounds:
        point, has_ray = (result.x, result.multipliers), some(result.ray != 0)
        afresh = (last.round == GUESSED) | (has_ray & ~last.has_ray)
        x, u = select(afresh | ~_is_finite(result), jax.tree.map(jnp.zeros_like, point), point)
        number = jnp.where(afresh, COLD, last.round + 1)
        return Rounds(result._replace(x=x, multipliers=u), number, has_ray)

    return cond(status == RUNNING, recentred, lambda: last._replace(result=result))


def _is_finite(result: Result) -> Flag:
    return every(jnp.isfinite(result.x)) & every(jnp.isfinite(result.multipliers))
