"""The conjugate basis: one n x n matrix that stands for the inverse of a working set's KKT system.

Each row, or slot, is a direction in the space of x, of one of three kinds:

- working: it raises one working constraint by 1 and leaves the others alone;
- curved: it keeps every working constraint, and has unit length in Q's inner product;
- flat: it keeps every working constraint, and Q maps it to zero.

Curved rows are Q-orthogonal to each other and to the working rows. So one product with a
constraint's normal gives both its expansion in the working normals and its part outside them, and
adding or dropping a constraint is one update of rank two at most.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from .._backend.matrices import RankTwoUpdate, product_and_entry, row_of
from .._backend.vectors import (
    Index,
    Scalar,
    at_first,
    gather,
    inner,
    masked,
    multiple,
    plus_multiple,
    put,
    take,
)

Hessian = Callable[[Float[Array, " n"]], Float[Array, " n"]]  # the product with Q
CURVED, FLAT = -1, -2


class Basis(NamedTuple):
    directions: Float[Array, "n n"]
    constraint: Int[Array, " n"]  # per slot: the constraint that it holds, CURVED or FLAT
    slot: Int[Array, " k"]  # per constraint: the slot that holds it, or -1
    side: Float[Array, " k"]  # per constraint: +1 working at its upper limit, -1 lower, 0 neither

    @property
    def working(self) -> Bool[Array, " n"]:
        return self.constraint >= 0

    @property
    def curved(self) -> Bool[Array, " n"]:
        return self.constraint == CURVED

    @property
    def flat(self) -> Bool[Array, " n"]:
        return self.constraint == FLAT

    @property
    def factors(self) -> tuple[Array, ...]:
        """All but the working set itself."""
        return self.directions, self.constraint, self.slot


class Expansion(NamedTuple):
    """A normal as a basis sees it."""

    coordinates: Float[Array, " n"]  # on working slots, its expansion in the working normals
    direction: Float[Array, " n"]  # the cheapest move along it that keeps the working set
    rate: Scalar  # normal @ direction: zero if it depends on the working normals


class BasisUpdate(NamedTuple):
    """A change of the working set, not yet made. A `cond` can choose one, and copy no matrix."""

    directions: RankTwoUpdate
    constraint: Int[Array, " n"]  # this and the rest as in the new `Basis`
    slot: Int[Array, " k"]
    side: Float[Array, " k"]

    def applied_to(self, basis: Basis) -> Basis:
        return Basis(self.directions.applied_to(basis.directions), *self[1:])


def empty_basis(directions: Float[Array, "n n"], constraints: int) -> Basis:
    """The basis of an empty working set, from rows with `directions @ Q @ directions.T = I`."""
    return Basis(
        directions,
        jnp.full(len(directions), CURVED, jnp.int32),
        jnp.full(constraints, -1, jnp.int32),
        jnp.zeros(constraints, directions.dtype),
    )


def project(
    basis: Basis, coordinates: Float[Array, " n"], among: Bool[Array, " n"] | None = None
) -> Expansion:
    """Split a normal, given as `basis.directions @ normal`, over the curved slots or `among`."""
    free = masked(basis.curved if among is None else among, coordinates)
    return Expansion(coordinates, free @ basis.directions, inner(free, coordinates))


def reflect(
    directions: Float[Array, "n n"], among: Bool[Array, " n"], normal: Expansion, slot: Index
) -> Float[Array, "n n"]:
    """Make `slot`, one of `among`, the only row that moves the normal, and by exactly 1.

    The rows of `among` turn by a Householder reflection, which keeps them orthonormal.
    """
    pivot = take(normal.coordinates, slot)
    return _reflection(directions, among, normal, slot, pivot).applied_to(directions)


def add(
    basis: Basis,
    normal: Expansion,
    constraint: Index,
    side: Float[ArrayLike, ""],
    among: Bool[Array, " n"] | None = None,
) -> BasisUpdate:
    """Add a constraint that is independent on the curved slots, or `among`. It takes the first."""
    among = basis.curved if among is None else among
    slot, pivot = at_first(among, normal.coordinates)
    return BasisUpdate(
        _reflection(basis.directions, among, normal, slot, pivot),
        put(basis.constraint, slot, constraint),
        put(basis.slot, constraint, slot),
        put(basis.side, constraint, side),
    )


def drop(hessian: Hessian, basis: Basis, slot: Index) -> BasisUpdate:
    """Drop a slot's constraint from the working set. Q must curve along the freed direction."""
    freed = row_of(basis.directions, slot)
    overlap, curvature = product_and_entry(basis.directions, hessian(freed), slot)
    inverse, root = 1 / curvature, lax.rsqrt(curvature)
    shares, stays = jnp.where(basis.working, overlap * inverse, 0), basis.slot != slot
    return BasisUpdate(
        RankTwoUpdate(slot, freed * root, freed, basis.working, shares),
        put(basis.constraint, slot, CURVED),
        jnp.where(stays, basis.slot, -1),
        jnp.where(stays, basis.side, 0),
    )


def stiffen(basis: Basis, normal: Expansion, stiffness: Scalar) -> BasisUpdate:
    """Add `stiffness` times the normal's outer product to Q. The working set stays."""
    growth = jnp.sqrt(1 + stiffness * normal.rate)
    shares = normal.coordinates * stiffness / (growth * (growth + basis.curved))
    return BasisUpdate(
        RankTwoUpdate.rank_one(basis.directions, shares, normal.direction), *basis[1:]
    )


def no_change(basis: Basis) -> BasisUpdate:
    zeros = jnp.zeros(len(basis.constraint), basis.directions.dtype)
    return BasisUpdate(RankTwoUpdate.rank_one(basis.directions, zeros, zeros), *basis[1:])


def solve_kkt(
    hessian: Hessian, basis: Basis, rhs: Float[Array, " n"], shift: Float[Array, " k"]
) -> tuple[Float[Array, " n"], Float[Array, " k"]]:
    """Solve `Q dx + N du = rhs`, `N' dx = shift`, where N's columns are the working normals.

    `shift` and `du` have an entry per constraint, ignored and zero outside the working set. Along
    flat slots x does not move.
    """
    dx = kkt_move(basis, rhs, shift)
    return dx, kkt_multipliers(basis, rhs - hessian(dx))


def kkt_move(
    basis: Basis,
    rhs: Float[Array, " n"],
    shift: Float[Array, " k"],
    ignored: Float[Array, " n"] | None = None,
) -> Float[Array, " n"]:
    """The dx of `solve_kkt`, with no move along slots where `rhs` is at most `ignored`."""
    coordinates = basis.directions @ rhs
    moves = basis.curved if ignored is None else basis.curved & (jnp.abs(coordinates) > ignored)
    along_curved = jnp.where(moves, coordinates, 0)
    return (along_curved + gather(shift, basis.constraint)) @ basis.directions


def kkt_multipliers(basis: Basis, rhs: Float[Array, " n"]) -> Float[Array, " k"]:
    """Those with which the working normals make up `rhs`."""
    return gather(basis.directions @ rhs, basis.slot)


def _reflection(
    directions: Float[Array, "n n"],
    among: Bool[Array, " n"],
    normal: Expansion,
    slot: Index,
    pivot: Scalar,
) -> RankTwoUpdate:
    coordinates, direction, rate = normal
    length = jnp.where(pivot > 0, jnp.sqrt(rate), -jnp.sqrt(rate))
    scales = 1 / (rate + length * pivot), 1 / rate
    mirror = plus_multiple(direction, length, take(directions, slot)) * scales[0]
    return RankTwoUpdate(slot, multiple(scales[1], direction), mirror, among, coordinates)
