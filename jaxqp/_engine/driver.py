"""A batch from its data to checked results: the program for each method and form."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._arrays.vectors import Flag
from .._jax.batching import Stage
from .._jax.kernel import run_program
from .._jax.program import Program
from .._methods.base import NO_TAPE, Method, Tape, tol_of
from .._model.data import Data, ranks_of
from .._model.gram import Gram
from .._model.layout import Layout, stack, stack_rows
from .._model.solution import RUNNING, Solution, Status, WarmStart
from .._model.stacked import symmetric_part
from .attempts import solve_directly, solve_in_attempts
from .direct import Cost, Prepared, factor_cost, hold_equalities
from .guess import Guess, no_guess, read_guess
from .result import Result, settled, to_solution, unsolved, with_exact_basis


class Task(NamedTuple):
    data: Data
    layout: Layout
    method: Method
    warm_start: WarmStart | None
    tape: Tape


class Optimum(NamedTuple):
    solution: Solution  # without derivatives
    result: Result
    tape: Tape
    unfinished: Flag  # always false, once the careful path has had its turn


def find_optimum(
    data: Data,
    method: Method,
    warm_start: WarmStart | None = None,
    tape: Tape = NO_TAPE,
    *,
    exact_basis: bool = True,
) -> Optimum:
    """Solve a problem. Without a tape, the arrays may have leading batch axes.

    Without `exact_basis`, the result may be `regularised`.
    """
    task = Task(data, Layout.of(data), method, warm_start, tape)
    ranks = None
    if tape.length is None:
        ranks = ranks_of(data), jax.tree.map(lambda _: 1, warm_start)
    return run_program(_program(method, exact_basis), task, ranks)


@functools.cache
def _program(method: Method, exact_basis: bool) -> Program:
    program = functools.partial(Program, batching=method.batching, blank=_blank)
    if not method.takes_factors:
        return program((Stage(_solve_carefully), Stage(_answer)))
    rows = Stage(_take_rows, lambda task: (task.data.A, task.data.G, task.layout))
    if not method.has_fallback:
        return program((_DEFINITE_COST, rows, Stage(_solve_directly), Stage(_answer)))
    end = (_EXACT_BASIS, Stage(_answer)) if exact_basis else (Stage(_answer),)
    rarely = Stage(_solve_carefully, only_if=lambda carry: carry[0].status == RUNNING)
    return program(
        (_ANY_COST, rows, Stage(functools.partial(_solve, exact_basis)), Stage(_answer)),
        lock_step=(_ANY_COST, rows, Stage(_solve_directly), rarely, *end),
        first=program((_ANY_COST, rows, Stage(_solve_directly), *end)),
    )


def _take_cost(regularise: bool, _: None, Q: Float[Array, "n n"]) -> tuple[Array, Cost]:
    Q = symmetric_part(Q)
    return Q, factor_cost(Q, regularise)


def _matrix(task: Task) -> Float[Array, "n n"]:
    Q = task.data.Q
    return Q.without_target() if isinstance(Q, Gram) else Q


_ANY_COST = Stage(functools.partial(_take_cost, True), _matrix)
_DEFINITE_COST = Stage(functools.partial(_take_cost, False), _matrix)


def _take_rows(carry: tuple[Array, Cost], constraints: tuple[Any, ...]) -> tuple[Array, Prepared]:
    (Q, cost), (A, G, layout) = carry, constraints
    return Q, hold_equalities(cost, stack_rows(layout.n, Q.dtype, A, G), layout)


def _posed(carry: tuple[Array, Prepared], task: Task) -> tuple[Any, ...]:
    (Q, prepared), (data, layout, method, warm_start, tape) = carry, task
    problem = stack(data, Q)
    return problem, layout, method, read_guess(problem, layout, warm_start), tape, prepared


def _solve(exact_basis: bool, carry: tuple[Array, Prepared], task: Task) -> tuple[Result, Tape]:
    problem, layout, method, guess, tape, prepared = _posed(carry, task)
    return solve_in_attempts(problem, layout, method, guess, tape, prepared, 0, exact_basis)


def _solve_directly(carry: tuple[Array, Prepared], task: Task) -> tuple[Result, Tape]:
    return solve_directly(*_posed(carry, task))


def _solve_carefully(carry: tuple[Result, Tape] | None, task: Task) -> tuple[Result, Tape]:
    """From the start, or from the working set at which the direct path ended."""
    data, layout, method, warm_start, tape = task
    problem = stack(data)
    guess, steps = read_guess(problem, layout, warm_start), jnp.int32(0)
    if carry is not None:
        (result, tape), steps = carry, carry[0].steps
        guess = Guess(guess.x, result.basis.side, result.saturated, True)
    return solve_in_attempts(problem, layout, method, guess, tape, steps=steps)


_EXACT_BASIS = Stage(
    lambda carry, task: (with_exact_basis(carry[0], task.data), carry[1]),
    only_if=lambda carry: carry[0].needs_exact_basis,
)


def _answer(carry: tuple[Result, Tape], task: Task) -> Optimum:
    (result, tape), problem = carry, stack(task.data)
    unfinished = result.status == RUNNING
    result = result._replace(status=jnp.where(unfinished, Status.INACCURATE, result.status))
    result = settled(problem, result, tol_of(task.method, problem))
    return Optimum(to_solution(task.data, problem, result), result, tape, unfinished)


def _blank(task: Task) -> Optimum:
    problem, zero = stack(task.data), jnp.int32(0)
    nothing = unsolved(problem, zero, zero, problem.lower, no_guess(problem))
    return _answer((nothing, task.tape), task)
