"""A batch from its data to checked results: the stages of a solve, compiled as one program."""

import functools

import jax
import jax.numpy as jnp

from ._backend.control import while_loop
from ._backend.kernel import run_at_once, run_program
from ._backend.program import Program
from ._backend.stages import Loop, Stage
from ._backend.vectors import Flag, Index, Scalar, largest
from ._core.guess import is_guess, read_guess
from ._core.result import Result, settled, to_solution, unless_faulty, unsolved
from ._core.rounds import Setup, next_round
from ._core.screen import screen
from ._core.state import Rounds, first_round
from ._core.structure import Structure
from ._linalg.basis import empty_basis
from ._methods.base import NO_HISTORY, History, Method, tol_of
from ._model.data import Data, ranks_of
from ._model.layout import Layout, stack
from ._model.solution import RUNNING, Solution, Status, WarmStart
from ._model.stacked import Stacked
from ._preparation import Task, dense_structure, preparation
from ._tolerances import epsilon

# The solution has no derivatives yet. The flag marks a member that needs further rounds.
Answer = tuple[Solution, Result, History, Flag]


def find_optimum(
    data: Data,
    method: Method,
    warm_start: WarmStart | None = None,
    history: History = NO_HISTORY,
    *,
    at_once: bool = False,
    quick: bool = False,
) -> Answer:
    """Solve a problem. Without a history, the arrays may have leading batch axes.

    `at_once` is for arrays with values. A `quick` solve compiles only what an easy problem needs.
    """
    task, ranks = Task(data, method, warm_start, history), None
    if history.length is None:
        ranks = (*ranks_of(data), *(1 for _ in jax.tree.leaves(warm_start)))
    return (run_at_once if at_once else run_program)(_program(method, quick), task, ranks)


def solve_in_kernel(task: Task, spent: Index) -> Result:
    """One dense problem, for a kernel that has `spent` some steps on it already."""
    structure, state = dense_structure(task), _begin(task)
    state = state._replace(result=state.result._replace(steps=spent))
    turn = functools.partial(_take_turn, False, structure, task)
    state = while_loop(_is_running, turn, state) if task.method.has_fallback else turn(state)
    return _answer(task, state.result, state.history)[1]


@functools.cache
def _program(method: Method, is_quick: bool) -> Program:
    turn = functools.partial(_take_turn, is_quick)
    rounds: Stage | Loop = Loop(_begin, turn, _is_running)
    if is_quick or not method.has_fallback:
        rounds = Stage(lambda structure, task: turn(structure, task, _begin(task)))
    waits = (
        method.takes_factors and method.has_fallback and method.interior == "never" and not is_quick
    )
    return Program(
        (*preparation(method), rounds, _ANSWER),
        method.batching,
        blank=lambda task: _answer(task, _unsolved(task, stack(task.data)), task.history),
        first=_program(method, True) if waits else None,
        hands_on=lambda answer: answer[1].factors,
    )


def _begin(task: Task) -> Rounds:
    problem = stack(task.data)
    guess = read_guess(problem, task.layout, task.warm_start)
    guess = guess._replace(face=_unsolved(task, problem).face).with_side(guess.face.side)
    return first_round(problem, guess, task.history)


def _is_running(state: Rounds) -> Flag:
    return state.result.status == RUNNING


def _take_turn(is_quick: bool, structure: Structure, task: Task, state: Rounds) -> Rounds:
    screened = screen(structure.stack(task.data), structure.matrices)
    setup = Setup(structure, task.method, task.layout, is_guess(task.warm_start), is_quick)
    state = state._replace(result=unless_faulty(state.result, screened))
    return next_round(setup, screened.problem.scaled(_headroom(screened.problem)), state)


def _headroom(problem: Stacked) -> Scalar:
    """A power of two that scales the answer, so that costs near the type's largest can be added."""
    slopes = problem.objective.slopes
    share, most = epsilon(slopes.dtype), float(jnp.finfo(slopes.dtype).max)
    return jnp.where(largest(slopes) > share * most, share, 1).astype(slopes.dtype)


def _answer(task: Task, result: Result, history: History) -> Answer:
    problem, unfinished = stack(task.data), result.status == RUNNING
    unit, most = 1 / _headroom(problem), float(jnp.finfo(result.x.dtype).max)
    result = result._replace(
        x=result.x * unit,
        multipliers=jnp.clip(result.multipliers * unit, -most, most),
        status=jnp.where(unfinished, Status.INACCURATE, result.status),
    )
    result = settled(problem, _at_kinks(task.layout, problem, result), tol_of(task.method, problem))
    return to_solution(task.data, problem, result), result, history, unfinished


def _at_kinks(layout: Layout, problem: Stacked, result: Result) -> Result:
    """A variable whose kink is working is at `l1_origin` to rounding, and is put exactly there."""
    if not layout.kinks:
        return result
    is_there = (layout.of_kinks(result.face.side) != 0) & (result.status == Status.SOLVED)
    return result._replace(x=jnp.where(is_there, layout.of_kinks(problem.upper), result.x))


def _unsolved(task: Task, problem: Stacked) -> Result:
    if task.method.takes_structure:
        return unsolved(problem)
    basis = empty_basis(jnp.zeros((problem.n, problem.n), problem.lower.dtype), problem.k)
    return unsolved(problem)._replace(face=basis)


_ANSWER = Stage(jax.named_scope("answer")(lambda end, task: _answer(task, end.result, end.history)))
