"""From the factors of an old optimum to the checked optimum of an edited problem.

The old point is the exact optimum of some problem with the new matrices and penalties: the one
whose cost balances its multipliers and whose limits fit it. The optimum is followed from there to
the new cost and limits. That first problem absorbs the point's rounding, so none passes from edit
to edit.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._backend.control import update_if, while_loop
from .._backend.precise import Doubled
from .._backend.vectors import Flag, Index, first, gather, indices, take
from .._core.refinement import MAX_PASSES, PLAIN_PASSES, Effort, Goal, refine
from .._core.result import Result
from .._core.screen import screen
from .._core.standard import Standard
from .._homotopy.claims import face_of, proved_infeasible, proved_unbounded, result_at
from .._homotopy.line import HomotopyState, Line, by_limit
from .._homotopy.step import initial_state, step
from .._homotopy.updates import Scales, best_to_replace, enter, entry_of, free_slot, is_sound
from .._linalg.basis import Basis
from .._methods.base import Method, step_budget, tol_of, usual_budget
from .._model.solution import RUNNING, Status, status_of
from .._model.stacked import Saturated, Stacked
from .._tolerances import forgiven, is_widened, noise

BUDGET_SHARE = 4  # an edit that cycles leaves the rest of the steps for a fresh solve


class Workspace(NamedTuple):
    """What one edit hands to the next."""

    basis: Basis
    x: Float[Array, " n"]
    duals: Float[Array, " n"]  # per slot
    saturated: Float[Array, " k"]  # zeros without soft rows, so that any edit may bring the first
    scaling: Float[Array, " n"]
    usable: Flag  # false if a failure left no basis


def workspace_of(result: Result, usable: Flag) -> Workspace:
    duals = gather(result.multipliers, result.face.constraint)
    saturated = jnp.zeros_like(result.multipliers) if result.saturated is None else result.saturated
    return Workspace(result.face, result.x, duals, saturated, result.scaling, usable)


def reoptimise(given: Stacked, workspace: Workspace, method: Method) -> tuple[Result, Flag]:
    """A result that passed its check, or else INACCURATE; and whether its basis is usable.

    The workspace must fit the matrices. A failure keeps its multipliers, for the next edit.
    """
    problem, fault, farkas = screen(given)
    scales = Scales.of(problem, workspace.scaling)
    usable = workspace.usable & (fault != Status.INVALID_INPUT)
    line, state = _start(problem, workspace, scales)
    state = state._replace(status=jnp.where(usable, fault, Status.INACCURATE))
    budget = min(step_budget(method, problem), usual_budget(problem) // BUDGET_SHARE)
    state, cost, ray = _follow(line, scales, state, budget)

    bounded, (side, saturated) = ~jnp.any(ray != 0), state.working_set()
    state = state._replace(basis=state.basis._replace(side=side))
    reached = problem.with_cost(c=jnp.where(bounded, problem.c, cost))
    optimum, arrived, feasible = _refined(
        reached, state, saturated, scales, tol_of(method, problem)
    )
    arrived = jnp.where(bounded, arrived, feasible)

    def diagnose(_: object) -> tuple[Index, Array, Array]:
        return _diagnosis(problem, state, ray, arrived, scales.scaling)

    status = status_of((fault != RUNNING, fault), (True, Status.SOLVED))
    fails = (fault == RUNNING) & ~(arrived & bounded)
    status, farkas, ray = update_if(fails, diagnose, (status, farkas, ray))
    return optimum._replace(
        status=status,
        x=jnp.where(arrived, optimum.x, state.x),
        multipliers=jnp.where(arrived, optimum.multipliers, state.multipliers),
        farkas=farkas,
        ray=ray,
    ), usable


def _start(problem: Stacked, workspace: Workspace, scales: Scales) -> tuple[Line, HomotopyState]:
    """As much of the old working set and of its multipliers as the new problem allows."""
    basis, dropped = _drop_lost_limits(problem, workspace.basis, scales)
    basis = _add_equalities(problem, basis, scales)
    multipliers = gather(workspace.duals, workspace.basis.slot)
    signed = (basis.side * multipliers > 0) | (problem.is_equality & (basis.side != 0))
    multipliers, saturated = jnp.where(signed, multipliers, 0), None
    if problem.caps is not None:
        stays = problem.soft & jnp.isfinite(problem.limits(workspace.saturated))
        saturated = jnp.where(stays, workspace.saturated, 0)
        multipliers = jnp.clip(multipliers, -problem.caps, problem.caps) + problem.capped(saturated)
    # Implied equalities may miss by the rounding of their data, and are left to the verdict.
    far = jnp.where(is_widened(multipliers.dtype) & _implied(problem, basis.side), jnp.inf, 0)
    posed = problem._replace(lower=problem.lower - far, upper=problem.upper + far)
    line = _line_to(posed, workspace.x, multipliers, basis.side, saturated)
    zero, limits = jnp.zeros_like(scales.stiffness), by_limit(basis, saturated)
    state = initial_state(zero, problem, workspace.x, multipliers, *limits, scales)
    return line, state._replace(steps=dropped)


def _implied(problem: Stacked, side: Float[Array, " k"]) -> Bool[Array, " k"]:
    return problem.is_equality & (side == 0)


def _drop_lost_limits(problem: Stacked, basis: Basis, scales: Scales) -> tuple[Basis, Index]:
    def lost(basis: Basis) -> Bool[Array, " k"]:
        return jnp.isinf(problem.limits(basis.side))

    def drop(basis: Basis) -> Basis:
        return free_slot(problem, basis, take(basis.slot, first(lost(basis))), scales)

    count = jnp.sum(lost(basis), dtype=jnp.int32)
    return while_loop(lambda basis: jnp.any(lost(basis)), drop, basis), count


def _add_equalities(problem: Stacked, basis: Basis, scales: Scales) -> Basis:
    """Add every equality that the others do not imply, even if it is met already."""

    def next_after(k: Index, basis: Basis) -> Index:
        waiting = problem.is_equality & (basis.side == 0) & (indices(problem.k) > k)
        return jnp.min(jnp.where(waiting, indices(problem.k), problem.k))

    def add_next(carry: tuple[Basis, Index]) -> tuple[Basis, Index]:
        basis, k = carry
        coordinates = problem.image(basis.directions, k)
        entry = entry_of(basis, coordinates, take(scales.norms, k), scales.lengths(basis))
        slot, found = best_to_replace(entry, gather(~problem.is_equality, basis.constraint) > 0)
        basis = update_if(entry.independent | found, lambda b: enter(b, entry, slot, k, 1.0), basis)
        return basis, next_after(k, basis)

    start = basis, next_after(jnp.int32(-1), basis)
    return while_loop(lambda carry: carry[1] < problem.k, add_next, start)[0]


def _line_to(
    problem: Stacked,
    x: Float[Array, " n"],
    multipliers: Float[Array, " k"],
    side: Float[Array, " k"],
    saturated: Saturated,
) -> Line:
    """From a problem whose optimum is the given point, at t = 0, to `problem`, at t = 1."""
    values = problem.values(x)
    # A limit on the wrong side of x starts at its mirror image, so that they do not all tie.
    upper = jnp.maximum(problem.upper, 2 * values - problem.upper)
    lower = jnp.minimum(problem.lower, 2 * values - problem.lower)
    upper = jnp.where((side > 0) | problem.is_equality, values, upper)
    lower = jnp.where((side < 0) | problem.is_equality, values, lower)
    if saturated is not None:
        above = jnp.minimum(problem.upper, 2 * values - problem.upper)
        below = jnp.maximum(problem.lower, 2 * values - problem.lower)
        upper, lower = (
            jnp.where(saturated > 0, above, upper),
            jnp.where(saturated < 0, below, lower),
        )
    c = -(problem.Q @ x + problem.combine(multipliers))
    return Line(
        problem.with_cost(c=c)._replace(lower=lower, upper=upper),
        problem.c - c,
        jnp.where(jnp.isfinite(lower), problem.lower - lower, 0),
        jnp.where(jnp.isfinite(upper), problem.upper - upper, 0),
    )


class _Progress(NamedTuple):
    state: HomotopyState
    c: Float[Array, " n"]  # this and the next as in the line, until a ray stops the cost
    dc: Float[Array, " n"]
    ray: Float[Array, " n"]


def _follow(
    line: Line, scales: Scales, state: HomotopyState, budget: int
) -> tuple[HomotopyState, Float[Array, " n"], Float[Array, " n"]]:
    """Move to t = 1. Also returns the cost there and, if one turned up, an unbounded ray.

    A ray proves nothing unless the problem is feasible, so the cost stops and the limits go on.
    """
    end = jnp.ones_like(state.t)

    def advance(progress: _Progress) -> _Progress:
        state, c, dc, ray = progress
        moving = line._replace(origin=line.origin.with_cost(c=c), dc=dc)
        state, tangent, _ = step(moving, scales, state, end)
        escaped = state.status == Status.UNBOUNDED
        return _Progress(
            state._replace(status=jnp.where(escaped, RUNNING, state.status)),
            jnp.where(escaped, c + state.t * dc, c),
            jnp.where(escaped, 0, dc),
            jnp.where(escaped, tangent.dx, ray),
        )

    state, c, dc, ray = while_loop(
        lambda progress: (progress.state.status == RUNNING) & (progress.state.steps <= budget),
        advance,
        _Progress(state, line.origin.c, line.dc, jnp.zeros_like(state.x)),
    )
    return state, c + dc, ray


def _refined(
    problem: Stacked, state: HomotopyState, saturated: Saturated, scales: Scales, tol: float
) -> tuple[Result, Flag, Flag]:
    """The minimum on the last face; whether it passes the verdict; and whether it is feasible."""
    dtype, scaling, finished = state.x.dtype, scales.scaling, state.status == Status.SOLVED
    # Refinement does not reach the rounding that x has gathered along flat directions.
    x = jnp.where(jnp.abs(state.x) <= noise(dtype) * state.extent * scaling, 0, state.x)
    face, standard = face_of(problem, state.basis, saturated, scaling), Standard.of(tol, x)
    effort = Effort(Goal.OPTIMUM, PLAIN_PASSES, jnp.where(finished, MAX_PASSES, 0))
    # An equality that the others imply has no answer if it misses by the rounding of its data.
    most = jnp.minimum(forgiven(dtype) * problem.sizes(jnp.abs(x)), tol * jnp.abs(problem.upper))
    miss = jnp.clip(problem.values(x) - problem.upper, -most, most)
    moved = jnp.where(_implied(problem, face.side), miss, 0)
    refined = refine(problem, face, x, Doubled.of(state.multipliers), standard, effort, moved)
    result = result_at(problem, face, refined.point, state.status, state.steps)
    is_sure = refined.verdict.near & is_sound(problem, state.basis, scales)
    return result, refined.passes & is_sure, refined.verdict.feasible & is_sure


def _diagnosis(
    problem: Stacked,
    state: HomotopyState,
    ray: Float[Array, " n"],
    feasible: Flag,
    scaling: Float[Array, " n"],
) -> tuple[Index, Float[Array, " k"], Float[Array, " n"]]:
    """The status of an edit that found no optimum, and its certificates."""
    farkas, infeasible = proved_infeasible(problem, state.basis, scaling, state.farkas, state.x)
    ray, unbounded = proved_unbounded(problem, state.basis, scaling, ray)
    infeasible, unbounded = infeasible & (state.status == Status.INFEASIBLE), unbounded & feasible
    status = status_of(
        (infeasible, Status.INFEASIBLE), (unbounded, Status.UNBOUNDED), (True, Status.INACCURATE)
    )
    return status, jnp.where(infeasible, farkas, 0), jnp.where(unbounded, ray, 0)
