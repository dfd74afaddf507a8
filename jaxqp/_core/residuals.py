"""The residuals of the optimality conditions at a point, and the correction that they ask for."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool

from .._backend.control import cond, repeat, select
from .._backend.precise import Doubled
from .._backend.vectors import Flag, Index, Scalar, largest, some
from .._model.stacked import Saturated, Stacked
from .._model.structure import Vector
from .._tolerances import clearly_nonzero, epsilon
from .structure import Factor, PerConstraint


class Residual(NamedTuple):
    """A point, its residuals, and the sizes of their terms before any cancel."""

    x: Vector
    multipliers: Doubled  # an offset in c may take all the digits of one float
    dual: Vector
    values: Doubled
    of_Q: Vector  # `|Q| |x|`
    of_multipliers: Vector
    row_terms: PerConstraint
    extent: Scalar | float = 0.0  # of x, in the scaling of a face

    def beyond(self, limits: PerConstraint) -> PerConstraint:
        return (self.values.high - limits) + self.values.low


class Step(NamedTuple):
    """A Newton step to the minimum on a face."""

    dx: Vector
    du: PerConstraint
    drift: Vector  # downhill, where only the regularisation stops x. It is no part of dx


def residual_at(
    problem: Stacked,
    x: Vector,
    multipliers: Doubled,
    saturated: Saturated = None,
    closed: Bool[Array, " k"] | None = None,
    moved: PerConstraint | float = 0.0,
    precisely: Flag | bool = False,
) -> Residual:
    """With the limits `moved`. A bound that is `closed` takes up its variable's whole residual.

    The multipliers of saturated constraints follow from x.
    """
    m, u, closed = problem.m, multipliers, closed if problem.bounded else None
    if closed is not None:
        counts = ~closed | (jnp.arange(problem.k) < m)
        u = u.map(lambda part: part * counts)
    row_terms = problem.sizes(jnp.abs(x))

    def priced(values: Doubled) -> Doubled:
        if saturated is None:
            return u
        prices = problem.capped(saturated)
        if problem.stiffness is not None:
            excess = (values.high - problem.limits(saturated)) + values.low
            prices += jnp.where(saturated != 0, problem.stiffness * excess, 0)
        return select(saturated != 0, Doubled.of(prices), u)

    def plain() -> tuple[Doubled, Doubled, Vector]:
        values = Doubled.of(problem.values(x) - moved)
        u = priced(values)
        return values, u, problem.gradient(x) + problem.combine(u.high)

    def precise() -> tuple[Doubled, Doubled, Vector]:
        values = problem.precise_values(x).plus(-jnp.asarray(moved, x.dtype))
        u = priced(values)
        summed = problem.precise_combine(u.high).plus(problem.objective.precise_gradient(x))
        dual = summed.plus(problem.combine(u.low)).high
        # At the origin x has no size by which to judge a step, so the residual has to vanish.
        least = jnp.where(some(x != 0), 0, epsilon(x.dtype) ** 3 * largest(problem.c))
        is_rounding = jnp.abs(dual) <= 8 * epsilon(x.dtype) * problem.combined_sizes(u.low) + least
        return values, u, jnp.where(is_rounding, 0, dual)

    if isinstance(precisely, bool):
        values, u, dual = precise() if precisely else plain()
    else:
        values, u, dual = cond(precisely, precise, plain)
    sizes = jnp.abs(u.high)
    if problem.stiffness is not None:  # it magnifies the rounding of x
        sizes += jnp.where(saturated != 0, problem.stiffness * row_terms, 0)
    if closed is not None:
        u = u._replace(high=u.high - jnp.pad(jnp.where(closed[m:], dual, 0), (m, 0)))
        dual = jnp.where(closed[m:], 0, dual)
    of_Q = problem.objective.magnitudes().times(jnp.abs(x))
    return Residual(x, u, dual, values, of_Q, problem.combined_sizes(sizes), row_terms)


def newton_step(factor: Factor, rhs: Vector, shift: PerConstraint, splits: Flag | bool) -> Step:
    """A regularised solve magnifies what lies along the null space of the system.

    If it `splits`, a second solve finds that part, which then leaves the step.
    """
    if splits is False:
        return Step(*factor.solve(rhs, shift), jnp.zeros_like(rhs))

    # Without a compliance, the multipliers have no such part, and only lack the proximal term's.
    sign = -1 if factor.regularised[1] else 1

    def solve(turn: Index, step: Step) -> Step:
        dx, du = factor.solve(*select(turn == 0, (rhs, shift), factor.regularisation(*step[:2])))
        return select(
            turn == 0, Step(dx, du, step.drift), Step(step.dx - dx, step.du + sign * du, dx)
        )

    zeros = jnp.zeros_like(rhs)
    return repeat(1 + jnp.int32(splits), solve, Step(zeros, jnp.zeros_like(shift), zeros))


def cancels(value: Vector, correction: Vector) -> Bool[Array, " n"]:
    """Where their sum should be zero. If something is left, the next correction finds it."""
    return jnp.abs(value + correction) < clearly_nonzero(value.dtype) * jnp.abs(value)
