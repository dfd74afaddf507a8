"""The first solve and the edits of a `SolvedQP`, compiled and mapped over its batch."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._backend.broadcast import over_leading_axes
from .._backend.debugging import unwatched
from .._backend.kernel import run_kernel, run_with_fallback
from .._backend.matrices import symmetric_part
from .._backend.partitioning import any_sharding
from .._backend.vectors import Flag
from .._core.result import Result, settled, to_solution
from .._derivatives.rule import Needs, with_derivatives
from .._driver import find_optimum, solve_in_kernel
from .._homotopy.precision import low_parts, with_low_parts, with_working_basis
from .._methods.base import NO_HISTORY, Method, tol_of
from .._model.data import Data, arrays_of, batch_of, ranks_of
from .._model.inputs import batch_shape
from .._model.layout import Layout, stack
from .._model.solution import Solution, Status, WarmStart
from .._model.stacked import Stacked
from .._preparation import Task
from .._solve import QP
from .convexity import inverse_factor_of, is_convex
from .kinds import Arrays, Edit, VariableEdit, with_count
from .reoptimise import Workspace, reoptimise, workspace_of


class Stored(NamedTuple):
    """A workspace between two kernels, in the type of the data."""

    workspace: Workspace
    low_parts: Float[Array, "n n"] | None  # of the basis, whose rounding would pass for drift

    @staticmethod
    def of(workspace: Workspace) -> "Stored":
        return Stored(workspace, low_parts(workspace.basis.directions))

    def opened(self) -> Workspace:
        basis = self.workspace.basis
        directions = with_low_parts(basis.directions, self.low_parts)
        return self.workspace._replace(basis=basis._replace(directions=directions))


class Kept(NamedTuple):
    solution: Solution
    stored: Stored
    refactored: Flag


class Edited(NamedTuple):
    solution: Solution
    result: Result  # without its basis, which a kernel would write once for each use
    stored: Stored

    def kept(self, data: Data, method: Method, refactored: Flag) -> Kept:
        result = self.result._replace(face=self.stored.workspace.basis)
        solution = with_derivatives(data, result, self.solution, Needs(method.batching))
        return Kept(solution, self.stored, refactored)


def solve_and_keep(
    qp: QP, method: Method, start: WarmStart | None
) -> tuple[Kept, Float[Array, "*#batch n n"]]:
    """Solve a batch, keeping its factors and the factor that proves it convex.

    Not under `jit`, so that an eager call compiles no more of the engine than its problems need.
    """
    solution, result, *_ = find_optimum(qp, method, start)
    return _keep(qp, solution, result, method)


@unwatched
@any_sharding
@jax.jit
def _keep(qp: QP, solution: Solution, result: Result, method: Method) -> tuple[Kept, Array]:
    def keep_one(data: Data, solution: Solution, result: Result) -> Kept:
        stored = run_kernel(_first_workspace, (data, result), method.batching)
        result = result._replace(scaling=stored.workspace.scaling, regularised=jnp.array(False))
        return Edited(solution, result, stored).kept(data, method, jnp.array(False))

    def factor_one(Q: Float[Array, "n n"]) -> Float[Array, "n n"]:
        return run_kernel(_first_factor, Q, method.batching)

    found = jax.tree.map(lambda leaf: leaf.ndim - result.status.ndim, (solution, result))
    kept = over_leading_axes(keep_one, (qp, solution, result), (ranks_of(qp), *found))
    return kept, over_leading_axes(factor_one, (qp.Q,), (2,))


@unwatched
@any_sharding
@functools.partial(jax.jit, static_argnames="fall_back")
def apply_edit(
    old: QP,
    stored: Stored,
    inverse_factor: Float[Array, "*#batch n n"] | None,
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
    qp, workspace = QP(**arrays), stored.workspace
    if all(arrays.get(name) is getattr(old, name) for name in "QAG"):
        edit, inverse_factor = Edit(), None  # the factors fit as they are
    batch_shape({"the old solution": (workspace.x, 1), "the edit": (jnp.zeros(batch_of(qp)), 0)})

    def update_one_factor(inverse_factor: Array, Q: Array) -> Array:
        # A Q that was not convex left nothing to update; one that seems not to be is asked again.
        steps = _update_factor, _seems_nonconvex, _factor_anew
        return run_with_fallback(*steps, (inverse_factor, Q, edit), method.batching)[0]

    def edit_one(data: Data, stored: Stored, convex: Flag) -> Kept:
        steps = _reoptimise, _has_failed, _solve_anew if fall_back else None
        inputs = lax.stop_gradient(data), stored, convex, edit, method
        attempt, failed = run_with_fallback(*steps, inputs, method.batching)
        return attempt.kept(data, method, failed)

    if inverse_factor is not None and isinstance(edit, VariableEdit):
        inverse_factor = over_leading_axes(update_one_factor, (inverse_factor, qp.Q), (2, 2))
    convex = jnp.array(True) if inverse_factor is None else is_convex(inverse_factor)
    ranks = jax.tree.map(lambda leaf: leaf.ndim - workspace.usable.ndim, stored)
    kept = over_leading_axes(edit_one, (qp, stored, convex), (ranks_of(qp), ranks, 0))
    return qp, kept, inverse_factor


def _first_workspace(inputs: tuple[Data, Result]) -> Stored:
    data, result = inputs
    return Stored.of(workspace_of(with_working_basis(result, data), result.status == Status.SOLVED))


def _reoptimise(inputs: tuple[Data, Stored, Flag, Edit, Method]) -> Edited:
    data, stored, convex, edit, method = inputs
    problem = stack(data)
    workspace, steps = edit.refit(stored.opened(), problem, Layout.of(data))
    # The bounds come last, and an edit may bring the first of them or drop the infinite ones.
    workspace = with_count(workspace, problem.k)._replace(usable=workspace.usable & convex)
    result, usable = reoptimise(problem, workspace, method)
    return _finished(data, problem, result._replace(steps=result.steps + steps), usable, method)


def _has_failed(attempt: Edited) -> Flag:
    return attempt.result.status == Status.INACCURATE


def _solve_anew(attempt: Edited, inputs: tuple[Data, Stored, Flag, Edit, Method]) -> Edited:
    (data, *_, method), workspace = inputs, attempt.stored.workspace
    problem, active = stack(data), workspace.basis.side + workspace.saturated
    x, active = (
        jnp.where(workspace.usable, workspace.x, jnp.nan),
        jnp.where(workspace.usable, active, 0),
    )
    guess = WarmStart(x, *Layout.of(data).split(active)[1:])
    result = solve_in_kernel(Task(data, method, guess, NO_HISTORY), attempt.result.steps)
    result = with_working_basis(result, data)
    return _finished(data, problem, result, result.status == Status.SOLVED, method)


def _finished(data: Data, problem: Stacked, found: Result, usable: Flag, method: Method) -> Edited:
    result = settled(problem, found, tol_of(method, problem))
    workspace = workspace_of(result._replace(multipliers=found.multipliers), usable)
    without_basis = result._replace(face=None)
    return Edited(to_solution(data, problem, result), without_basis, Stored.of(workspace))


def _first_factor(Q: Float[Array, "n n"]) -> Float[Array, "n n"]:
    return inverse_factor_of(symmetric_part(Q))


def _seems_nonconvex(inverse_factor: Float[Array, "n n"]) -> Flag:
    return ~is_convex(inverse_factor)


def _factor_anew(_: Array, inputs: tuple[Array, Array, VariableEdit]) -> Float[Array, "n n"]:
    return _first_factor(inputs[1])


def _update_factor(inputs: tuple[Array, Array, VariableEdit]) -> Float[Array, "n n"]:
    inverse_factor, Q, edit = inputs
    return edit.update_factor(inverse_factor, symmetric_part(Q))
