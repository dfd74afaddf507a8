"""One problem as the solvers see it: every constraint in a single numbered list."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._backend.matrices import joined, row_or_unit, times_row_or_unit
from .._backend.precise import Doubled
from .._backend.simd import padded
from .._backend.vectors import Index, Scalar, inner, larger
from .dense import DenseRows, Quadratic
from .penalised import Penalised
from .structure import Rows, Vector

NO_LIMIT = 1e20
Saturated = Float[Array, " k"] | None


class Stacked(NamedTuple):
    """Minimise the objective with `lower <= values(x) <= upper`.

    The k constraints are the m rows and then, if the problem is `bounded`, the n variables, but
    none that is only padding. There is always at least one. Multipliers have the signs of
    `Solution`'s.

    A soft constraint may be violated at a price per unit, which is the same as a cap on its
    multiplier. So beside being free or working it can be *saturated*: beyond a limit, with its
    multiplier at the cap, and above that by its `stiffness` times the violation. A vector
    `saturated` has that limit's side for each constraint, and is None without caps.
    """

    objective: Any  # an `Objective`, and for a dense method a `DenseObjective`
    row_map: Any  # `Rows`, and for a dense method `DenseRows`
    lower: Float[Array, " k"]
    upper: Float[Array, " k"]
    caps: Float[Array, " k"] | None = None  # infinite for a hard constraint
    stiffness: Float[Array, " k"] | None = None  # the quadratic penalty; zero for a hard one

    @property
    def n(self) -> int:
        return self.row_map.shape[1]

    @property
    def m(self) -> int:
        return self.row_map.shape[0]

    @property
    def k(self) -> int:
        return self.lower.shape[-1]

    @property
    def bounded(self) -> bool:
        return self.k > self.m

    @property
    def c(self) -> Vector:
        return self.objective.c

    @property
    def is_equality(self) -> Bool[Array, " k"]:
        """The rows of A, and whatever else is hard and has equal limits."""
        equal = self.lower == self.upper
        return equal if self.caps is None else equal & (self.caps == jnp.inf)

    @property
    def soft(self) -> Bool[Array, " k"]:
        return jnp.zeros(self.k, bool) if self.caps is None else self.caps < jnp.inf

    @property
    def priceless(self) -> Bool[Array, " k"] | bool:
        """The soft constraints that are free to violate, and so are none."""
        if self.caps is None:
            return False
        return self.caps + (0 if self.stiffness is None else self.stiffness) == 0

    @property
    def bounds(self) -> tuple[Vector, Vector]:
        if self.bounded:
            return self.lower[self.m :], self.upper[self.m :]
        return jnp.full_like(self.c, -jnp.inf), jnp.full_like(self.c, jnp.inf)

    def limits(self, side: Float[Array, " k"]) -> Float[Array, " k"]:
        """Each constraint's limit on the given side, and zero where that is zero."""
        return jnp.where(side > 0, self.upper, jnp.where(side < 0, self.lower, 0))

    def capped(self, saturated: Saturated) -> Float[Array, " k"]:
        """The caps of the saturated constraints with their signs, and zero for the others."""
        if saturated is None or self.caps is None:
            return jnp.zeros_like(self.lower)
        return saturated * jnp.where(saturated != 0, self.caps, 0)

    def penalty_multipliers(self, x: Vector, saturated: Saturated) -> Float[Array, " k"]:
        """The whole multipliers of the saturated constraints, and zero for the others."""
        if self.stiffness is None:
            return self.capped(saturated)
        return self.capped(saturated) + self.piece(saturated).objective.multipliers(x)

    def piece(self, saturated: Saturated) -> "Stacked":
        """The problem where these constraints, and no others, are violated.

        It has the limits of that region, and their quadratic penalties in its objective.
        """
        if saturated is None:
            return self
        above, below, objective = saturated > 0, saturated < 0, self.objective
        if self.stiffness is not None:
            weights = jnp.where(saturated != 0, self.stiffness, 0)
            objective = Penalised(self, weights, self.limits(saturated))
        lower = jnp.where(above, self.upper, jnp.where(below, -jnp.inf, self.lower))
        upper = jnp.where(below, self.lower, jnp.where(above, jnp.inf, self.upper))
        return Stacked(objective, self.row_map, lower, upper, self.caps)

    def with_c(self, c: Vector) -> "Stacked":
        return self._replace(objective=self.objective.with_c(c))

    def scaled(self, factor: Scalar | float) -> "Stacked":
        """The problem whose answer is this one's times a factor. With zero, its recession cone."""
        lower, upper, caps = (_times(factor, v) for v in (self.lower, self.upper, self.caps))
        return Stacked(
            self.objective.scaled(factor), self.row_map, lower, upper, caps, self.stiffness
        )

    def with_costs_times(self, factor: Scalar) -> "Stacked":
        """The linear term and the penalties."""
        caps, stiffness = (_times(factor, prices) for prices in (self.caps, self.stiffness))
        return self._replace(
            objective=self.objective.scaled(factor), caps=caps, stiffness=stiffness
        )

    def greatest_slopes(self) -> Vector:
        """The sizes of the linear costs where every linear penalty is paid."""
        if self.caps is None:
            return jnp.abs(self.c)
        return jnp.abs(self.c) + self.combined_sizes(jnp.where(self.soft, self.caps, 0))

    def greatest_curvatures(self) -> Vector:
        """The Hessian's diagonal where every quadratic penalty is paid."""
        own = jnp.abs(self.objective.diagonal())
        return (
            own
            if self.stiffness is None
            else own + self.with_entries(jnp.square).combine(self.stiffness)
        )

    def gradient(self, x: Vector) -> Vector:
        return self.objective.gradient(x)

    def gradient_sizes(self, magnitudes: Vector) -> Vector:
        """The gradient without cancellation, for an x of these magnitudes."""
        return self.objective.magnitudes().gradient(magnitudes)

    def value(self, x: Vector) -> Scalar:
        """The objective with its penalties."""
        if self.caps is None:
            return self.objective.value(x)
        excess = jnp.where(self.soft, jnp.maximum(self.violations(self.values(x)), 0), 0)
        return self.objective.value(x) + self.price(excess)

    def price(self, excess: Float[Array, " k"]) -> Scalar:
        """The penalty for these violations, which must be zero for the hard constraints."""
        assert self.caps is not None
        rates = jnp.where(self.soft, self.caps, 0)
        rates += 0 if self.stiffness is None else self.stiffness * excess / 2
        return inner(rates, excess)

    def values(self, x: Vector) -> Float[Array, " k"]:
        return self._with_bounds(self.row_map.times(x), x)

    def violations(self, values: Float[Array, " k"]) -> Float[Array, " k"]:
        """How far each value lies beyond its limits; negative inside them."""
        return larger(values - self.upper, self.lower - values)

    def combine(self, multipliers: Float[Array, " k"]) -> Vector:
        """The sum of the normals, each times its multiplier."""
        of_rows = self.row_map.transposed_times(multipliers[: self.m])
        return of_rows + padded(multipliers[self.m :], self.n) if self.bounded else of_rows

    def precise_values(self, x: Vector) -> Doubled:
        return self.row_map.precise_times(x).map(self._with_bounds, Doubled.of(x))

    def precise_combine(self, multipliers: Float[Array, " k"]) -> Doubled:
        of_rows = self.row_map.precise_transposed_times(multipliers[: self.m])
        return of_rows.plus(multipliers[self.m :]) if self.bounded else of_rows

    def with_entries(self, function: Callable[[Array], Array]) -> "Stacked":
        return self._replace(row_map=self.row_map.entrywise(function))

    def sizes(self, magnitudes: Vector) -> Float[Array, " k"]:
        """The values without cancellation, for an x of these magnitudes."""
        return self.with_entries(jnp.abs).values(magnitudes)

    def combined_sizes(self, multipliers: Float[Array, " k"]) -> Vector:
        """`combine` without cancellation."""
        return self.with_entries(jnp.abs).combine(jnp.abs(multipliers))

    def norms(self, scaling: Vector) -> Float[Array, " k"]:
        """The lengths of the normals, with x divided by `scaling`."""
        return row_norms(self.row_map, scaling, self.bounded)

    def _with_bounds(self, of_rows: Array, of_bounds: Array) -> Array:
        blocks = [of_rows] * bool(self.m) + [of_bounds[: self.k - self.m]] * self.bounded
        return joined(*blocks)

    # The rest is for the dense methods.

    @staticmethod
    def dense(Q: Array, c: Array, rows: Array, *limits: Any) -> "Stacked":
        return Stacked(Quadratic(Q, c), DenseRows(rows), *limits)

    @property
    def Q(self) -> Float[Array, "n n"]:
        return self.objective.matrix()

    @property
    def rows(self) -> Float[Array, "m n"]:
        return self.row_map.matrix

    def with_cost(self, Q: Array | None = None, c: Array | None = None) -> "Stacked":
        """With a plain Q, and these in place of its own. A constant term is lost."""
        objective = Quadratic(self.Q if Q is None else Q, self.c if c is None else c)
        return self._replace(objective=objective)

    def normals(self) -> Float[Array, "k n"]:
        return self._with_bounds(self.rows, jnp.eye(self.n, dtype=self.rows.dtype))

    def normal(self, constraint: Index) -> Vector:
        return row_or_unit(self.rows, constraint)

    def image(self, matrix: Float[Array, "r n"], constraint: Index) -> Float[Array, " r"]:
        """`matrix @ normal(constraint)`."""
        return times_row_or_unit(matrix, self.rows, constraint, self.bounded)


def _times(factor: Scalar | float, entries: Any) -> Any:
    """An infinity stays."""
    return None if entries is None else jnp.where(jnp.isinf(entries), entries, factor * entries)


def row_norms(rows: Rows, scaling: Vector, bounded: bool) -> Float[Array, " k"]:
    of_rows = jnp.sqrt(rows.entrywise(jnp.square).times(scaling**2))
    return jnp.concatenate([of_rows, scaling]) if bounded else of_rows


def with_infinities(limits: Float[Array, " k"]) -> Float[Array, " k"]:
    """Read 1e20 and beyond as no limit, as other solvers do."""
    return jnp.where(limits >= NO_LIMIT, jnp.inf, jnp.where(limits <= -NO_LIMIT, -jnp.inf, limits))


def pressed_side(c: Vector, lb: Vector, ub: Vector) -> Vector:
    """The side of the finite bound against which an infinite cost presses a variable, or zero."""
    at_upper = (c == -jnp.inf) & (jnp.abs(ub) < NO_LIMIT)
    at_lower = (c == jnp.inf) & (jnp.abs(lb) < NO_LIMIT)
    return at_upper.astype(c.dtype) - at_lower.astype(c.dtype)


def fixed_at(side: Vector, c: Vector, lb: Vector, ub: Vector) -> tuple[Vector, Vector, Vector]:
    """c, lb and ub with each pressed variable fixed at no cost. Bounds that cross stay crossed."""
    lower = jnp.where((side > 0) & (lb <= ub), ub, lb)
    return jnp.where(side != 0, 0, c), lower, jnp.where((side < 0) & (lb <= ub), lb, ub)
