"""A `Basis` as the factor of a face, and how a later round makes one."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._backend.control import while_loop
from .._backend.matrices import entrywise
from .._backend.vectors import Flag, Scalar, first, indices, largest, put, some, take
from .._core.structure import PerConstraint
from .._linalg.basis import Basis, Hessian, solve_kkt
from .._model.structure import DenseObjective, Vector
from .._tolerances import entry_rounding, nearly_zero, sum_rounding


class BasisFactor(NamedTuple):
    """A `Factor`."""

    basis: Basis
    hessian: Hessian  # with the penalties of the saturated rows, and without the weights
    weights: Vector | None  # of the proximal term

    @property
    def regularised(self) -> tuple[Flag | bool, bool]:
        return self.weights is not None and some(self.weights > 0), False

    @property
    def is_exact(self) -> bool:
        return False

    def solve(self, rhs: Vector, shift: PerConstraint) -> tuple[Vector, PerConstraint]:
        hessian = self.hessian if self.weights is None else with_weights(self.hessian, self.weights)
        return solve_kkt(hessian, self.basis, rhs, shift)

    def regularisation(self, dx: Vector, du: PerConstraint) -> tuple[Vector, PerConstraint]:
        return (0 if self.weights is None else self.weights) * dx, jnp.zeros_like(du)


def with_weights(hessian: Hessian, weights: Vector) -> Hessian:
    return lambda v: hessian(v) + weights * v


def conjugated(hessian: Hessian, basis: Basis) -> tuple[Basis, Flag]:
    """Make a basis fit a Hessian, by Gram and Schmidt; and whether that is definite on its face."""

    def next_slot(carry: tuple[Array, Array, Flag]) -> tuple[Array, Array, Flag]:
        directions, waiting, _ = carry
        slot = first(waiting)
        row = lax.optimization_barrier(take(directions, slot))
        overlap = directions @ hessian(row)
        curvature = take(overlap, slot)
        directions -= jnp.outer(overlap / curvature, row)
        directions = put(directions, slot, row * lax.rsqrt(curvature))
        return directions, waiting & (indices(len(waiting)) != slot), curvature > 0

    start = basis.directions, basis.curved, jnp.array(True)
    directions, _, definite = while_loop(lambda c: some(c[1]) & c[2], next_slot, start)
    return basis._replace(directions=directions), definite


def spread_of(basis: Basis) -> Vector:
    """How far a unit of cost moves each variable within the face, squared."""
    return basis.curved.astype(basis.directions.dtype) @ entrywise(jnp.square, basis.directions)


def margin_of(objective: DenseObjective, rounding: Scalar | float) -> Vector:
    """A diagonal that outweighs an error of this relative size in each entry of Q, in any units.

    A row that is nothing but the rounding of larger entries has no scale, and borrows theirs.
    """
    sizes, entries = jnp.abs(objective.diagonal()), objective.magnitudes()
    n, roots, dtype = len(sizes), jnp.sqrt(sizes), sizes.dtype
    sums = jnp.minimum(roots * entries.times(jnp.where(sizes > 0, 1 / roots, 0)), n * sizes)
    roundoff = entry_rounding(dtype) * largest(sizes)
    borrows = (rounding > sum_rounding(dtype)) & (
        entries.times(jnp.ones_like(sizes)) <= n * roundoff
    )
    margin = objective.curvature_rounding(rounding) * sums + jnp.where(borrows, 2 * n * roundoff, 0)
    return jnp.where(margin > 0, margin, nearly_zero(dtype))
