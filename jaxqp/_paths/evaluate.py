"""From a piece of a path to a differentiable `Solution` at one t."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from .._backend.kernel import run_kernel
from .._backend.precise import Doubled
from .._backend.vectors import Index, Scalar, gather, indices
from .._core.residuals import residual_at
from .._core.result import Result, WorkingSet, settled, to_solution
from .._derivatives.rule import Needs, with_derivatives
from .._homotopy.claims import face_of, result_at
from .._homotopy.precision import basis_of, with_low_parts
from .._linalg.basis import Basis
from .._methods.base import Method, tol_of
from .._model.layout import Layout, stack
from .._model.solution import Solution, Status
from .parametric_qp import ParametricQP
from .pieces import Piece


def solution_on(
    parametric: ParametricQP,
    piece: Piece,
    t: Scalar,
    status: Index,
    scaling: Float[Array, " n"],
    method: Method,
) -> Solution:
    k, working = Layout.of(parametric.qp).k, piece.working
    # A scatter, which a kernel cannot hold.
    slots = jnp.full(k + 1, -1, jnp.int32).at[jnp.abs(working)].set(indices(len(working)))[1:]
    inputs = parametric, piece, slots, t, status, scaling, method
    solution, result = run_kernel(_interpolate, inputs, method.batching)
    # Only derivatives need the basis, so a plain evaluation never computes it.
    basis = run_kernel(_factor, (parametric, result.face.side, scaling), method.batching)
    result = result._replace(face=basis)
    return with_derivatives(parametric.at(t), result, solution, Needs(method.batching))


def _interpolate(
    inputs: tuple[ParametricQP, Piece, Int[Array, " k"], Scalar, Index, Float[Array, " n"], Method],
) -> tuple[Solution, Result]:
    parametric, piece, slots, t, status, scaling, method = inputs
    begin, x, dx, duals, dduals = with_low_parts(piece.segment, piece.low_parts)
    offset, solved = jnp.maximum(t - begin, 0), status == Status.SOLVED
    x, multipliers = jnp.nan_to_num(x + offset * dx), gather(duals + offset * dduals, slots)
    side = jnp.where(solved, jnp.sign(gather(piece.working, slots)), 0).astype(x.dtype)
    saturated = piece.saturated
    saturated = None if saturated is None else jnp.where(solved, saturated, 0).astype(x.dtype)

    data = parametric.at(t)
    problem = stack(data)
    if problem.bounded:
        x = jnp.where(side[problem.m :] != 0, problem.limits(side)[problem.m :], x)
    point = residual_at(problem, x, Doubled.of(jnp.where(solved, multipliers, 0)), saturated)
    face: Any = WorkingSet(side)  # only a derivative needs its basis
    result = result_at(
        problem, face_of(problem, face, saturated, scaling), point, status, jnp.int32(0)
    )
    result = settled(problem, result, tol_of(method, problem))
    return to_solution(data, problem, result), result


def _factor(inputs: tuple[ParametricQP, Float[Array, " k"], Float[Array, " n"]]) -> Basis:
    parametric, side, scaling = inputs
    line = parametric.line()
    # Limits that meet at one t only are not an equality.
    return basis_of(line.origin, side, line.is_equality & (side != 0), scaling)._replace(side=side)
