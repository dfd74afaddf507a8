"""The factor that a batch shares, from which the first round of a dense problem starts.

It is prepared in stages, by what each depends on. A singular Q gets a proximal term so slight that
it hardly ever changes the working set, and that refinement removes from the answer.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._backend.cholesky import (
    Order,
    Padded,
    inverse_diagonal,
    order_with_last,
    with_last_fixed,
)
from .._backend.control import repeat, select, tabulate, update_if, while_loop
from .._backend.simd import fastest_size, padded
from .._backend.vectors import Flag, Index, Scalar, indices, inner, largest, some, take
from .._core.screen import Survey, survey
from .._linalg.basis import CURVED, Basis, add, empty_basis, no_change, project
from .._methods.base import Factors
from .._model.dense import DenseRows
from .._model.layout import Layout
from .._model.stacked import Stacked, row_norms
from .._model.structure import DenseObjective
from .._tolerances import (
    dependence_tol,
    factor_margin,
    half_precision,
    noise,
)
from .padding import with_padding_slots


class CostFactor(NamedTuple):
    directions: Padded  # the inverse Cholesky factor of `Q + diag(weights)`
    weights: Float[Array, " n"]
    spread: Float[Array, " n"]  # how far each variable moves for a unit of cost
    scaling: Float[Array, " n"]  # with which Q has a unit diagonal
    column_sums: Float[Array, " n"]  # of `|Q|`
    usable: Flag
    linear: Flag  # Q is zero
    guessed: tuple[Float[Array, " n"], Order] | None  # sides of bounds, whose variables come last


class Shared(NamedTuple):
    basis: Basis  # of the equalities
    norms: Float[Array, " k"]  # as in `Factors`
    scaled_norms: Float[Array, " k"]  # as in `Face`
    matrices: Survey
    cost: CostFactor  # without its directions, which the basis replaces

    @property
    def usable(self) -> Flag:
        return self.cost.usable

    @property
    def definite(self) -> Flag:
        return self.cost.usable & ~some(self.cost.weights > 0)

    @property
    def scaling(self) -> Float[Array, " n"]:
        return self.cost.scaling


def factor_cost(objective: DenseObjective, sides: Float[Array, " n"] | None) -> CostFactor:
    """`sides` is a guess of the bounds that bind."""
    own, least = objective.diagonal(), objective.least_pivot
    n, dtype = len(own), own.dtype
    column_sums = objective.magnitudes().times(jnp.ones_like(own))
    linear = largest(own) == 0
    guessed = None if sides is None else (sides, order_with_last(sides != 0))

    def factor(weights: Float[Array, " n"] | None) -> tuple[Array, Array, Flag]:
        directions = objective.inverse_factor(weights, least, guessed and guessed[1])
        inverse = inverse_diagonal(directions, n)
        # Rounding lets Cholesky succeed on some singular matrices; then the inverse is huge.
        return directions, inverse, inner(inverse, own) < 1 / least

    # A variable that Q leaves out has no scale of its own, and borrows the largest.
    stiffness = jnp.where(column_sums > 0, own, jnp.where(largest(own) > 0, largest(own), 1))
    of_absent = jnp.where(column_sums > 0, 0, half_precision(dtype) * stiffness)

    def weights_at(attempt: Index) -> Float[Array, " n"]:
        return of_absent + attempt.astype(dtype) * factor_margin(dtype, n) * own

    directions, inverse, _, attempts = while_loop(
        lambda carry: ~carry[2] & (carry[3] < 2),
        lambda carry: (*factor(weights_at(carry[3])), carry[3] + 1),
        (jnp.zeros((fastest_size(n),) * 2, dtype), own, jnp.array(False), jnp.int32(0)),
    )
    usable = inner(inverse, own) < jnp.inf
    spread, scaling = jnp.sqrt(inverse), lax.rsqrt(stiffness)
    weights = weights_at(attempts - 1)
    return CostFactor(directions, weights, spread, scaling, column_sums, usable, linear, guessed)


def add_equalities(
    cost: CostFactor, row_map: DenseRows, layout: Layout, exact_norms: bool
) -> Shared:
    """One that depends on those before it is left to the final check."""
    rows, norms = row_map.matrix, row_norms(row_map, cost.spread, layout.bounded)

    def exact_norm(k: Index) -> Scalar:
        image = cost.directions @ padded(take(rows, k), len(cost.directions))
        return jnp.sqrt(inner(image, image))

    if exact_norms and len(rows):
        norms = jnp.concatenate([tabulate(exact_norm, len(rows)), norms[len(rows) :]])

    def add_next(k: Index, basis: Basis) -> Basis:
        normal = project(basis, basis.directions @ padded(take(rows, k), len(basis.directions)))
        independent = normal.rate > (dependence_tol(rows.dtype) * take(norms, k)) ** 2
        return select(independent, add(basis, normal, k, 1.0), no_change(basis)).applied_to(basis)

    basis = with_padding_slots(_first_basis(cost, layout), layout.n)
    if layout.p:
        basis = repeat(layout.p, add_next, basis)
    scaled, matrices = (
        row_norms(row_map, cost.scaling, layout.bounded),
        survey(row_map, cost.column_sums),
    )
    return Shared(basis, norms, scaled, matrices, cost._replace(directions=cost.scaling))


def _first_basis(cost: CostFactor, layout: Layout) -> Basis:
    """It has the guessed bounds, each in the slot of its variable."""
    if cost.guessed is None:
        return empty_basis(cost.directions, layout.k)
    sides, order = cost.guessed
    working, slots, rows = sides != 0, indices(layout.n), (layout.k - layout.n, 0)
    return Basis(
        with_last_fixed(cost.directions, order),
        padded(jnp.where(working, rows[0] + slots, CURVED), len(cost.directions)),
        jnp.pad(jnp.where(working, slots, -1), rows, constant_values=-1),
        jnp.pad(sides, rows),
    )


def shared_factors(problem: Stacked, shared: Shared, pivot_tol: Scalar) -> Factors:
    basis, norms, _, _, cost = shared
    factors = Factors(
        basis, cost.weights, norms, pivot_tol, cost.spread, None, noise(norms.dtype) * norms
    )
    return update_if(cost.linear, lambda factors: _at_scale_of_costs(problem, factors), factors)


def _at_scale_of_costs(problem: Stacked, factors: Factors) -> Factors:
    """A linear program's proximal term takes its scale from the costs, which are its own."""
    basis, weights, norms, pivot_tol, scaling, _, tol_per_size = factors
    assert weights is not None
    slope = largest(problem.c)
    if problem.caps is not None:
        slope = jnp.where(slope > 0, slope, largest(jnp.where(problem.soft, problem.caps, 0)))
    slope = jnp.where(slope > 0, slope, 1)
    stretch = lax.rsqrt(slope)
    basis = basis._replace(
        directions=basis.directions * jnp.where(basis.working, 1, stretch)[:, None]
    )
    norms, scaling, tol_per_size = (stretch * part for part in (norms, scaling, tol_per_size))
    return Factors(basis, weights * slope, norms, pivot_tol, scaling, None, tol_per_size)
