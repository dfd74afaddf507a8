"""Derivatives of an optimum, from the KKT system of its working set. Every structure shares them.

With N the working normals and u their multipliers, the optimum solves

    gradient(x) + N u = 0,        N' x - limits = 0.

If (r, s) is the change of these residuals when the data moves and (x, u) stands still, then

    Q dx + N du = -r,         N' dx = -s,

and the objective changes as the Lagrangian does. A saturated constraint is a term of the cost.

JAX finds r and s from the conditions as written, the engine solves the system, and JAX transposes
the whole for reverse mode. The rule calls `_optimum` again for x and u, so it can be differentiated
in turn.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Float

from .._backend.form import Batching, full_precision, in_type_of
from .._backend.kernel import run_program
from .._backend.program import Program
from .._backend.vectors import Scalar
from .._core.result import Result
from .._model.data import Data
from .._model.layout import Layout, pressed, price_of_crossing, stack
from .._model.solution import Solution, Status
from .._model.stacked import NO_LIMIT, Stacked
from .kkt import kkt_stages

Point = tuple[Float[Array, " n"], Float[Array, " k"], Scalar]  # x, multipliers, objective


class Needs(NamedTuple):
    """What the rule compiles. A caller that knows its results can leave the rare parts out."""

    batching: Batching
    degenerate: bool = True
    regularised: bool = False


class KKTInputs(NamedTuple):
    data: Data
    result: Result
    vector: Float[Array, " n+k"]


def with_derivatives(data: Data, result: Result, solution: Solution, needs: Needs) -> Solution:
    """Make the solution of one problem, which a `settled` result gave, differentiable."""
    result, objective = lax.stop_gradient((result.without_report(), solution.objective))
    x, multipliers, change = _optimum(data, result, needs)
    return at_point(solution, Layout.of(data), (x, multipliers, objective + change))


def at_point(solution: Solution, layout: Layout, point: Point) -> Solution:
    x, multipliers, objective = point
    y, z, z_box = layout.split_multipliers(multipliers)
    # Fresh zeros would lose their batch axis inside `shard_map`.
    z_box = z_box if layout.bounded or layout.kinks else solution.z_box
    return dataclasses.replace(solution, x=x, objective=objective, y=y, z=z, z_box=z_box)


def finite(data: Data) -> Data:
    """A failed problem's NaN times its zero derivative would reach the arrays that it shares."""
    tame = jax.tree.map(lambda a: jnp.nan_to_num(a, posinf=NO_LIMIT, neginf=-NO_LIMIT), data)
    if (side := pressed(data)) is None:
        return tame
    # `stack` has to see the infinite costs that fix variables, and takes them out itself.
    return eqx.tree_at(lambda data: data.c, tame, jnp.where(side != 0, data.c, tame.c))


def change_of(function: Callable[[Any], Any], at: Any, change: Any) -> Any:
    """`jax.jvp`, for a `change` that has a `SymbolicZero` for each array that stands still."""
    (leaves, structure), changes = jax.tree.flatten(at), jax.tree.leaves(change)
    moving = [k for k, leaf in enumerate(changes) if not isinstance(leaf, SymbolicZero)]

    def of_moving(*moved: Array) -> Any:
        given = dict(enumerate(leaves)) | dict(zip(moving, moved, strict=True))
        return function(jax.tree.unflatten(structure, given.values()))

    return jax.jvp(of_moving, [leaves[k] for k in moving], [changes[k] for k in moving])


@functools.partial(jax.custom_jvp, nondiff_argnums=(2,))
def _optimum(data: Data, result: Result, needs: Needs) -> Point:
    """With a zero for the objective: a solve has to write whatever a rule takes, used or not."""
    return result.x, result.multipliers, (0 * result.status).astype(result.x.dtype)


@functools.partial(_optimum.defjvp, symbolic_zeros=True)
def _optimum_jvp(needs: Needs, primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> Any:
    with in_type_of(primals[1].x):
        point = _optimum(*primals, needs)
        return point, _movement(primals[0], primals[1], point, tangents[0], needs)


@full_precision
def _movement(data: Data, result: Result, point: Point, change: Data, needs: Needs) -> Point:
    def if_solved(tree: Any) -> Any:
        return jax.tree.map(lambda a: jnp.where(result.status == Status.SOLVED, a, 0), tree)

    x, multipliers, working, saturated = if_solved((*point[:2], result.face.side, result.saturated))
    n, problem, side = len(x), stack(finite(data)), working
    if needs.degenerate:
        side = jnp.where(side != 0, side, _nearest_side(*lax.stop_gradient((problem, x))))

    def conditions(data: Data) -> tuple[Array, Array, Scalar]:
        """The residuals, the saturated constraints' multipliers, and the Lagrangian."""
        problem = stack(data)
        values, priced = problem.values(x), problem.penalty_multipliers(x, saturated)
        u = jnp.where(working != 0, multipliers, 0)
        residuals = problem.gradient(x) + problem.combine(u + priced), values - problem.limits(side)
        value = problem.objective.value(x) + lax.dot(u, values - problem.limits(working))
        if saturated is not None:
            excess = saturated * (values - problem.limits(saturated))
            value += problem.price(excess) + price_of_crossing(data)
        return jnp.concatenate(residuals), priced, value

    def kkt_product(vector: Float[Array, " n+k"]) -> Float[Array, " n+k"]:
        """With every normal: the solve ignores, and leaves zero, those outside the working set."""
        (dx, du), curvature = jnp.split(vector, [n]), problem.piece(saturated).objective.times
        return jnp.concatenate([curvature(dx) + problem.combine(du), problem.values(dx)])

    constants = lax.stop_gradient((data, result))

    def kkt_solve(_: Any, vector: Float[Array, " n+k"]) -> Float[Array, " n+k"]:
        return run_program(_program(needs, result.has_basis), KKTInputs(*constants, vector))

    # One array, because JAX cannot transpose a linear solve over a pytree with zero leaves.
    residual, dpriced, dobjective = if_solved(change_of(conditions, finite(data), change)[1])
    moved = lax.custom_linear_solve(kkt_product, -residual, kkt_solve, symmetric=True)
    if problem.stiffness is not None:
        dpriced += problem.piece(saturated).objective.weights * problem.values(moved[:n])
    return moved[:n], moved[n:] + dpriced, dobjective


def _nearest_side(problem: Stacked, x: Float[Array, " n"]) -> Float[Array, " k"]:
    """The limit at which a constraint outside the working set would be added."""
    values = problem.values(x)
    return jnp.where(jnp.abs(values - problem.lower) > jnp.abs(problem.upper - values), 1, -1)


@functools.cache
def _program(needs: Needs, is_dense: bool) -> Program:
    return Program(
        kkt_stages(is_dense, needs.regularised, needs.degenerate),
        needs.batching,
        blank=lambda inputs: inputs.vector,
        takes_over=lambda inputs: inputs.result.factors,
    )
