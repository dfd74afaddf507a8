"""From the factors of an old optimum to the checked optimum of an edited problem.

The old point is the exact optimum of some problem with the new matrices: the one whose cost
balances its multipliers and whose limits fit it. The optimum is followed from there to the new
cost and limits. That first problem absorbs the point's rounding, so none passes from edit to edit.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._arrays.tolerances import noise
from .._arrays.vectors import Flag, Index, first, gather, indices, take
from .._engine.certificates import check_ray, refine_ray
from .._engine.result import Result, result_of
from .._engine.verify import check_optimum, polish
from .._homotopy.step import (
    HomotopyState,
    Line,
    proof_of_infeasibility,
    set_out,
    step,
)
from .._homotopy.updates import Gauge, best_to_replace, enter, entry_of, free_slot
from .._jax.control import cond, while_loop
from .._linalg.basis import Basis
from .._methods.base import Method, step_budget, tol_of, usual_budget
from .._model.solution import RUNNING, Status, status_of
from .._model.stacked import Stacked

MAX_PASSES = 3


class Factors(NamedTuple):
    """What one edit hands to the next."""

    basis: Basis
    x: Float[Array, " n"]
    duals: Float[Array, " n"]  # per slot
    units: Float[Array, " n"]
    usable: Flag  # false if a failure left no basis


def reoptimise(problem: Stacked, factors: Factors, method: Method) -> tuple[Result, Factors]:
    """A result that passed its check, or else INACCURATE. The basis must fit the matrices."""
    gauge, tol = Gauge.of(problem, factors.units), tol_of(method, problem)
    multipliers = gather(factors.duals, factors.basis.slot)
    basis, released = _release_lost_limits(problem, factors.basis, gauge)
    basis = _hold_pinned(problem, basis, gauge)
    signed = (basis.side * multipliers > 0) | (problem.pinned & (basis.side != 0))
    multipliers = jnp.where(signed, multipliers, 0)

    line = _line_to(problem, factors.x, multipliers, basis)
    usable = factors.usable & _is_valid(problem, line)
    budget = min(step_budget(method, problem), usual_budget(problem) // 4)
    state = set_out(jnp.zeros_like(gauge.stiffness), problem, factors.x, multipliers, basis, gauge)
    state = state._replace(steps=released, status=status_of((~usable, Status.INACCURATE)))
    state, cost, ray = _follow(line, gauge, state, budget)

    bounded = ~jnp.any(ray != 0)
    reached = problem._replace(c=jnp.where(bounded, problem.c, cost))
    optimum = polish(reached, state.basis, state.x, state.multipliers, None, gauge.units, -1.0)
    arrived = (state.status == Status.SOLVED) & ~optimum.doubtful & (optimum.error <= tol)
    result = cond(
        arrived & bounded,
        lambda: result_of(
            optimum, state.basis, None, gauge.units, jnp.int32(Status.SOLVED), state.steps
        ),
        lambda: _failure(problem, state, ray, arrived, gauge.units),
    )
    duals = gather(
        jnp.where(arrived, optimum.multipliers, state.multipliers), state.basis.constraint
    )
    return result, Factors(result.basis, result.x, duals, gauge.units, usable)


def _release_lost_limits(problem: Stacked, basis: Basis, gauge: Gauge) -> tuple[Basis, Index]:
    def lost(basis: Basis) -> Array:
        return jnp.isinf(problem.limits(basis.side))

    def release(basis: Basis) -> Basis:
        return free_slot(problem.Q, basis, take(basis.slot, first(lost(basis))), gauge)

    count = jnp.sum(lost(basis), dtype=jnp.int32)
    return while_loop(lambda basis: jnp.any(lost(basis)), release, basis), count


def _hold_pinned(problem: Stacked, basis: Basis, gauge: Gauge) -> Basis:
    """Hold every pinned constraint that the others do not imply, even if it is met already."""

    def next_after(k: Index, basis: Basis) -> Index:
        waiting = problem.pinned & (basis.side == 0) & (indices(problem.k) > k)
        return jnp.min(jnp.where(waiting, indices(problem.k), problem.k))

    def hold_next(carry: tuple[Basis, Index]) -> tuple[Basis, Index]:
        basis, k = carry
        coordinates = problem.image(basis.directions, k)
        entry = entry_of(basis, coordinates, take(gauge.norms, k), gauge.lengths(basis))
        slot, found = best_to_replace(entry, gather(~problem.pinned, basis.constraint) > 0)
        fits = entry.independent | found
        basis = cond(fits, lambda: enter(basis, entry, slot, k, 1.0), lambda: basis)
        return basis, next_after(k, basis)

    start = basis, next_after(jnp.int32(-1), basis)
    return while_loop(lambda carry: carry[1] < problem.k, hold_next, start)[0]


def _line_to(problem: Stacked, x: Array, multipliers: Array, basis: Basis) -> Line:
    """From a problem whose optimum is the given point, at t = 0, to `problem`, at t = 1."""
    values = problem.values(x)
    # A violated limit starts as far beyond x as it ends before it, so that they do not all tie.
    upper = jnp.maximum(problem.upper, 2 * values - problem.upper)
    lower = jnp.minimum(problem.lower, 2 * values - problem.lower)
    upper = jnp.where((basis.side > 0) | problem.pinned, values, upper)
    lower = jnp.where((basis.side < 0) | problem.pinned, values, lower)
    c = -(problem.Q @ x + problem.combine(multipliers))
    return Line(
        problem._replace(c=c, lower=lower, upper=upper),
        problem.c - c,
        jnp.where(jnp.isfinite(lower), problem.lower - lower, 0),
        jnp.where(jnp.isfinite(upper), problem.upper - upper, 0),
    )


def _is_valid(problem: Stacked, line: Line) -> Flag:
    """A NaN or an infinity in a matrix shows in the line's cost."""
    limits_valid = (problem.lower < jnp.inf) & (problem.upper > -jnp.inf)
    return jnp.all(limits_valid) & jnp.all(jnp.isfinite(line.dc))


def _follow(
    line: Line, gauge: Gauge, state: HomotopyState, budget: int
) -> tuple[HomotopyState, Array, Array]:
    """Move to t = 1. Also returns the cost there and, if one turned up, an unbounded ray.

    A ray proves nothing unless the problem is feasible, so the cost stops and the limits go on.
    """

    def advance(
        carry: tuple[HomotopyState, Array, Array, Array],
    ) -> tuple[HomotopyState, Array, Array, Array]:
        state, c, dc, ray = carry
        moving = line._replace(origin=line.origin._replace(c=c), dc=dc)
        state, heading, _ = step(moving, gauge, state, jnp.ones_like(state.t))
        escaped = state.status == Status.UNBOUNDED
        return (
            state._replace(status=jnp.where(escaped, RUNNING, state.status)),
            jnp.where(escaped, c + state.t * dc, c),
            jnp.where(escaped, 0, dc),
            jnp.where(escaped, heading.dx, ray),
        )

    state, c, dc, ray = while_loop(
        lambda carry: (carry[0].status == RUNNING) & (carry[0].steps <= budget),
        advance,
        (state, line.origin.c, line.dc, jnp.zeros_like(state.x)),
    )
    return state, c + dc, ray


def _failure(
    problem: Stacked, state: HomotopyState, ray: Array, feasible: Flag, units: Array
) -> Result:
    farkas, infeasible = proof_of_infeasibility(problem, state)
    crossed = jnp.any(problem.lower - problem.upper > noise(ray.dtype) * jnp.abs(problem.upper))
    ray, unbounded = check_ray(problem, refine_ray(problem, state.basis, ray, units))
    status = status_of(
        ((state.status == Status.INFEASIBLE) & (infeasible | crossed), Status.INFEASIBLE),
        (feasible & unbounded, Status.UNBOUNDED),
        (True, Status.INACCURATE),
    )
    zero = jnp.zeros_like(farkas)
    measured = check_optimum(problem, state.x, zero, zero)
    return result_of(measured, state.basis, None, units, status, state.steps)._replace(
        farkas=jnp.where((status == Status.INFEASIBLE) & infeasible, farkas, 0),
        ray=jnp.where(status == Status.UNBOUNDED, ray, 0),
    )
