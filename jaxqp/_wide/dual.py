"""A round for a wide problem: Newton's method on the dual, in the r multipliers of the rows.

Given those, each variable is on its own: it is its *pull* `-(c + rows'y)` over its curvature,
shrunk towards `l1_origin` and clipped to its bounds. Each row's value is a variable too, which its
multiplier pulls against a slight proximal term. The dual's gradient is what the two disagree by.

The pull is updated and never recomputed, so a large common offset in c cancels once, exactly.
"""

from typing import TYPE_CHECKING, Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._backend.control import cond, select
from .._backend.matrices import entrywise, matvec, vecmat
from .._backend.vectors import (
    Flag,
    Index,
    Scalar,
    inner,
    larger,
    largest,
    power_of_two,
    smaller,
    some,
)
from .._core.scaling import equilibrate
from .._core.structure import PerConstraint, Round
from .._methods.base import Outcome, Start
from .._methods.proximal_newton.line_search import LineProfile, Ramps
from .._model.solution import Status
from .._model.stacked import Stacked
from .._model.structure import Vector
from .._tolerances import (
    half_precision,
    least_pivot,
    negligible,
    noise,
    proximal_share,
    tiny,
)
from .model import blocks_of, stacked_from
from .schur import PerRow, Schur

if TYPE_CHECKING:
    from .structure import Wide


class Variables(NamedTuple):
    curvature: Vector  # with the proximal term
    inverse: Vector
    lower: Vector
    upper: Vector
    weight: Vector | None  # this and the next for `l1`
    origin: Vector | None

    def at(self, pull: Vector) -> tuple[Vector, Vector]:
        """x, and how fast it follows its pull."""
        wanted, follows = pull * self.inverse, self.lower < self.upper
        if self.weight is not None and self.origin is not None:
            above, below = (pull - self.weight) * self.inverse, (pull + self.weight) * self.inverse
            wanted = larger(above, smaller(below, self.origin))
            follows &= (above >= self.origin) | (below <= self.origin)
        follows &= (wanted >= self.lower) & (wanted <= self.upper)
        return smaller(larger(wanted, self.lower), self.upper), jnp.where(follows, self.inverse, 0)

    def ramps(self, pull: Vector, rate: Vector) -> tuple[Ramps, ...]:
        low, high = self.lower * self.curvature, self.upper * self.curvature
        if self.weight is None or self.origin is None:
            return (Ramps.of(pull, rate, low, high, self.inverse),)
        kink = smaller(larger(self.origin * self.curvature, low), high)
        return (
            Ramps.of(pull + self.weight, rate, low, kink, self.inverse),
            Ramps.of(pull - self.weight, rate, kink, high, self.inverse),
        )


class RowValues(NamedTuple):
    """For a column of F the value is the multiplier: it has no limits, and a unit weight."""

    centre: PerRow
    weight: PerRow  # of the proximal term
    lower: PerRow
    upper: PerRow
    caps: PerRow
    beyond: PerRow  # the compliance of a saturated row

    @property
    def edges(self) -> tuple[PerRow, PerRow]:
        """The multipliers at which the value reaches its limits."""
        return self.weight * (self.lower - self.centre), self.weight * (self.upper - self.centre)

    def piece(self, y: PerRow) -> tuple[PerRow, PerRow]:
        """The sides of the limits that are reached, and of those that are passed."""
        (low, high), one = self.edges, jnp.ones_like(y)
        side = jnp.where(y >= high, one, jnp.where(y <= low, -one, 0))
        return side, jnp.where((y > high + self.caps) | (y < low - self.caps), side, 0)

    def on(self, y: PerRow, side: PerRow, saturated: PerRow) -> tuple[PerRow, PerRow]:
        """The values on a piece, and how fast they follow their multipliers."""
        limit = jnp.where(side > 0, self.upper, self.lower)
        past = y - self.weight * (limit - self.centre) - saturated * self.caps
        outside = jnp.where(saturated != 0, limit + past * self.beyond, limit)
        compliance = jnp.where(
            side == 0, 1 / self.weight, jnp.where(saturated != 0, self.beyond, 0)
        )
        return jnp.where(side == 0, self.centre + y / self.weight, outside), compliance

    def ramps(self, y: PerRow, rate: PerRow) -> Ramps:
        (low, high), far = self.edges, jnp.full_like(y, jnp.inf)
        lows, highs = [low, high + self.caps, -far], [high, far, low - self.caps]
        weights = [1 / self.weight, self.beyond, self.beyond]
        return Ramps.of(*map(jnp.concatenate, ([y] * 3, [rate] * 3, lows, highs, weights)))


class DualPoint(NamedTuple):
    y: PerRow
    pull: Vector
    x: Vector  # this and the rest on the present piece
    follows: Vector
    values: PerRow
    compliance: PerRow
    residual: PerRow  # the dual's gradient
    terms: PerRow  # the same without cancellation
    last_direction: PerRow


class DualRound(NamedTuple):
    """A `Subproblem`."""

    wide: "Wide"
    problem: Stacked
    multipliers: PerConstraint  # from which it starts
    ignored: PerRow  # terms whose rounding is the violation to ignore
    variables: Variables
    rows: RowValues
    scaling: Vector

    def first_point(self, start: Start) -> tuple[DualPoint, Flag | bool]:
        wide, m = self.wide, len(self.problem.row_map.matrix)
        y = jnp.pad(self.multipliers[:m], (0, len(wide.rows) - m))
        pull = -(self.problem.c + vecmat(y, wide.rows))
        point = self._at(y, pull, jnp.zeros_like(y))
        if start.warm is False:
            return point, False
        return select(start.warm, self._on_guess(point, start), point), start.warm

    def newton_direction(self, point: DualPoint) -> tuple[tuple[PerRow, Vector], LineProfile]:
        """Where the piece has no minimum, the direction is one along which it is linear."""
        wide, dtype = self.wide, point.x.dtype
        residual, terms = point.residual, point.terms
        schur = Schur.of(wide.rows, wide.columns, point.follows, point.compliance)
        slopes, sizes = schur.J @ residual, jnp.abs(schur.J) @ terms
        is_linear = schur.dependent & (jnp.abs(slopes) > 4 * noise(dtype) * sizes)

        def along_null_vector() -> tuple[PerRow, Vector, Vector]:
            dy = jnp.where(is_linear, slopes / sizes / sizes, 0) @ schur.J
            dy = jnp.where(point.compliance > 0, 0, dy)
            # So long that the way past a mask of the type's lowest number does not overflow.
            dy /= largest(dy)
            rounding = vecmat(jnp.abs(dy), wide.magnitudes)
            stretch = 4 / power_of_two(jnp.where(largest(rounding) > 0, largest(rounding), 1))
            dy, rounding = stretch * dy, stretch * rounding
            rate = -vecmat(dy, wide.rows)
            return dy, rate, jnp.where(jnp.abs(rate) > half_precision(dtype) * rounding, rate, 0)

        def to_minimum() -> tuple[PerRow, Vector, Vector]:
            dy = (schur.signs * slopes) @ schur.J
            rate = -vecmat(dy, wide.rows)
            return dy, rate, rate

        dy, rate, felt_rate = cond(some(is_linear), along_null_vector, to_minimum)
        ramps = self.variables.ramps(point.pull, felt_rate)
        ramps += (self.rows.ramps(point.y, dy),) if len(dy) else ()
        slope, zero = (
            jnp.where(self.has_arrived(point), 0, -inner(residual, dy)),
            jnp.zeros((), dtype),
        )
        rounding = jnp.where(some(is_linear), 2 * noise(dtype) * inner(jnp.abs(dy), terms), 0)
        return (dy, rate), LineProfile(slope, zero, ramps, rounding, zero + ~some(is_linear))

    def moved(self, point: DualPoint, direction: tuple[Array, Array], length: Scalar) -> DualPoint:
        dy, rate = direction
        return self._at(point.y + length * dy, point.pull + length * rate, dy)

    def has_arrived(self, point: DualPoint) -> Flag:
        return ~some(jnp.abs(point.residual) > 4 * noise(point.x.dtype) * point.terms)

    def outcome(self, point: DualPoint, status: Index, steps: Index) -> Outcome:
        problem, variables, x = self.problem, self.variables, point.x
        m, k = len(problem.row_map.matrix), problem.k
        row_side, row_saturated = (sides[:m] for sides in self.rows.piece(point.y))
        left = point.pull - variables.curvature * x  # for the kink and the bound to share
        of_kinks = kink_side = kink_saturated = None
        if variables.weight is not None and variables.origin is not None:
            weight, towards = variables.weight, jnp.where(left < 0, -1, jnp.ones_like(x))
            is_at_kink = (x == variables.origin) & (jnp.abs(left) < weight)
            kink_side = jnp.where(is_at_kink, towards, 0)
            away = jnp.where(x == variables.origin, towards, jnp.sign(x - variables.origin))
            kink_saturated = jnp.where(is_at_kink, 0, away)
            of_kinks = jnp.where(is_at_kink, left, away * weight)
            left -= of_kinks
        at_upper, at_lower = x == variables.upper, x == variables.lower
        pressed = jnp.where(at_upper & (~at_lower | (left > 0)), 1, -jnp.ones_like(x))
        is_working = (at_upper | at_lower) & (point.follows == 0)
        is_working &= (at_upper & at_lower) | (pressed * left > 0)

        y, of_bounds = jnp.where(row_side != 0, point.y[:m], 0), jnp.where(is_working, left, 0)
        side = stacked_from(row_side - row_saturated, kink_side, is_working * pressed, k)
        saturated = stacked_from(row_saturated, kink_saturated, jnp.zeros_like(x), k)
        farkas = jnp.pad(point.last_direction[:m] * (status == Status.INFEASIBLE), (0, k - m))
        return Outcome(
            x,
            side,
            status,
            steps,
            farkas,
            None,
            None if problem.caps is None else saturated,
            multipliers=stacked_from(y, of_kinks, of_bounds, k),
        )

    def _at(self, y: PerRow, pull: Vector, direction: PerRow) -> DualPoint:
        on_rows = self.rows.on(y, *self.rows.piece(y))
        return self._point(y, pull, self.variables.at(pull), on_rows, direction)

    def _point(
        self, y: PerRow, pull: Vector, of_x: Any, of_rows: Any, direction: PerRow
    ) -> DualPoint:
        (x, _), (values, _), wide = of_x, of_rows, self.wide
        residual = matvec(wide.rows, x) - values
        terms = matvec(wide.magnitudes, jnp.abs(x)) + jnp.abs(values) + self.ignored
        return DualPoint(y, pull, x, of_x[1], values, of_rows[1], residual, terms, direction)

    def _on_guess(self, point: DualPoint, start: Start) -> DualPoint:
        """The same point, with the formulas of the guessed piece."""
        variables, row_map, extra = self.variables, self.problem.row_map, len(point.y)
        saturated = jnp.zeros_like(start.side) if start.saturated is None else start.saturated
        side = jnp.where(self.problem.is_equality, 1, start.side)
        row_side, kink_side, bound_side = blocks_of(side, row_map, 0)
        row_saturated, kink_saturated, _ = blocks_of(saturated, row_map, 0)
        x, follows = point.pull * variables.inverse, variables.inverse
        if variables.weight is not None and variables.origin is not None:
            assert kink_side is not None and kink_saturated is not None
            x -= jnp.where(kink_saturated != 0, kink_saturated * variables.weight * follows, 0)
            x, follows = select(kink_side != 0, (variables.origin, 0 * follows), (x, follows))
        limit = jnp.where(bound_side > 0, variables.upper, variables.lower)
        x, follows = select(bound_side != 0, (limit, 0 * follows), (x, follows))
        sides = (jnp.pad(s, (0, extra - len(s))) for s in (row_side + row_saturated, row_saturated))
        on_rows = self.rows.on(point.y, *sides)
        return self._point(point.y, point.pull, (x, follows), on_rows, point.last_direction)


def dual_round(wide: "Wide", round: Round) -> DualRound:
    """A definite diagonal first goes without a proximal term."""
    problem = round.shifted
    curvature, scaling, norms = cond(
        wide.definite & (round.level <= 0) & ~jnp.asarray(round.seeks_feasibility),
        lambda: (wide.d, wide.scaling, wide.row_norms),
        lambda: _regularised(wide, round),
    )
    of = dict(lower=-jnp.inf, upper=jnp.inf, caps=jnp.inf, stiffness=0.0)
    lower, upper, caps, stiffness = (
        blocks_of(_or_else(getattr(problem, name), problem, absent), problem.row_map, absent)
        for name, absent in of.items()
    )
    variables = Variables(curvature, 1 / curvature, lower[2], upper[2], caps[1], upper[1])

    def with_factors(of_rows: Array, value: float) -> PerRow:
        return jnp.pad(of_rows, (0, len(norms) - len(of_rows)), constant_values=value)

    m = len(lower[0])
    weight = with_factors(half_precision(norms.dtype) / jnp.where(norms > 0, norms, 1)[:m], 1)
    rows = RowValues(
        with_factors(jnp.clip(0, lower[0], upper[0]), 0),
        weight,
        with_factors(lower[0], -jnp.inf),
        with_factors(upper[0], jnp.inf),
        with_factors(caps[0], jnp.inf),
        1 / (weight + with_factors(stiffness[0], 0)),
    )
    ignored = with_factors(round.tolerance[:m] / (4 * noise(norms.dtype)), 0)
    return DualRound(wide, problem, round.multipliers, ignored, variables, rows, scaling)


def _or_else(entries: Any, problem: Stacked, absent: float) -> PerConstraint:
    return jnp.full_like(problem.lower, absent) if entries is None else entries


def _regularised(wide: "Wide", round: Round) -> tuple[Vector, Vector, PerRow]:
    """Curvatures that let x cross its region in a round or two, and then ever lower ones."""
    problem, dtype = round.given, wide.d.dtype
    equilibration = equilibrate(problem)
    scaling = equilibration.scaling
    # A variable that is in no row and has no cost has arbitrary units, and says nothing of size.
    in_rows = vecmat(jnp.ones_like(wide.row_norms), wide.magnitudes)
    counts = in_rows + wide.diagonal + jnp.abs(problem.c) > 0
    extent = jnp.maximum(
        equilibration.extent, largest(jnp.where(counts, round.centre / scaling, 0))
    )
    prices = jnp.where(problem.soft, _or_else(problem.caps, problem, 0), 0)
    slope = largest((round.slopes + problem.combined_sizes(prices)) * scaling) / extent
    stiffest = largest(problem.greatest_curvatures() * scaling**2)
    slope = jnp.where(slope + stiffest > tiny(dtype), slope, 1)

    share = proximal_share(jnp.where(round.is_guessed, 3.5, round.level + 1.5), dtype)
    least = jnp.maximum(
        slope * jnp.maximum(share, negligible(dtype)),
        stiffest * jnp.maximum(share, least_pivot(dtype)),
    )
    curvature = jnp.maximum(wide.d, least / scaling**2)
    norms = matvec(entrywise(jnp.square, wide.rows), 1 / curvature)
    return curvature, scaling * lax.rsqrt(jnp.maximum(slope, stiffest)), norms
