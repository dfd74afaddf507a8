"""A round for a control problem: Newton's method on the augmented Lagrangian of its limits.

The dynamics hold exactly. Each limit has a slight compliance, so its multiplier is a piecewise
linear function of its value: zero within the limits, steep beyond them, and flatter again from its
cap on.
"""

from typing import TYPE_CHECKING, Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._backend.control import select
from .._backend.matrices import joined
from .._backend.vectors import (
    Flag,
    Index,
    Scalar,
    every,
    indices,
    larger,
    largest,
    smaller,
    some,
    total,
)
from .._core.structure import PerConstraint, Round
from .._methods.base import Outcome, Start
from .._methods.proximal_newton.line_search import LineProfile, Ramps
from .._model.stacked import Stacked
from .._model.structure import Vector
from .._tolerances import half_precision, noise, proximal_weight
from .factor import PerLimit, StageLimits, sharpness_of
from .riccati import Riccati, refactored, solve_stages

if TYPE_CHECKING:
    from .structure import Control

SHARP_DIGITS = 8


class Centre(NamedTuple):
    """The point about which the proximal terms are taken, and the factor that was last used."""

    x: Vector
    multipliers: PerConstraint
    riccati: Riccati


class Stretch(NamedTuple):
    side: PerLimit  # of the limit that is reached
    saturated: PerLimit | None  # of the one that is passed

    def equals(self, other: "Stretch") -> Flag:
        same = self.side == other.side
        return every(same if self.saturated is None else same & (self.saturated == other.saturated))


class Springs(NamedTuple):
    """The limits, each moved inwards by what its last multiplier would stretch it."""

    lower: PerLimit
    upper: PerLimit
    steep: PerLimit  # the inverse of the compliance
    caps: PerLimit | None
    beyond: PerLimit | None  # the slope from the cap on
    is_equality: Array

    def piece(self, values: PerLimit) -> Stretch:
        """A value at its limit counts as beyond it, or it could block every step unseen."""
        above, below, one = values - self.upper, self.lower - values, jnp.ones_like(values)
        side = jnp.where(below >= 0, -one, jnp.where((above >= 0) | self.is_equality, one, 0))
        if self.caps is None:
            return Stretch(side, None)
        return Stretch(side, jnp.where(larger(above, below) * self.steep > self.caps, side, 0))

    def piece_of(self, multipliers: PerLimit) -> Stretch:
        side = jnp.where(self.is_equality, 1, jnp.sign(multipliers))
        if self.caps is None:
            return Stretch(side, None)
        return Stretch(side, jnp.where(jnp.abs(multipliers) >= self.caps, side, 0))

    def on(self, values: PerLimit, piece: Stretch) -> tuple[PerLimit, PerLimit]:
        """The multipliers on a piece, and how fast they follow their values."""
        side, saturated = piece
        excess = jnp.where(side > 0, values - self.upper, values - self.lower)
        weights = jnp.where(side != 0, self.steep, 0)
        multipliers = jnp.where(side != 0, self.steep * excess, 0)
        if saturated is None or self.caps is None or self.beyond is None:
            return multipliers, weights
        capped = saturated * self.caps
        past = capped + self.beyond * (excess - capped / self.steep)
        return select(saturated != 0, (past, self.beyond), (multipliers, weights))

    def ramps(self, values: PerLimit, rates: PerLimit) -> tuple[Ramps, ...]:
        """An equality's two sides are one ramp, as there is no kink between them."""
        if not len(values):  # the line search needs a ramp, and this one has no width
            return (Ramps(*jnp.zeros((3, 1), values.dtype)),)
        width = jnp.inf if self.caps is None else self.caps / self.steep
        top, bottom = self.upper + width, self.lower - width
        upper, lower = (jnp.where(self.is_equality, -jnp.inf, v) for v in (self.upper, self.lower))
        top, bottom = (
            jnp.where(upper < jnp.inf, top, jnp.inf),
            jnp.where(lower > -jnp.inf, bottom, -jnp.inf),
        )
        spans: list[tuple[Any, ...]] = [(upper, top, self.steep), (bottom, lower, self.steep)]
        if self.beyond is not None:
            spans += [(top, jnp.inf, self.beyond), (-jnp.inf, bottom, self.beyond)]
        return tuple(Ramps.of(values, rates, *span) for span in spans)


class Trajectory(NamedTuple):
    z: Vector
    gradient: Vector  # of the objective with its proximal term
    values: PerLimit
    shift: Float[Array, " p"]  # what the dynamics lack, until the first step
    piece: Stretch
    costates: Float[Array, " p"]  # this and the rest from the last step
    riccati: Riccati
    is_minimum: Flag  # that step was a whole one within its piece, or was lost in rounding


class Direction(NamedTuple):
    dz: Vector
    of_gradient: Vector
    rates: PerLimit
    costates: Float[Array, " p"]
    riccati: Riccati


class LagrangianRound(NamedTuple):
    """A `Subproblem`."""

    control: "Control"
    problem: Stacked
    centre: Centre
    springs: Springs
    proximal: Vector
    scaling: Vector
    digits: Scalar

    @property
    def limits(self) -> StageLimits:
        return StageLimits(self.control.rows, self.problem.bounded)

    def first_point(self, start: Start) -> tuple[Trajectory, Flag]:
        """A round starts on the last one's piece, where its own stiffer springs would let go of
        every limit whose multiplier fell. That saves a third of the steps or more."""
        problem, z, p = self.problem, self.centre.x, self.control.rows.equations
        values, last = problem.values(z), self.centre.multipliers[p:]
        shift, goes_on = problem.upper[:p] - values[:p], some(last != 0)
        piece = select(goes_on, self.springs.piece_of(last), self.springs.piece(values[p:]))
        if start.warm is not False:
            saturated = None if start.saturated is None else start.saturated[p:]
            side = start.side[p:] + (0 if saturated is None else saturated)
            guess = Stretch(jnp.where(self.springs.is_equality, 1, side), saturated)
            piece = select(start.warm, guess, piece)
        is_off = largest(shift) > half_precision(z.dtype) * largest(z)
        point = z, problem.gradient(z), values[p:], shift, piece, jnp.zeros_like(shift)
        first = Trajectory(*point, self.centre.riccati, jnp.array(False))
        return first, is_off | goes_on | start.warm

    def newton_direction(self, point: Trajectory) -> tuple[Direction, LineProfile]:
        (hessians, rows, *_), limits, dtype = self.control, self.limits, point.z.dtype
        multipliers, weights = self.springs.on(point.values, point.piece)
        riccati = refactored(point.riccati, hessians, rows, *limits.split(weights, self.proximal))
        gradient = point.gradient + limits.combine(multipliers)
        dz, costates = solve_stages(riccati.table, rows, -gradient, point.shift)
        of_gradient, rates = (
            self.problem.objective.times(dz) + self.proximal * dz,
            limits.values(dz),
        )

        curvature = larger(total(dz * of_gradient), 0)
        # The gradient is mostly across the dynamics, so its product with dz would be all rounding.
        slope = -(curvature + total(weights * rates**2))
        rounding = noise(dtype) ** 2 * sharpness_of(self.digits, dtype) / 64
        slope = jnp.where(-slope > rounding * total((point.z / self.scaling) ** 2), slope, 0)
        zero, ramps = jnp.zeros((), dtype), self.springs.ramps(point.values, rates)
        line = LineProfile(slope, curvature, ramps, zero, zero + 1)
        return Direction(dz, of_gradient, rates, costates, riccati), line

    def moved(self, point: Trajectory, direction: Direction, length: Scalar) -> Trajectory:
        values, move = point.values + length * direction.rates, length * direction.dz
        piece = self.springs.piece(values)
        stays = (length == 1) & piece.equals(point.piece)
        return Trajectory(
            point.z + move,
            point.gradient + length * direction.of_gradient,
            values,
            jnp.zeros_like(point.shift),
            piece,
            direction.costates,
            direction.riccati,
            stays | ~some(jnp.abs(move) > noise(length.dtype) * jnp.abs(point.z)),
        )

    def has_arrived(self, point: Trajectory) -> Flag:
        return point.is_minimum

    def outcome(self, point: Trajectory, status: Index, steps: Index) -> Outcome:
        (side, saturated), ones = point.piece, jnp.ones_like(point.shift)
        own, _ = self.springs.on(point.values, point.piece)
        multipliers = joined(point.costates, own)
        return Outcome(
            point.z,
            joined(ones, side if saturated is None else side - saturated),
            status,
            steps,
            jnp.where(joined(ones, side) != 0, multipliers - self.centre.multipliers, 0),
            None,
            None if saturated is None else joined(0 * ones, saturated),
            point.riccati,
            multipliers,
        )


def lagrangian_round(
    control: "Control",
    problem: Stacked,
    centre: Centre,
    curvatures: Vector,
    proximal: Vector,
    digits: Scalar,
) -> LagrangianRound:
    """The limits are stiffer than the `curvatures` by `digits`. Equal ones may have to be sharp."""
    limits, p, dtype = (
        StageLimits(control.rows, problem.bounded),
        control.rows.equations,
        digits.dtype,
    )
    scaling, least = lax.rsqrt(curvatures), jnp.where(control.convex, 0, SHARP_DIGITS)
    sharpness = sharpness_of(digits, dtype)
    sharpness = jnp.where(
        problem.is_equality[p:], larger(sharpness, sharpness_of(least, dtype)), sharpness
    )
    steep = sharpness / limits.squared_norms(control.responses(scaling))
    stretch = centre.multipliers[p:] / steep
    lower, upper = problem.lower[p:] - stretch, problem.upper[p:] - stretch
    caps = beyond = None
    if problem.caps is not None:
        caps = problem.caps[p:]
        stiffness = jnp.zeros_like(caps) if problem.stiffness is None else problem.stiffness[p:]
        beyond = stiffness / (1 + stiffness / steep)
    springs = Springs(lower, upper, steep, caps, beyond, problem.is_equality[p:])
    return LagrangianRound(control, problem, centre, springs, proximal, scaling, digits)


def curvatures_of(control: "Control", round: Round, centre: Centre) -> Vector:
    """One that has none borrows the largest, or in a linear program takes it from the costs.

    A curvature also follows its bound's multiplier. A plant that runs away from its inputs presses
    on their bounds ever harder, and on an input's own diagonal no weight is too large.
    """
    own, problem = control.curvatures, round.given
    dtype = own.dtype
    limits = jnp.concatenate([problem.lower, problem.upper])
    extent = largest(jnp.where(jnp.isfinite(limits), limits, 0))
    prices = 0 if problem.caps is None else largest(jnp.where(problem.soft, problem.caps, 0))
    slope = (largest(round.slopes) + prices) / jnp.where(extent > 0, extent, 1)
    borrowed = larger(largest(own), jnp.where(control.definite, 0, slope))
    borrowed = jnp.where(borrowed > 0, borrowed, 1)
    least = jnp.where(control.definite, noise(dtype), proximal_weight(dtype))
    is_input = control.rows.is_input(indices(problem.n))
    own = jnp.where((own > least * borrowed) | (is_input & control.definite), own, borrowed)
    if not problem.bounded:
        return own
    (lower, upper), pressure = problem.bounds, jnp.abs(centre.multipliers[problem.m :])
    span = jnp.abs(round.centre + centre.x) + jnp.where(upper - lower < jnp.inf, upper - lower, 0)
    usual = largest(jnp.where(is_input & (upper > lower), span, 0))
    pressure /= jnp.where(upper > lower, span, span + jnp.where(usual > 0, usual, extent))
    pressure = jnp.where(pressure < jnp.inf, pressure, 0)
    return larger(jnp.where(is_input, pressure, smaller(pressure, borrowed)), own)
