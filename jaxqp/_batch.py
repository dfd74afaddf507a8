"""A checked batch from its arrays to a differentiable `Solution`."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jax.sharding import Mesh

from ._backend.broadcast import over_leading_axes
from ._backend.concrete import concrete, has_values, place_of
from ._backend.devices import is_spread, over_devices
from ._backend.form import in_type_of
from ._backend.vectors import Scalar
from ._core.result import Result
from ._derivatives.rule import Needs, change_of, with_derivatives
from ._derivatives.smoothing import with_smoothing
from ._driver import find_optimum
from ._methods.base import Method
from ._model.data import Data, arrays_of, ranks_of
from ._model.solution import Solution, Status, WarmStart


def solve_batch(
    data: Data, start: WarmStart | None, mu: Scalar | None, method: Method, mesh: Mesh | None
) -> Solution:
    """Not under `jit`, so that an eager call compiles no more than its problems need."""
    leaves = [*arrays_of(data).values(), *jax.tree.leaves((start, mu))]
    elsewhere = [leaf for leaf in leaves if not place_of(leaf).plain]
    if is_spread(elsewhere, mesh):
        return _solve_spread(data, start, mu, method, mesh)
    if all(map(has_values, elsewhere)):
        return find_optimum(data, method, start, at_once=True)[0]
    return _solve(data, start, mu, method)


@functools.partial(jax.jit, static_argnames="mesh")
def _solve_spread(
    data: Data, start: WarmStart | None, mu: Scalar | None, method: Method, mesh: Mesh | None
) -> Solution:
    ranks = ranks_of(data), jax.tree.map(lambda _: 1, start), jax.tree.map(lambda _: 0, mu)
    solve = functools.partial(_solve, method=method)
    return over_devices(solve, (data, start, mu), ranks, mesh, method.batching)


# The rule below lies around the solve, so that a program without derivatives keeps no factors.
@functools.partial(jax.custom_jvp, nondiff_argnames="method")
def _solve(data: Data, start: WarmStart | None, mu: Scalar | None, method: Method) -> Solution:
    return _unless_invalid(find_optimum(data, method, start)[0], mu)


@functools.partial(_solve.defjvp, symbolic_zeros=True)
def _solve_jvp(method: Method, primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> Any:
    (data, start, mu), (ddata, _, dmu) = primals, tangents
    with in_type_of(data.c):
        solution, result, *_ = find_optimum(data, method, start)
        needs = Needs(method.batching, _may_hold(result.degenerate), _may_hold(result.regularised))
        fields, moves = change_of(
            lambda moved: _attach(*moved, result, solution, needs), (data, mu), (ddata, dmu)
        )
        solution = _unless_invalid(dataclasses.replace(solution, **fields), mu)
        still = jax.tree.map(lambda a: SymbolicZero(jax.typeof(a).to_tangent_aval()), solution)
        return solution, dataclasses.replace(still, **moves)


@functools.partial(jax.jit, static_argnames="needs")
def _attach(
    data: Data, mu: Scalar | None, result: Result, solution: Solution, needs: Needs
) -> dict[str, jax.Array]:
    """The solution's differentiable fields, with their derivatives."""

    def attach_one(data: Data, result: Result, solution: Solution, mu: Scalar | None) -> dict:
        solution = with_derivatives(data, result, solution, needs)
        solution = with_smoothing(data, result, solution, mu, needs)
        return {name: getattr(solution, name) for name in ("x", "objective", "y", "z", "z_box")}

    found = jax.tree.map(lambda leaf: leaf.ndim - result.status.ndim, (result, solution))
    ranks = ranks_of(data), *found, jax.tree.map(lambda _: 0, mu)
    return over_leading_axes(attach_one, (data, result, solution, mu), ranks)


def _may_hold(flags: jax.Array) -> bool:
    known = concrete(flags)
    return known is None or bool(np.any(known))


def _unless_invalid(solution: Solution, mu: Scalar | None) -> Solution:
    """A traced `smoothing` could not be refused beforehand."""
    if mu is None:
        return solution
    status = jnp.where((mu >= 0) & (mu < jnp.inf), solution.status, Status.INVALID_INPUT)
    return dataclasses.replace(solution, status=status)
