"""The careful path, which any method can take: rounds of solving, finishing exactly and checking.

A round runs the method on the scaled problem, with a proximal term `weight |x - centre|^2 / 2`
where the method needs a definite Q. Only its working set is kept: the answer is the minimum of
the true problem on that face, so no regularisation is left in it or in its derivative. If the
check fails, the centre moves downhill on the face and the next round starts from there.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._arrays.tolerances import epsilon, noise, target_tol
from .._arrays.vectors import Flag, Index, Scalar, every, inner, largest
from .._jax.control import optimisation_barrier, select, while_loop
from .._linalg.basis import empty_basis
from .._linalg.face import diagonal
from .._methods.base import Method, Outcome, Start, Tape, step_budget, tol_of, usual_budget
from .._model.solution import RUNNING, Residuals, Status, status_of
from .._model.stacked import Stacked
from .finishing import Findings, finish
from .result import Result, result_of
from .scaling import Scaling, equilibrate
from .screen import Screened, screen

MAX_STALLS = 8
# The proximal weight is multiplied by these in turn, while rounds make no progress.
WEIGHT_CHANGES = (1.0, 1.0, 1e-2, 1e2, 1e-4, 1e3, 1.0, 1e4)


class Guess(NamedTuple):
    x: Float[Array, " n"]
    side: Float[Array, " k"]
    warm: Flag


class Search(NamedTuple):
    result: Result
    guess: Guess
    tolerance: Scalar  # as in `Start`
    best: Scalar  # the lowest objective at a centre so far
    rounds: Index
    stalls: Index  # rounds since that last fell
    tape: Tape


def solve_carefully(
    given: Stacked, method: Method, guess: Guess, steps: Index, tape: Tape
) -> tuple[Result, Tape]:
    """Solve any problem, or name what is wrong with it. `steps` were already spent."""
    screened = screen(given)
    problem, dtype = screened.problem, given.c.dtype
    scaling = equilibrate(problem)
    tol, budget = tol_of(method, problem), step_budget(method, problem)
    strict = target_tol(tol, dtype)

    def next_round(search: Search) -> Search:
        outcome, tape = _run_method(method, screened, scaling, search)
        found = finish(problem, outcome, scaling.scale, tol)
        steps = search.result.steps + outcome.steps

        objective = problem.objective(found.centre)
        ended = _can_go_on_from(outcome, method) & jnp.isfinite(objective)
        fell = ended & (objective < search.best - noise(dtype) * jnp.abs(objective))
        stalls = jnp.where(fell, 0, search.stalls + 1)
        accurate = found.optimum.error <= jnp.where(stalls < 2, strict, tol)
        status = status_of(
            (accurate & found.attained, Status.SOLVED),
            (found.infeasible, Status.INFEASIBLE),
            (found.unbounded, Status.UNBOUNDED),
            ((steps >= budget) & (outcome.status == Status.MAX_STEPS), Status.MAX_STEPS),
            ((stalls >= MAX_STALLS) | (search.rounds >= 50 + 2 * problem.n), Status.INACCURATE),
        )
        status, stalls, fell = optimisation_barrier((status, stalls, fell))

        onward = Guess(found.centre, found.face.side, jnp.array(True))
        afresh = Guess(search.guess.x, jnp.zeros_like(outcome.side), jnp.array(False))
        # Rounding mistaken for a violation stops a method; a violation overlooked stalls it.
        feasibility_tol = ~fell & (found.optimum.primal_error > strict)
        return Search(
            _result(found, outcome, status, steps),
            select(ended, onward, afresh),
            search.tolerance * jnp.where(ended, jnp.where(feasibility_tol, 0.2, 1), 8),
            jnp.where(fell, objective, search.best),
            search.rounds + 1,
            stalls,
            tape,
        )

    usable = every(jnp.isfinite(guess.x))
    guess = guess._replace(x=jnp.where(usable, guess.x, 0))
    tolerance, best, zero = jnp.array(noise(dtype), dtype), jnp.array(jnp.inf, dtype), jnp.int32(0)
    search = Search(_unsolved(screened, steps), guess, tolerance, best, zero, zero, tape)
    search = while_loop(lambda search: search.result.status == RUNNING, next_round, search)
    return _measured(given, search.result), search.tape


def _run_method(
    method: Method, screened: Screened, scaling: Scaling, search: Search
) -> tuple[Outcome, Tape]:
    problem, units = scaling.apply(screened.problem), scaling.units
    centre = search.guess.x / units
    weights = screened.convexifier * units**2 / scaling.cost
    weights += _proximal_weights(problem, centre, scaling.extent, search.stalls)
    as_given = (screened.definite | (not method.needs_definite)) & (search.stalls < 2)
    weights = optimisation_barrier(jnp.where(as_given, 0, weights))
    Q = problem.Q + weights * jnp.eye(problem.n, dtype=units.dtype)
    problem = problem._replace(Q=Q, c=problem.c - weights * centre)

    # A share of the budget, so that a run that cycles leaves steps for a fresh one.
    budget = step_budget(method, problem)
    max_steps = jnp.minimum(budget - search.result.steps, max(budget, usual_budget(problem)) // 4)
    start = Start(centre, search.guess.side, search.guess.warm, max_steps, search.tolerance)
    tape = search.tape if search.tape.length is None else search.tape._replace(units=units)
    outcome, tape = method.run(problem, start, tape)
    ray = None if outcome.ray is None else outcome.ray * units
    return outcome._replace(
        x=outcome.x * units, farkas=outcome.farkas / scaling.rows, ray=ray
    ), tape


def _proximal_weights(problem: Stacked, centre: Array, extent: Scalar, stalls: Index) -> Array:
    """Small enough to cross the region in a round, large enough to keep half the digits."""
    dtype = problem.c.dtype
    slopes = jnp.abs(problem.c) / jnp.maximum(largest(centre), extent)
    # A cost that only presses its variable against a bound must not slow the others down.
    pressed = jnp.where(problem.c > 0, centre <= problem.bounds[0], centre >= problem.bounds[1])
    shared = jnp.maximum(largest(jnp.where(pressed, 0, slopes)), largest(diagonal(problem.Q)))
    stiffness = jnp.maximum(jnp.where(shared > 0, shared, largest(slopes)), slopes)
    change = jnp.array(WEIGHT_CHANGES, dtype)[stalls] ** (jnp.finfo(dtype).nmant / 52)
    return epsilon(dtype, 0.38) * change * jnp.where(stiffness > 0, stiffness, 1)


def _can_go_on_from(outcome: Outcome, method: Method) -> Flag:
    finished = (outcome.status == Status.SOLVED) | (outcome.status == Status.UNBOUNDED)
    return finished | ((outcome.status == Status.MAX_STEPS) & method.resumes)


def _result(found: Findings, outcome: Outcome, status: Index, steps: Index) -> Result:
    return result_of(found.optimum, found.face, status, steps)._replace(
        x=jnp.where(status == Status.MAX_STEPS, outcome.x, found.optimum.x),
        farkas=jnp.where(status == Status.INFEASIBLE, found.farkas, 0),
        ray=jnp.where(status == Status.UNBOUNDED, found.ray, 0),
    )


def _unsolved(screened: Screened, steps: Index) -> Result:
    problem = screened.problem
    x, zero = jnp.zeros_like(problem.c), jnp.zeros_like(problem.c[0])
    basis = empty_basis(jnp.zeros_like(problem.Q), problem.k)
    residuals = Residuals(zero, zero, zero)
    return Result(x, basis.side, zero, basis, screened.status, steps, residuals, screened.farkas, x)


def _measured(given: Stacked, result: Result) -> Result:
    """Make a failure's numbers finite, and measure the residuals on the problem as given."""
    x = jnp.where(every(jnp.isfinite(result.x)), result.x, 0)
    multipliers = jnp.where(result.status == Status.SOLVED, result.multipliers, 0)
    gradient = given.gradient(x)
    residuals = Residuals(
        largest(jnp.maximum(given.violations(given.values(x)), 0)),
        largest(gradient + given.combine(multipliers)),
        jnp.abs(inner(x, gradient) + inner(given.limits(multipliers), multipliers)),
    )
    objective = inner(x, gradient + given.c) / 2
    objective = jnp.where(result.status == Status.INVALID_INPUT, 0, objective)
    return result._replace(x=x, multipliers=multipliers, objective=objective, residuals=residuals)
