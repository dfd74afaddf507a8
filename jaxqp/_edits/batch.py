"""The first solve and the edits of a `SolvedQP`, compiled and mapped over its batch."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._arrays.vectors import Flag, gather
from .._derivatives.rule import Needs, with_derivatives
from .._engine.attempts import solve_in_attempts
from .._engine.driver import find_optimum
from .._engine.guess import Guess
from .._engine.result import Result, settled, to_solution
from .._engine.scaling import equilibrate
from .._homotopy.updates import with_count
from .._jax.broadcast import over_leading_axes
from .._jax.kernel import run_kernel, run_rarely
from .._methods.base import NO_TAPE, Method, tol_of
from .._model.data import Data, arrays_of, batch_of, ranks_of
from .._model.inputs import batch_shape
from .._model.layout import Layout, stack
from .._model.solution import Solution, Status, WarmStart
from .._model.stacked import symmetric_part
from .._solve import QP
from .convexity import inverse_factor_of, is_convex
from .kinds import Arrays, Edit, VariableEdit
from .reoptimise import Factors, reoptimise


class Kept(NamedTuple):
    solution: Solution
    factors: Factors
    refactored: Flag


class Attempt(NamedTuple):
    """A result, and the rest of its `Factors`: a kernel would write the basis once for each use."""

    result: Result
    duals: Float[Array, " n"]
    units: Float[Array, " n"]
    usable: Flag


@jax.jit
def solve_and_keep(qp: QP, method: Method, start: WarmStart | None) -> tuple[Kept, Array]:
    """Solve a batch, keeping its factors and the factor that proves it convex."""

    def solve_one(data: Data, start: WarmStart | None) -> Kept:
        result = find_optimum(data, method, start).result
        units = run_kernel(_units, lax.stop_gradient(data), method.batching)
        return Kept(_solution(data, result, method), _factors_of(result, units), jnp.array(False))

    def factor_one(Q: Array) -> Array:
        return run_kernel(_first_factor, lax.stop_gradient(Q), method.batching)

    ranks = ranks_of(qp), jax.tree.map(lambda _: 1, start)
    inverse_factor = over_leading_axes(factor_one, (qp.Q,), (2,))
    return over_leading_axes(solve_one, (qp, start), ranks), inverse_factor


@functools.partial(jax.jit, static_argnames="fall_back")
def apply_edit(
    old: QP,
    factors: Factors,
    inverse_factor: Array | None,
    edit: Edit,
    given: Arrays,
    method: Method,
    fall_back: bool,
) -> tuple[QP, Kept, Array | None]:
    """Edit a batch. Without `fall_back`, a problem marked `refactored` is still to be solved."""
    given = {name: jnp.asarray(array, old.c.dtype) for name, array in given.items()}
    arrays: dict[str, Any] = edit.rewrite(arrays_of(old), given)
    # A traced index cannot raise, so one that is out of range makes the input invalid.
    arrays["c"] = jnp.where(edit.in_range(Layout.of(old)), arrays["c"], jnp.nan)
    qp = QP(**arrays)
    if all(arrays.get(name) is getattr(old, name) for name in "QAG"):
        edit, inverse_factor = Edit(), None  # the factors fit as they are
    batch_shape({"the old solution": (factors.x, 1), "the edit": (jnp.zeros(batch_of(qp)), 0)})

    def update_one_factor(inverse_factor: Array, Q: Array) -> Array:
        Q = lax.stop_gradient(Q)
        inverse_factor = run_kernel(_update_factor, (inverse_factor, Q, edit), method.batching)
        # A Q that was not convex left nothing to update; one that seems not to be is asked again.
        return run_rarely(
            ~is_convex(inverse_factor), _inverse_factor, inverse_factor, Q, method.batching
        )

    def edit_one(data: Data, factors: Factors) -> Kept:
        fixed, factors, change = lax.stop_gradient((data, factors, edit))
        attempt = run_kernel(_reoptimise, (fixed, factors, change, method), method.batching)
        failed = attempt.result.status == Status.INACCURATE
        if fall_back:
            attempt = run_rarely(failed, _solve_anew, attempt, (fixed, method), method.batching)
        result, *rest = attempt
        return Kept(_solution(data, result, method), Factors(result.basis, result.x, *rest), failed)

    if inverse_factor is not None:
        inverse_factor = over_leading_axes(update_one_factor, (inverse_factor, qp.Q), (2, 2))
        factors = factors._replace(usable=factors.usable & is_convex(inverse_factor))
    leading = factors.x.ndim - 1
    ranks = jax.tree.map(lambda leaf: leaf.ndim - leading, factors)._replace(usable=0)
    return qp, over_leading_axes(edit_one, (qp, factors), (ranks_of(qp), ranks)), inverse_factor


def _reoptimise(inputs: Any) -> Attempt:
    data, factors, edit, method = inputs
    problem = stack(data)
    factors, steps = edit.refit(factors, problem, Layout.of(data))
    # The bounds come last, and an edit may bring the first of them or drop the infinite ones.
    factors = factors._replace(basis=with_count(factors.basis, problem.k))
    result, factors = reoptimise(problem, factors, method)
    return Attempt(result._replace(steps=result.steps + steps), *factors[2:])


def _solve_anew(attempt: Attempt, inputs: tuple[Data, Method]) -> Attempt:
    result, (data, method) = attempt.result, inputs
    problem = stack(data)
    side = jnp.where(attempt.usable, result.basis.side, 0)
    side = jnp.where(jnp.isfinite(problem.limits(side)), side, 0)
    guess = Guess(jnp.zeros_like(problem.c), side, None, attempt.usable)
    result, _ = solve_in_attempts(
        problem, Layout.of(data), method, guess, NO_TAPE, steps=result.steps
    )
    return Attempt(result, *_factors_of(result, equilibrate(problem).units)[2:])


def _units(data: Data) -> Float[Array, " n"]:
    return equilibrate(stack(data)).units


def _inverse_factor(_: Any, Q: Float[Array, "n n"]) -> Float[Array, "n n"]:
    return inverse_factor_of(symmetric_part(Q))


def _first_factor(Q: Float[Array, "n n"]) -> Float[Array, "n n"]:
    return _inverse_factor(None, Q)


def _update_factor(inputs: tuple[Array, Array, VariableEdit]) -> Float[Array, "n n"]:
    inverse_factor, Q, edit = inputs
    return edit.update_factor(inverse_factor, symmetric_part(Q))


def _factors_of(result: Result, units: Float[Array, " n"]) -> Factors:
    duals = gather(result.multipliers, result.basis.constraint)
    return Factors(result.basis, result.x, duals, units, result.status == Status.SOLVED)


def _solution(data: Data, result: Result, method: Method) -> Solution:
    fixed = lax.stop_gradient(data)
    problem = stack(fixed)
    result = settled(problem, result, tol_of(method, problem))
    return with_derivatives(
        data, result, to_solution(fixed, problem, result), Needs(method.batching)
    )
