"""Derivatives of an optimum, from the KKT system of its working set. Every method shares them.

With N the working normals and u their multipliers, the optimum solves

    Q x + c + N u = 0,        N' x - limits = 0.

If (r, s) is the change of these residuals when the data moves and (x, u) stands still, then

    Q dx + N du = -r,         N' dx = -s,         d objective = x'(dQ x / 2 + dc) + u's.

The basis that the solve left solves that system, and JAX transposes the rule for reverse mode.
The rule calls `_optimum` again for x and u, so it can be differentiated in turn.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Float

from .._arrays.vectors import Scalar
from .._engine.result import Result
from .._jax.batching import Batching, full_precision, run_stages
from .._linalg.basis import Basis, solve_kkt
from .._model.data import Data
from .._model.layout import Layout, stack
from .._model.solution import Status
from .._model.stacked import symmetric_part

Point = tuple[Float[Array, " n"], Float[Array, " k"], Scalar]  # x, multipliers, objective


def with_derivatives(data: Data, result: Result, batching: Batching = "auto") -> Result:
    """Make the result of one problem, found under `stop_gradient`, differentiable in its data."""
    x, multipliers, objective = _optimum(data, lax.stop_gradient(result), batching)
    return result._replace(x=x, multipliers=multipliers, objective=objective)


@functools.partial(jax.custom_jvp, nondiff_argnums=(2,))
def _optimum(data: Data, result: Result, batching: Batching) -> Point:
    return result.x, result.multipliers, result.objective


@functools.partial(_optimum.defjvp, symbolic_zeros=True)
@full_precision
def _optimum_jvp(
    batching: Batching, primals: tuple[Data, Result], tangents: tuple[Data, Any]
) -> tuple[Point, Point]:
    data, result = primals
    point = _optimum(data, result, batching)
    # A failed problem is masked on the way in and on the way out, since 0 * NaN is NaN.
    solved = result.status == Status.SOLVED
    if_solved: Callable[[Array], Array] = lambda array: jnp.where(solved, array, 0)  # noqa: E731
    x, multipliers = if_solved(point[0]), if_solved(point[1])
    side, n = result.basis.side, len(x)

    change = jax.tree.map(
        lambda leaf: None if isinstance(leaf, SymbolicZero) else leaf, tangents[0]
    )
    of_cost, of_normals, of_limits = residual_change(change, Layout.of(data), x, multipliers, side)
    of_cost, of_limits = if_solved(of_cost), if_solved(of_limits)

    def kkt_product(vector: Float[Array, " n+k"]) -> Float[Array, " n+k"]:
        problem = stack(jax.tree.map(if_solved, data))
        dx, du = vector[:n], vector[n:]
        force = problem.Q @ dx + problem.combine(jnp.where(side != 0, du, 0))
        return jnp.concatenate([force, jnp.where(side != 0, problem.values(dx), 0)])

    def kkt_solve(_: Any, vector: Float[Array, " n+k"]) -> Float[Array, " n+k"]:
        inputs = lax.stop_gradient((data.Q, result.basis, vector))
        return if_solved(run_stages([_solve_kkt], [inputs], batching))

    # One array, because JAX cannot transpose a linear solve over a pytree with zero leaves.
    residual = jnp.concatenate([of_cost + if_solved(of_normals), of_limits])
    moved = if_solved(lax.custom_linear_solve(kkt_product, -residual, kkt_solve, symmetric=True))
    dc = jnp.zeros_like(x) if change.c is None else if_solved(change.c)
    return point, (moved[:n], moved[n:], x @ (of_cost + dc) / 2 + multipliers @ of_limits)


def residual_change(
    change: Data, layout: Layout, x: Array, multipliers: Array, side: Array
) -> tuple[Float[Array, " n"], Float[Array, " n"], Float[Array, " k"]]:
    """`dQ x + dc`, `dN u` and `dN' x - dlimits`. Arrays that do not change are None."""
    y, z, _ = layout.split(multipliers)
    zero = jnp.zeros((), x.dtype)
    of_cost = of_normals = jnp.zeros_like(x)
    dAx = dGx = None
    if change.Q is not None:
        of_cost += symmetric_part(change.Q) @ x
    if change.c is not None:
        of_cost += change.c
    if change.A is not None:
        of_normals, dAx = of_normals + y @ change.A, change.A @ x
    if change.G is not None:
        of_normals, dGx = of_normals + z @ change.G, change.G @ x
    lower = layout.join(change.b, change.h_lower, change.lb, zero)
    upper = layout.join(change.b, change.h, change.ub, zero)
    of_limits = layout.join(dAx, dGx, None, zero) - jnp.where(side > 0, upper, lower)
    return of_cost, of_normals, jnp.where(side != 0, of_limits, 0)


@jax.jit
@full_precision
def _solve_kkt(_: None, inputs: tuple[Array, Basis, Array]) -> Float[Array, " n+k"]:
    Q, basis, vector = inputs
    return jnp.concatenate(solve_kkt(symmetric_part(Q), basis, vector[: len(Q)], vector[len(Q) :]))
