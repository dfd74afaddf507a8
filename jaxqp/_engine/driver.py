"""One problem from its data to a checked result: the easy path first, the careful one if needed."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._arrays.tolerances import default_tol
from .._jax.batching import full_precision, run_rarely, run_stages
from .._methods.base import NO_TAPE, Method, Tape
from .._methods.dual_active_set import DualActiveSet
from .._model.data import Data
from .._model.layout import Layout, stack, stack_limits, stack_rows
from .._model.solution import Status, WarmStart
from .._model.stacked import Stacked, symmetric_part
from .careful import Guess, solve_carefully
from .direct import Factor, Prepared, factor_cost, hold_equalities, solve_directly
from .result import Result


class Task(NamedTuple):
    data: Data
    method: Method
    warm_start: WarmStart | None


def find_optimum(
    data: Data, method: Method, warm_start: WarmStart | None = None, tape: Tape = NO_TAPE
) -> tuple[Result, Tape]:
    """Solve one problem, without derivatives or penalties."""
    data, warm_start = lax.stop_gradient((data, warm_start))
    task = Task(data, method, warm_start)
    if not isinstance(method, DualActiveSet):
        return run_stages([_solve_carefully], [task], method.batching, (None, tape))
    inputs = [data.Q, (data.A, data.G, Layout.of(data)), (task, tape)]
    attempt = run_stages([_take_cost, _take_rows, _solve_directly], inputs, method.batching)
    failed = attempt[0].status != Status.SOLVED
    return run_rarely(failed, _solve_carefully, attempt, task, method.batching)


@jax.jit
@full_precision
def _take_cost(_: None, Q: Float[Array, "n n"]) -> tuple[Array, Factor]:
    Q = symmetric_part(Q)
    return Q, factor_cost(Q)


@jax.jit
@full_precision
def _take_rows(
    carry: tuple[Array, Factor], inputs: tuple[Array | None, Array | None, Layout]
) -> tuple[Array, Array, Prepared]:
    (Q, factor), (A, G, layout) = carry, inputs
    rows = stack_rows(Q, A, G)
    return Q, rows, hold_equalities(factor, rows, layout)


@jax.jit
@full_precision
def _solve_directly(
    carry: tuple[Array, Array, Prepared], inputs: tuple[Task, Tape]
) -> tuple[Result, Tape]:
    (Q, rows, prepared), ((data, method, warm_start), tape) = carry, inputs
    problem, layout = Stacked(Q, data.c, rows, *stack_limits(data)), Layout.of(data)
    side = None if warm_start is None else _read_guess(problem, layout, warm_start).side
    return solve_directly(problem, prepared, layout, method, side, tape)


@jax.jit
@full_precision
def _solve_carefully(attempt: tuple[Result | None, Tape], task: Task) -> tuple[Result, Tape]:
    """Go on from the working set that an attempt reached, if there was one and it moved."""
    (result, tape), (data, method, warm_start) = attempt, task
    problem, steps = stack(data), jnp.int32(0) if result is None else result.steps
    guess = _read_guess(problem, Layout.of(data), warm_start)
    if result is not None:
        guess = guess._replace(side=jnp.where(steps > 0, result.basis.side, guess.side))
    return solve_carefully(problem, method, guess, steps, tape)


def _read_guess(problem: Stacked, layout: Layout, warm_start: WarmStart | None) -> Guess:
    start = warm_start or WarmStart()
    dtype = problem.c.dtype
    cast = functools.partial(jnp.asarray, dtype=dtype)
    x = jnp.zeros_like(problem.c) if start.x is None else cast(start.x)
    active, active_box = jax.tree.map(cast, (start.active, start.active_box))
    if start.x is not None and active is None and active_box is None:
        side = _binding(problem, x)
    else:
        side = jnp.sign(jnp.nan_to_num(layout.join(None, active, active_box, cast(0))))
    side = jnp.where(jnp.isfinite(problem.limits(side)), side, 0)
    return Guess(x, side, jnp.array(bool(jax.tree.leaves(start))))


def _binding(problem: Stacked, x: Float[Array, " n"]) -> Float[Array, " k"]:
    values, near = problem.values(x), default_tol(x.dtype) * problem.sizes(jnp.abs(x))
    at_upper, at_lower = (
        jnp.abs(values - limit) <= near for limit in (problem.upper, problem.lower)
    )
    return jnp.where(at_upper, 1, jnp.where(at_lower, -1, 0)).astype(x.dtype)
