"""Iterative refinement on a face: of an optimum, of a feasible point, or of a certificate."""

import enum
from typing import NamedTuple

import jax.numpy as jnp

from .._backend.control import cond, select, update_if, while_loop
from .._backend.loops import invariant
from .._backend.precise import Doubled
from .._backend.vectors import (
    Flag,
    Index,
    Scalar,
    indices,
    irregular,
    larger,
    largest,
    smaller,
    some,
)
from .._model.stacked import Stacked
from .._model.structure import Vector
from .._tolerances import epsilon, forgiven, noise
from .certificates import is_open, is_recession, usable
from .residuals import Residual, Step, cancels, newton_step, residual_at
from .standard import Standard
from .structure import Face, PerConstraint
from .verdict import Verdict, is_free, judge, pressure

MAX_PASSES = 16
PLAIN_PASSES = 2  # precise residuals cost ten times as much, and most problems need none
IDLE_PASSES = 3  # without a gain. In the last, what is only rounding is taken for zero


class Goal(enum.IntEnum):
    OPTIMUM = 0
    FEASIBILITY = 1
    RAY = 2  # this and the next are for `problem.scaled(0)`
    FARKAS = 3


class Effort(NamedTuple):
    """What a refinement may spend, and on what."""

    goal: Index | Goal = Goal.OPTIMUM
    plain_passes: Index | int | None = None
    max_passes: Index | int = MAX_PASSES
    may_be_precise: bool = True


class Pass(NamedTuple):
    goal: Index | Goal = Goal.OPTIMUM
    precisely: Flag | bool = False
    rounding: Scalar | float = 1.0  # the sign of what is added to a plain residual
    splits: Flag | bool = False  # as in `newton_step`


class Refined(NamedTuple):
    point: Residual
    step: Step
    verdict: Verdict
    passes: Flag  # it has met its goal
    is_done: Flag  # and there is little left to gain
    number: Index
    idle: Index


def refine(
    problem: Stacked,
    face: Face,
    x: Vector,
    multipliers: Doubled,
    standard: Standard,
    effort: Effort,
    moved: PerConstraint | float = 0.0,
) -> Refined:
    """Correct a point until it meets its goal, or no longer gains. The last one is returned."""
    goal = effort.goal

    def next_pass(last: Refined) -> Refined:
        precisely = effort.may_be_precise and (
            effort.plain_passes is None or last.number >= effort.plain_passes
        )
        x, u = update_if(
            last.number > 0,
            lambda _: _corrected(problem, face, last, standard, goal),
            last.point[:2],
        )
        of_x, of_multipliers = face.factor.regularised
        rounding = jnp.where(precisely, 0, 1 - 2 * (last.number % 2)).astype(x.dtype)
        how = Pass(goal, precisely, rounding, of_x | (of_multipliers & precisely))
        point, step = measured(problem, face, x, u, standard, how, moved)
        verdict = judge(problem, face, point, step, standard, precisely)
        passes = cond(
            goal == Goal.OPTIMUM,
            lambda: verdict.is_optimal,
            lambda: jnp.where(
                goal == Goal.FEASIBILITY,
                verdict.converged & verdict.feasible,
                jnp.where(
                    goal == Goal.RAY,
                    is_recession(problem, point, face.saturated),
                    ~some(is_open(point)),
                ),
            ),
        )
        gains, is_rough = update_if(
            precisely,
            lambda _: (_gains(face, last.step, step), _is_rough(face, point, step, goal)),
            (jnp.array(False),) * 2,
        )
        is_stuck = verdict.converged & verdict.balanced & ~passes & (goal != Goal.FARKAS)
        idle = last.idle + (precisely & (last.number > 0) & (~gains | is_stuck))
        is_done = passes & ~(is_rough & (idle < IDLE_PASSES - 1))
        return Refined(point, step, verdict, passes, is_done, last.number + 1, idle)

    def goes_on(last: Refined) -> Flag:
        return ~last.is_done & (last.idle < IDLE_PASSES) & (last.number < effort.max_passes)

    return while_loop(goes_on, next_pass, unrefined(x, multipliers))


def measured(
    problem: Stacked,
    face: Face,
    x: Vector,
    multipliers: Doubled,
    standard: Standard,
    how: Pass,
    moved: PerConstraint | float = 0.0,
) -> tuple[Residual, Step]:
    """A plain residual is only known to its rounding. The step shows what that does to x."""
    (x, extent), goal, working = _on_face(problem, face, x, standard), how.goal, face.side != 0
    closed, free = working & (goal == Goal.OPTIMUM), is_free(problem, face)
    point = residual_at(problem, x, multipliers, face.saturated, closed, moved, how.precisely)

    def rounding(terms: Vector) -> Vector:
        return how.rounding * epsilon(x.dtype) * terms * irregular(terms)

    dual = point.dual + rounding((jnp.abs(problem.c) + point.of_Q + point.of_multipliers) * free)
    dual = jnp.where(goal == Goal.FEASIBILITY, 0, dual)
    of_rows = jnp.where(indices(problem.k) < problem.m, point.row_terms, 0)  # a bound has none
    shift = jnp.where(working, point.beyond(problem.limits(face.side)) + rounding(of_rows), 0)
    dual, shift = invariant((dual, shift))
    dx, du, drift = newton_step(face.factor, -dual, -shift, how.splits)
    dx = jnp.where(goal == Goal.FARKAS, 0, dx) * free
    du = jnp.where(working & ((goal == Goal.OPTIMUM) | (goal == Goal.FARKAS)), du, 0)
    return point._replace(dual=dual, extent=extent), Step(dx, du, drift * free)


def unrefined(x: Vector, multipliers: Doubled) -> Refined:
    zeros, nowhere, no = jnp.zeros_like(x), jnp.zeros_like(multipliers.high), jnp.array(False)
    point = Residual(x, multipliers, zeros, Doubled.of(nowhere), zeros, zeros, nowhere, zeros[0])
    verdict = Verdict.blank(nowhere)
    return Refined(point, Step(zeros, nowhere, zeros), verdict, no, no, jnp.int32(0), jnp.int32(0))


def _corrected(
    problem: Stacked, face: Face, last: Refined, standard: Standard, goal: Index | Goal
) -> tuple[Vector, Doubled]:
    """A zero comes out as rounding, which fails any test on its own terms."""
    (x, u, *_), (dx, du, _) = last.point, last.step
    share = jnp.where(goal >= Goal.RAY, 16 * forgiven(x.dtype), 4 * standard.of_rows)
    share = jnp.where(last.idle >= IDLE_PASSES - 1, share, standard.floor)
    of_x, of_u = (
        noise(x.dtype) * largest(dx / face.scaling),
        noise(x.dtype) * largest(du * face.norms),
    )
    x = jnp.where(cancels(x, dx) | (jnp.abs(x + dx) < of_x * face.scaling), 0, x + dx)
    x = jnp.where(jnp.abs(x) <= share * largest(x / face.scaling) * face.scaling, 0, x)
    is_zero = cancels(u.high, du)
    u = select(cancels(u.low, du), Doubled.of(u.high), u.plus(du))
    is_zero |= jnp.abs(u.high) * face.norms < larger(
        share * pressure(problem, face, last.point), of_u
    )
    is_zero |= (goal == Goal.FARKAS) & (usable(problem, u.high) == 0)
    return x, u.map(lambda part: jnp.where(is_zero, 0, part))


def _on_face(problem: Stacked, face: Face, x: Vector, standard: Standard) -> tuple[Vector, Scalar]:
    """Working bounds hold exactly, and so do those that x misses by its rounding."""
    extent = largest(x / face.scaling)
    x = jnp.where(jnp.abs(x) <= standard.floor * extent * face.scaling, 0, x)
    if problem.bounded:
        lower, upper = problem.piece(face.saturated).bounds
        within = smaller(larger(x, lower), upper)
        x = jnp.where(jnp.abs(x - within) <= standard.of_rows * extent * face.scaling, within, x)
        x = jnp.where(is_free(problem, face), x, problem.limits(face.side)[problem.m :])
    return x, extent


def _is_rough(face: Face, point: Residual, step: Step, goal: Index | Goal) -> Flag:
    """A proof is taken to doubled precision, since what it leaves counts against its gap."""
    share = noise(point.x.dtype)
    of_x = largest(step.dx / face.scaling) > share * point.extent
    of_proof = some(jnp.abs(point.dual) > share**1.5 * point.of_multipliers)
    return jnp.where(goal == Goal.FARKAS, of_proof, of_x & (goal == Goal.OPTIMUM))


def _gains(face: Face, before: Step, step: Step) -> Flag:
    """Whether the correction of x, or that of the multipliers, has halved."""
    of_x = 2 * largest(step.dx / face.scaling) < largest(before.dx / face.scaling)
    return of_x | (2 * largest(step.du * face.norms) < largest(before.du * face.norms))
