"""One problem from its data to a checked result: the easy path first, the careful one if needed."""

import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._jax.batching import full_precision, run_stages
from .._jax.control import rarely
from .._linalg.tolerances import default_tol
from .._methods.base import NO_TAPE, Method, Tape
from .._methods.dual_active_set import DualActiveSet
from .._model.data import Data, Layout, stack_limits, stack_rows
from .._model.solution import Status, WarmStart
from .._model.stacked import Stacked, symmetric_part
from .direct import Factor, Prepared, factor_cost, hold_equalities, solve_directly
from .result import Result
from .rounds import Guess, solve_in_rounds


def find_optimum(
    data: Data, method: Method, warm_start: WarmStart | None = None, tape: Tape = NO_TAPE
) -> tuple[Result, Tape]:
    """Solve one problem, without derivatives or penalties."""
    data, warm_start = lax.stop_gradient((data, warm_start))
    layout = Layout.of(data)
    inputs = [
        (data.Q, method),
        (data.A, data.G, layout),
        (data, layout, method, warm_start, tape),
    ]
    return run_stages([_take_cost, _take_rows, _solve], inputs, method.batching)


@jax.jit
@full_precision
def _take_cost(_: None, inputs: tuple[Array, Method]) -> tuple[Array, Factor | None]:
    Q, method = inputs
    Q = symmetric_part(Q)
    return Q, factor_cost(Q) if isinstance(method, DualActiveSet) else None


@jax.jit
@full_precision
def _take_rows(
    carry: tuple[Array, Factor | None], inputs: tuple[Array | None, Array | None, Layout]
) -> tuple[Array, Array, Prepared | None]:
    (Q, factor), (A, G, layout) = carry, inputs
    rows = stack_rows(Q, A, G)
    return Q, rows, None if factor is None else hold_equalities(factor, rows, layout)


@jax.jit
@full_precision
def _solve(carry: tuple[Array, Array, Prepared | None], inputs: Any) -> tuple[Result, Tape]:
    (Q, rows, prepared), (data, layout, method, warm_start, tape) = carry, inputs
    problem = Stacked(Q, data.c, rows, *stack_limits(data))
    guess = _read_guess(problem, layout, warm_start)
    if prepared is None:
        return solve_in_rounds(problem, method, guess, jnp.int32(0), tape)
    side = None if warm_start is None else guess.side
    result, tape = solve_directly(problem, prepared, layout, method, side, tape)
    failed = result.status != Status.SOLVED
    return rarely(failed, _try_again, (result, tape), problem, method, guess, prepared.usable)


@eqx.filter_jit
@full_precision
def _try_again(
    attempt: tuple[Result, Tape], problem: Stacked, method: Method, guess: Guess, was_usable: Array
) -> tuple[Result, Tape]:
    result, tape = attempt
    guess = guess._replace(side=jnp.where(was_usable, result.basis.side, guess.side))
    return solve_in_rounds(problem, method, guess, result.steps, tape)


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
