"""The search for a claim that passes its check: run a method, finish exactly, check, and try again.

The default method's first attempt is the direct path. Every other attempt is careful: it scales the
problem, and gives the answer as the exact minimum on the method's face. If that fails its check,
the centre of the proximal term moves downhill, and the next attempt starts from there.

Both paths are one loop so that a program holds one copy of the method and of the check. Where it
needs only one path, the test for which is a Python bool, and the other is not compiled.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._arrays.tolerances import data_noise, dependence_tol, negligible, noise, target_tol
from .._arrays.vectors import Flag, Index, Scalar
from .._jax.control import cond, optimisation_barrier, select, update_if, while_loop
from .._linalg.basis import Basis
from .._linalg.face import factor_face, hold_all
from .._methods.base import Factors, Method, Outcome, Start, Tape, step_budget, tol_of, usual_budget
from .._model.layout import Layout
from .._model.solution import RUNNING, Status, status_of
from .._model.stacked import Stacked
from .careful import WEIGHT_CHANGES, careful_factors, condition, run_scaled
from .certificates import check_farkas, refine_farkas
from .direct import Prepared, direct_factors
from .finishing import descend_on_face, with_edge
from .guess import Guess, no_guess
from .result import Result, result_of, unsolved
from .screen import screen
from .verify import Checked, polish

# A stall is an attempt that did not lower the objective.
STALLS_BEFORE_TOL = 2  # then an error up to `tol` will do, and not only one up to `target_tol`
MAX_STALLS = len(WEIGHT_CHANGES)  # each weight gets one try
# An attempt may only slide along one flat direction, so their number grows with n.
MAX_ATTEMPTS, MORE_PER_VARIABLE = 50, 2
# A run gets a share of the usual budget, so that one that cycles leaves steps for a fresh one.
DIRECT_SHARE, CAREFUL_SHARE = 8, 4
# Rounding mistaken for a violation stops a method, and a violation ignored stalls it. The factors
# for its tolerance are not inverses, so that it does not return to a value that failed.
LOOSEN, TIGHTEN = 8.0, 0.05


class Search(NamedTuple):
    guess: Guess
    tolerance: Scalar  # as in `Start`
    pivot_tol: Scalar  # as in `Factors`
    best: Scalar  # the lowest objective at a centre so far
    attempts: Index  # zero for the direct one
    stalls: Index  # since the objective last fell
    blocked: Flag  # on the way to the last face's minimum, so the method is not asked again yet


class Run(NamedTuple):
    """What a method did, and what the engine needs to judge it."""

    outcome: Outcome
    units: Float[Array, " n"]
    slopes: Float[Array, " n"]  # the linear part of a convex form of the objective
    convex: Flag
    regularised: Flag  # the outcome's basis has a proximal term


def solve_in_attempts(
    given: Stacked,
    layout: Layout,
    method: Method,
    guess: Guess,
    tape: Tape,
    prepared: Prepared | None = None,
    careful: bool = True,
    steps: Index | int = 0,
) -> tuple[Result, Tape]:
    """Solve any problem, or name what is wrong with it. `steps` were already spent.

    With `prepared`, the first attempt is direct. Without `careful` it is the only one, and the
    status is RUNNING if it settled nothing.
    """
    problem, fault, farkas = screen(given, None if prepared is None else prepared.matrices)
    dtype, tol = problem.c.dtype, tol_of(method, problem)
    budget, usual = step_budget(method, problem), usual_budget(problem)
    is_alone = not getattr(method, "fallback", True)
    conditioning = None if method.takes_factors else condition(problem, layout)

    def run_method(
        search: Search, is_direct: Flag | bool, steps: Index, tape: Tape
    ) -> tuple[Run, Tape]:
        share = jnp.where(is_direct, usual // DIRECT_SHARE, max(budget, usual) // CAREFUL_SHARE)
        max_steps = budget - steps if is_alone else jnp.minimum(budget - steps, share)
        max_steps = jnp.where(search.blocked, 0, max_steps)
        x, side, saturated, warm = search.guess
        start = Start(x, side, warm, max_steps, search.tolerance, saturated)
        if conditioning is None:
            return _run_on_factors(
                method, problem, layout, prepared, is_direct, start, search, tape
            )
        scaling, curvature = conditioning
        start = start._replace(max_steps=jnp.where(curvature.convex, max_steps, 0))
        settings = search.stalls, search.pivot_tol
        outcome, tape = run_scaled(method, problem, layout, conditioning, start, *settings, tape)
        return Run(outcome, scaling.units, curvature.c, curvature.convex, jnp.array(False)), tape

    def attempt(carry: tuple[Result, Search, Tape]) -> tuple[Result, Search, Tape]:
        last, search, tape = carry
        is_direct = not careful or (prepared is not None and search.attempts == 0)
        run, tape = run_method(search, is_direct, last.steps, tape)
        if careful:
            o, g = run.outcome, search.guess
            kept = o._replace(x=g.x, side=g.side, saturated=g.saturated, status=jnp.int32(0))
            run = run._replace(outcome=select(search.blocked, kept, o))
        outcome, units = run.outcome, run.units
        face = _face(problem, run, is_direct, search.pivot_tol)
        regularised = is_direct & run.regularised

        target = target_tol(tol, dtype)
        multipliers = problem.capped(outcome.saturated)
        if outcome.multipliers is not None:
            multipliers = jnp.where(face.side != 0, outcome.multipliers, multipliers)
        enough = jnp.where(is_direct & ~regularised, target, -1)
        optimum = polish(problem, face, outcome.x, multipliers, outcome.saturated, units, enough)
        lenient = (search.stalls >= STALLS_BEFORE_TOL) | (
            is_alone & (outcome.status != Status.MAX_STEPS)
        )
        accurate = (optimum.error <= tol) & ((optimum.excess <= target) | lenient)
        accurate &= ~optimum.doubtful & run.convex

        steps = last.steps + outcome.steps
        result = result_of(optimum, face, outcome.saturated, units, jnp.int32(Status.SOLVED), steps)

        def look_closer(carry: tuple[Verdict, Search]) -> tuple[Verdict, Search]:
            out_of_steps = (steps >= budget) & (outcome.status == Status.MAX_STEPS)
            found = Found(run, face, optimum, accurate, out_of_steps)
            if not careful:
                return _judge_directly(problem, found), search
            return _judge(problem, method, found, search, is_direct)

        verdict = Verdict(result.status, result.x, result.farkas, result.ray)
        unclear = ~accurate | jnp.any(face.flat)
        verdict, search = update_if(unclear, look_closer, (verdict, search))
        return result._replace(regularised=regularised, **verdict._asdict()), search, tape

    guess = guess._replace(warm=jnp.asarray(guess.warm)) if careful else guess
    tolerance, pivot_tol, best = jnp.array([noise(dtype), dependence_tol(dtype), jnp.inf], dtype)
    search = Search(guess, tolerance, pivot_tol, best, jnp.int32(prepared is None), jnp.int32(0), jnp.array(False))
    nothing = unsolved(problem, fault, jnp.int32(steps), farkas)
    if careful:
        result, _, tape = while_loop(
            lambda c: c[0].status == RUNNING, attempt, (nothing, search, tape)
        )
        return result, tape
    return update_if(
        fault == RUNNING, lambda c: attempt((c[0], search, c[1]))[::2], (nothing, tape)
    )


def _run_on_factors(
    method: Method,
    problem: Stacked,
    layout: Layout,
    prepared: Prepared | None,
    is_direct: Flag | bool,
    start: Start,
    search: Search,
    tape: Tape,
) -> tuple[Run, Tape]:
    def directly() -> tuple[Factors, Array, Array, Flag]:
        assert prepared is not None
        factors = direct_factors(problem, prepared)
        if is_direct is not True:
            factors = factors._replace(least_tol=jnp.zeros_like(factors.norms))
        return factors, prepared.cost.units, problem.c, prepared.cost.usable

    def carefully() -> tuple[Factors, Array, Array, Flag]:
        conditioning = scaling, curvature = condition(problem, layout)
        factors = careful_factors(problem, conditioning, start, search.stalls, search.pivot_tol)
        return factors, scaling.units, curvature.c, curvature.convex

    factors, units, slopes, convex = cond(is_direct, directly, carefully)
    if start.warm is not False:

        def hold_guess(basis: Basis) -> Basis:
            return hold_all(problem, basis, start.side, factors.norms, factors.pivot_tol)

        needed = start.warm | ~jnp.asarray(is_direct)
        factors = factors._replace(basis=update_if(needed, hold_guess, factors.basis))
    start = start._replace(factors=factors, max_steps=jnp.where(convex, start.max_steps, -1))
    tape = tape if tape.length is None else tape._replace(units=jnp.ones_like(units))
    outcome, tape = method.run(problem, start, tape)
    regularised = jnp.array(False) if factors.weights is None else jnp.any(factors.weights > 0)
    return Run(outcome, units, slopes, convex, regularised), tape


def _face(problem: Stacked, run: Run, is_direct: Flag | bool, pivot_tol: Scalar) -> Basis:
    """The direct path keeps the method's basis. The careful one factors the true Q afresh."""

    def afresh(_: object) -> Basis:
        return factor_face(problem, run.outcome.side, run.units, pivot_tol)

    if run.outcome.basis is None:
        return afresh(None)
    return update_if(is_direct ^ True, afresh, run.outcome.basis)


class Found(NamedTuple):
    run: Run
    face: Basis
    optimum: Checked
    accurate: Flag
    out_of_steps: Flag


class Verdict(NamedTuple):
    status: Index
    x: Float[Array, " n"]
    farkas: Float[Array, " k"]
    ray: Float[Array, " n"]


def _judge_directly(problem: Stacked, found: Found) -> Verdict:
    """What follows without moving on the face."""
    run, face, optimum, _, out_of_steps = found
    farkas, proved = check_farkas(problem, refine_farkas(problem, face, run.outcome.farkas))
    proved &= ~(optimum.primal_error <= data_noise(farkas.dtype))
    status = status_of((proved & run.convex, Status.INFEASIBLE), (out_of_steps, Status.MAX_STEPS))
    x = jnp.where(status == Status.MAX_STEPS, run.outcome.x, optimum.x)
    return Verdict(status, x, jnp.where(status == Status.INFEASIBLE, farkas, 0), jnp.zeros_like(x))


def _judge(
    problem: Stacked, method: Method, found: Found, search: Search, is_direct: Flag | bool
) -> tuple[Verdict, Search]:
    (outcome, units, slopes, convex, _), face, optimum, accurate, _ = found
    dtype, tol, saturated = units.dtype, tol_of(method, problem), outcome.saturated
    descent = descend_on_face(problem, face, saturated, outcome.x, optimum, slopes, units, tol)
    if outcome.ray is not None:
        descent = with_edge(problem, face, descent, outcome.x, outcome.ray, units, tol)

    objective = problem.objective(descent.centre)
    finished = (outcome.status == Status.SOLVED) | (outcome.status == Status.UNBOUNDED)
    finished |= (outcome.status == Status.MAX_STEPS) & method.resumes
    finished &= jnp.isfinite(objective)
    fell = finished & (objective < search.best - noise(dtype) * jnp.abs(objective))
    blocked = descent.blocked & (outcome.status == Status.SOLVED) & jnp.isfinite(objective)
    blocked &= jnp.all((outcome.side == 0) | (face.side != 0))
    stalls = jnp.where(fell, 0, search.stalls + ~blocked)
    exhausted = (stalls >= MAX_STALLS) | (
        search.attempts > MAX_ATTEMPTS + MORE_PER_VARIABLE * problem.n
    )

    verdict = _judge_directly(problem, found)
    status = status_of(
        (~convex & ~jnp.asarray(is_direct), Status.NONCONVEX),
        (accurate & descent.level & jnp.isfinite(objective), Status.SOLVED),
        (verdict.status == Status.INFEASIBLE, Status.INFEASIBLE),
        (descent.unbounded & convex, Status.UNBOUNDED),
        (verdict.status == Status.MAX_STEPS, Status.MAX_STEPS),
        (exhausted, Status.INACCURATE),
    )
    status, stalls, fell, finished = optimisation_barrier((status, stalls, fell, finished))
    verdict = Verdict(
        status,
        jnp.where(status == Status.SOLVED, optimum.x, jnp.where(convex, verdict.x, 0)),
        jnp.where(status == Status.INFEASIBLE, verdict.farkas, 0),
        jnp.where(status == Status.UNBOUNDED, descent.ray, 0),
    )

    yes = jnp.array(True)
    onward = Guess(descent.centre, descent.side, saturated, yes)
    afresh = no_guess(problem)._replace(x=search.guess.x, warm=~yes)
    violated = ~fell & ~blocked & (optimum.primal_error > noise(dtype))
    loosened = jnp.maximum(
        LOOSEN * search.tolerance, data_noise(dtype)
    )
    # If the data's rounding does not explain a violation, it may not explain a small pivot either.
    unexplained = ~fell & ~blocked & ((optimum.primal_error > data_noise(dtype)) | optimum.doubtful)
    unexplained &= finished | (search.tolerance >= data_noise(dtype))
    careful_next = Search(
        select(finished, onward, afresh),
        jnp.where(finished, search.tolerance * jnp.where(violated, TIGHTEN, 1), loosened),
        jnp.where(unexplained, negligible(dtype), search.pivot_tol),
        jnp.where(fell, objective, search.best),
        search.attempts + 1,
        stalls,
        blocked,
    )
    if is_direct is False:
        return verdict, careful_next
    first_careful = search._replace(
        guess=after_direct(search.guess, face, saturated, outcome.steps),
        attempts=search.attempts + 1,
    )
    return verdict, select(is_direct, first_careful, careful_next)


def after_direct(guess: Guess, face: Basis, saturated: Array | None, steps: Index) -> Guess:
    """Go on from the working set that the direct path reached, if it moved."""
    reached = Guess(guess.x, face.side, saturated, jnp.array(True))
    return select(steps > 0, reached, guess._replace(warm=jnp.asarray(guess.warm)))
