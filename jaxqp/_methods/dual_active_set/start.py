"""Where the dual active set starts: a minimum whose multipliers are all within their range."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._backend.control import cond, update_if, while_loop
from ..._backend.vectors import (
    Flag,
    Index,
    Scalar,
    at_argmax,
    gather,
    inner,
    largest,
    near_argmax,
    put,
    take,
)
from ..._linalg.basis import Basis, Hessian, drop, project
from ..._model.stacked import Saturated, Stacked
from ..._tolerances import negligible
from ..base import Factors, Start
from .stiff_rows import at_its_limit, excess_of, with_curvatures


class Point(NamedTuple):
    x: Float[Array, " n"]
    basis: Basis
    saturated: Saturated
    duals: Float[Array, " n"]  # per slot
    steps: Index


def hessian_of(problem: Stacked, factors: Factors, saturated: Saturated) -> Hessian:
    """The product with the matrix that the basis factors."""
    times, weights = problem.piece(saturated).objective.times, factors.weights
    return times if weights is None else lambda v: times(v) + weights * v


def dual_feasible_point(problem: Stacked, start: Start) -> Point:
    """From the minimum on the guessed working set, drop what is out of range, worst first."""
    assert start.factors is not None
    if problem.stiffness is not None and start.warm is not False:
        return _with_stiff_rows(problem, start)
    point = _minimum(problem, start, start.factors.basis, start.saturated)
    return update_if(start.warm, lambda point: _within_range(problem, start, point), point)


def _with_stiff_rows(problem: Stacked, start: Start) -> Point:
    """Also take back each row that was guessed to be beyond its limit, and is not."""
    factors = start.factors
    assert factors is not None

    def settle(carry: tuple[Point, Flag]) -> tuple[Point, Flag]:
        last = carry[0]
        point = _minimum(problem, start, last.basis, last.saturated)._replace(steps=last.steps)
        point = _within_range(problem, start, point)
        row, depth = at_argmax(-excess_of(problem, point.x, point.saturated))

        def take_back(point: Point) -> Point:
            assert point.saturated is not None
            basis, saturated = at_its_limit(problem, factors, point.basis, point.saturated, row)
            return point._replace(basis=basis, saturated=saturated, steps=point.steps + 1)

        goes_on = (depth > 0) & (point.steps < start.max_steps)
        return update_if(goes_on, take_back, point), goes_on

    basis = with_curvatures(problem, factors.basis, start.saturated)
    first = Point(start.x, basis, start.saturated, start.x, jnp.int32(0))
    return while_loop(lambda carry: carry[1], settle, (first, jnp.array(True)))[0]


def _within_range(problem: Stacked, start: Start, point: Point) -> Point:
    factors = start.factors
    assert factors is not None
    sizes = point.duals * gather(factors.norms, point.basis.constraint)
    rounding = negligible(sizes.dtype) * largest(sizes)

    def worst(point: Point) -> tuple[Index, Scalar]:
        signs = dual_signs(problem, point.basis, factors.norms)
        errors = jnp.abs(signs * (point.duals - _nearest_allowed(problem, point)))
        slot = near_argmax(errors)
        return slot, take(errors, slot)

    def drop_worst(carry: tuple[Point, Index, Scalar]) -> tuple[Point, Index, Scalar]:
        point, slot, _ = carry
        x, basis, saturated, duals, steps = point
        excess = take(duals - _nearest_allowed(problem, point), slot)
        if saturated is not None:
            # By the side and not by the sign of its cap, which may be zero.
            row = take(basis.constraint, slot)
            side = take(basis.side, row)
            saturated = put(saturated, row, jnp.where(side * excess > 0, side, 0))
        update = drop(hessian_of(problem, factors, saturated), basis, slot)
        _, unit_move, freed, _, shares = update.directions
        inverse_curvature = inner(unit_move, unit_move) / inner(freed, freed)
        x, duals = x + excess * inverse_curvature * freed, duals - excess * shares
        point = Point(x, update.applied_to(basis), saturated, duals, steps + 1)
        return point, *worst(point)

    return while_loop(
        lambda carry: (carry[2] > rounding) & (carry[0].steps < start.max_steps),
        drop_worst,
        (point, *worst(point)),
    )[0]


def dual_signs(problem: Stacked, basis: Basis, norms: Float[Array, " k"]) -> Float[Array, " n"]:
    """Per slot: the sign of its multiplier times its norm, or zero if it cannot leave."""
    return gather(jnp.where(problem.is_equality, 0, basis.side * norms), basis.constraint)


def _minimum(problem: Stacked, start: Start, basis: Basis, saturated: Saturated) -> Point:
    """Go to the limits of the working set, then down the curved slots, which keeps the duals."""
    assert start.factors is not None
    weights = start.factors.weights

    def with_proximal_term(
        x: Float[Array, " n"], gradient: Float[Array, " n"]
    ) -> Float[Array, " n"]:
        return gradient if weights is None else gradient + weights * (x - start.x)

    def gradient_at(x: Float[Array, " n"]) -> Float[Array, " n"]:
        gradient = with_proximal_term(x, problem.gradient(x))
        if saturated is None or start.warm is False:
            return gradient
        return gradient + problem.combine(problem.penalty_multipliers(x, saturated))

    def at_origin() -> tuple[Float[Array, " n"], Float[Array, " n"]]:
        origin = jnp.zeros_like(problem.c)
        return origin, with_proximal_term(origin, problem.c)

    def on_limits() -> tuple[Float[Array, " n"], Float[Array, " n"]]:
        x = gather(problem.limits(basis.side), basis.constraint) @ basis.directions
        return x, gradient_at(x)

    x, gradient = cond(start.has_working_set, on_limits, at_origin)
    duals, move, _ = project(basis, basis.directions @ -gradient)
    return Point(x + move, basis, saturated, duals, jnp.int32(0))


def _nearest_allowed(problem: Stacked, point: Point) -> Float[Array, " n"]:
    side = gather(point.basis.side, point.basis.constraint)
    size = jnp.maximum(side * point.duals, 0)
    if problem.caps is not None:
        size = jnp.minimum(size, gather(problem.caps, point.basis.constraint))
    return side * size
