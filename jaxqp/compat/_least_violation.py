"""The point to return when the rows cannot be met, for callers that never read a status.

Two more solves find it: an LP for the least total violation, and then the problem's own objective
over that LP's minimisers, so that variables which have no part in the conflict stay at their best.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._backend.concrete import concrete
from .._backend.form import full_precision
from .._backend.partitioning import any_sharding
from .._model.solution import Solution, Status
from .._solve import QP

# A problem whose rows conflict may also end without a certificate.
_MAY_CONFLICT = (Status.INFEASIBLE, Status.INACCURATE, Status.MAX_STEPS)

Limits = Float[Array, "*#batch k"]


class _Turns(NamedTuple):
    turn: Int[Array, ""]
    wanted: Bool[Array, "*batch 1"]
    x: Float[Array, "*batch n"]
    z: Float[Array, "*batch k"]


def or_least_violation(qp: QP, solution: Solution) -> Solution:
    """The solution of a QP with hard rows and no bounds, with that point for each failed x.

    The status stays, and the point has no derivative.
    """
    status = concrete(solution.status)
    if (qp.A is None and qp.G is None) or (status is not None and not status.any()):
        return solution
    failed = jnp.isin(solution.status, np.array(_MAY_CONFLICT))
    some = _any_member(failed)
    if (known := concrete(some)) is not None and not known:
        return solution  # outside `jit`, nothing more is compiled
    x, primal, dual = _search(*lax.stop_gradient((qp, solution.x)), failed, some)
    residuals = dataclasses.replace(
        solution.residuals,
        primal=jnp.where(failed, primal, solution.residuals.primal),
        dual=jnp.where(failed, dual, solution.residuals.dual),
    )
    x = jnp.where(failed[..., None], x, solution.x)
    return dataclasses.replace(solution, x=x, residuals=residuals)


def has_point(qp: QP, solution: Solution) -> Bool[Array, "*batch"]:
    """Whether `or_least_violation` gives the minimiser, or the point of least violation."""
    searched = _MAY_CONFLICT if qp.A is not None or qp.G is not None else ()
    return jnp.isin(solution.status, np.array((Status.SOLVED, *searched)))


@jax.custom_batching.custom_vmap
def _any_member(flags: Bool[Array, "*batch"]) -> Bool[Array, ""]:
    """One answer for every member of a `vmap`, so that a loop on it can be skipped by all."""
    return flags.any()


@_any_member.def_vmap
def _any_mapped_member(_: int, __: Any, flags: Bool[Array, "*batch"]) -> tuple[Array, bool]:
    return _any_member(flags), False


@any_sharding
@jax.jit
@full_precision
def _search(
    qp: QP, x: Float[Array, "*batch n"], failed: Bool[Array, "*batch"], some: Bool[Array, ""]
) -> tuple[Float[Array, "*batch n"], Float[Array, "*batch"], Float[Array, "*batch"]]:
    """The point and its residuals. Both solves are turns of one loop, which is compiled once."""
    rows, lower, upper = _all_rows(qp)

    def solve(last: _Turns) -> _Turns:
        is_lp = last.turn == 0
        low, high = _minimisers(last.z, jnp.minimum(lower, upper), jnp.maximum(lower, upper))
        # The other members get no cost and no limits, which takes no step.
        found = QP(
            jnp.where(is_lp, 0, qp.Q),
            jnp.where(last.wanted & ~is_lp, qp.c, 0),
            G=rows,
            h_lower=jnp.where(last.wanted, low, -jnp.inf),
            h=jnp.where(last.wanted, high, jnp.inf),
            penalty=jnp.where(is_lp, 1, jnp.inf).astype(x.dtype),
        ).solve()
        better = last.wanted & found.success[..., None]
        return _Turns(last.turn + 1, better, jnp.where(better, found.x, last.x), found.z)

    zeros = jnp.zeros_like(x, shape=(*failed.shape, rows.shape[-2]))
    start = _Turns(jnp.where(some, 0, 2), failed[..., None], x, zeros)
    x = lax.while_loop(lambda last: last.turn < 2, solve, start).x
    values, gradient = jnp.matvec(rows, x), jnp.matvec(qp.Q, x) + qp.c
    violation = jnp.maximum(values - upper, lower - values)
    return x, violation.max(axis=-1, initial=0), jnp.abs(gradient).max(axis=-1, initial=0)


def _minimisers(z: Float[Array, "*batch k"], lower: Limits, upper: Limits) -> tuple[Limits, Limits]:
    """The limits that describe every minimiser of the LP, given its multipliers.

    By complementarity, a row at its full price lies on or beyond its limit, and any other with a
    multiplier lies on it. With z = 0 these are the limits as given.
    """
    beyond = jnp.abs(z) >= 1 - 8 * jnp.finfo(z.dtype).eps
    low = jnp.where(z > 0, upper, jnp.where(beyond, -jnp.inf, lower))
    high = jnp.where(z < 0, lower, jnp.where(beyond, jnp.inf, upper))
    return low, high


def _all_rows(qp: Any) -> tuple[Float[Array, "*#batch k n"], Limits, Limits]:
    """A above G, with their lower and their upper limits."""
    blocks = [] if qp.A is None else [(qp.A, qp.b, qp.b)]
    if qp.G is not None:
        far = jnp.full(qp.G.shape[-2], jnp.inf, qp.G.dtype)
        lower, upper = -far if qp.h_lower is None else qp.h_lower, far if qp.h is None else qp.h
        blocks.append((qp.G, lower, upper))
    rows, lowers, uppers = zip(*blocks, strict=True)
    return _join(rows, 2), _join(lowers, 1), _join(uppers, 1)


def _join(arrays: tuple[Array, ...], rank: int) -> Array:
    batch = jnp.broadcast_shapes(*(array.shape[:-rank] for array in arrays))
    return jnp.concatenate([jnp.broadcast_to(a, batch + a.shape[-rank:]) for a in arrays], -rank)
