"""The KKT system of a result's working set, as the stages of a kernel.

Where a constraint binds with a zero multiplier, a method may add it or not. Usually that is a kink,
and either choice gives the derivative of one side. But if x cannot leave it, as when an equality is
written as two rows, there is no other side. Such a constraint depends on the others that bind, so
each of those is added. The columns of a Jacobian share the factor.
"""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._backend.control import update_if, while_loop
from .._backend.matrices import joined
from .._backend.stages import Stage
from .._backend.vectors import Flag, Index
from .._core.linear import compliance_of, dependent, solve_exactly
from .._core.result import Result
from .._core.structure import PerConstraint, Structure
from .._dense.factor import BasisFactor
from .._linalg.basis import Basis
from .._linalg.face import factor_face
from .._model.data import Data
from .._model.layout import stack
from .._model.solution import Status
from .._model.stacked import Saturated, Stacked
from .._model.structure import Vector
from .._preparation import matrices_of, structure_of
from .._tolerances import dependence_tol


class _Factored(NamedTuple):
    factor: Any  # a `Factor`, or a `Basis`
    side: PerConstraint
    saturated: Saturated
    scaling: Vector
    solved: Flag


@functools.cache
def kkt_stages(is_dense: bool, regularised: bool, degenerate: bool) -> tuple[Stage, ...]:
    """For results that may be `regularised`, and `degenerate`."""
    solve = Stage(_solve, lambda inputs: (inputs.data, inputs.vector))
    if is_dense:
        return Stage(functools.partial(_basis, regularised, degenerate), lambda i: i[:2]), solve
    prepare = Stage(structure_of, lambda inputs: matrices_of(inputs.data))
    return prepare, Stage(functools.partial(_factor, degenerate), lambda i: i[:2]), solve


def exact_basis(problem: Stacked, result: Result, side: PerConstraint) -> Basis:
    """The basis of a working set for the true Q."""
    pivot_tol = jnp.array(dependence_tol(side.dtype), side.dtype)
    basis = factor_face(problem.piece(result.saturated), side, result.scaling, pivot_tol)
    return basis._replace(side=jnp.abs(basis.side) * jnp.where(side < 0, -1, 1))


def _basis(regularised: bool, degenerate: bool, _: None, solved: tuple[Data, Result]) -> _Factored:
    """The basis that the solve left serves, unless it has a proximal term or lacks a constraint."""
    data, result = solved
    problem, is_solved, basis = stack(data), result.status == Status.SOLVED, result.face

    def next_basis(carry: tuple[Basis, PerConstraint, Index]) -> tuple[Basis, PerConstraint, Index]:
        _, side, turns = carry
        basis = exact_basis(problem, result, side)
        factor = BasisFactor(basis, jnp.zeros_like, None)
        side = update_if(
            degenerate and turns > 1, lambda _: _completed(problem, result, factor), side
        )
        return basis, side, turns - 1

    if regularised or degenerate:
        is_stale = result.regularised & jnp.any(~basis.working)  # a vertex keeps no trace of it
        turns = is_solved * jnp.where(degenerate and result.degenerate, 2, is_stale).astype(
            jnp.int32
        )
        first = basis, jnp.where(turns > 1, result.binding, basis.side), turns
        basis = while_loop(lambda carry: carry[2] > 0, next_basis, first)[0]
    return _Factored(basis, basis.side, result.saturated, result.scaling, is_solved)


def _factor(degenerate: bool, structure: Structure, solved: tuple[Data, Result]) -> _Factored:
    data, result = solved
    problem, is_solved = stack(data), result.status == Status.SOLVED

    def factor(side: PerConstraint) -> Any:
        compliance = compliance_of(problem, side, result.saturated)
        return structure.factor(problem, compliance, result.scaling)

    side = update_if(
        degenerate and result.degenerate & is_solved,
        lambda _: _completed(problem, result, factor(result.binding)),
        result.face.side,
    )
    return _Factored(factor(side), side, result.saturated, result.scaling, is_solved)


def _completed(problem: Stacked, result: Result, factor: Any) -> PerConstraint:
    """The working set, with what depends on the constraints that bind. `factor` is theirs."""
    depends = dependent(problem, factor, result.binding, result.scaling)
    return jnp.where(depends, result.binding, result.face.side)


def _solve(factored: _Factored, inputs: tuple[Data, Array]) -> Float[Array, " n+k"]:
    (factor, side, saturated, scaling, solved), (data, vector) = factored, inputs
    problem, working = stack(data), side != 0
    compliance = compliance_of(problem, side, saturated)
    if isinstance(factor, Basis):  # it holds the quadratic penalties as a part of Q
        problem, compliance = problem.piece(saturated), compliance_of(problem, side, None)
        factor = BasisFactor(factor, problem.objective.times, None)
    rhs, shift = jnp.split(jnp.where(solved, vector, 0), [len(scaling)])
    dx, du = solve_exactly(problem, factor, compliance, scaling, rhs, jnp.where(working, shift, 0))
    return jnp.where(solved, joined(dx, jnp.where(working, du, 0)), 0)
