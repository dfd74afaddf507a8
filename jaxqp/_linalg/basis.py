"""The conjugate basis: one n x n matrix that stands for the inverse of a working set's KKT system.

Each row, or slot, is a direction in the space of x, of one of three kinds:

- held: it raises one working constraint by 1 and leaves the others alone;
- curved: it keeps every working constraint, and has unit length in Q's inner product;
- flat: it keeps every working constraint, and Q maps it to zero.

Curved rows are Q-orthogonal to each other and to the held rows. So one product with a
constraint's normal gives both its expansion in the working normals and its part outside them, and
holding or releasing a constraint is one rank-one update.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from .._arrays.vectors import Index, Scalar, first, gather, indices, inner, put, take
from .._jax.control import once, repeat

CURVED, FLAT = -1, -2


class Basis(NamedTuple):
    directions: Float[Array, "n n"]
    constraint: Int[Array, " n"]  # per slot: the constraint that it holds, CURVED or FLAT
    slot: Int[Array, " k"]  # per constraint: the slot that holds it, or -1
    side: Float[Array, " k"]  # per constraint: +1 held at its upper limit, -1 lower, 0 not held

    @property
    def held(self) -> Bool[Array, " n"]:
        return self.constraint >= 0

    @property
    def curved(self) -> Bool[Array, " n"]:
        return self.constraint == CURVED

    @property
    def flat(self) -> Bool[Array, " n"]:
        return self.constraint == FLAT


class Projection(NamedTuple):
    """A normal as a basis sees it."""

    coordinates: Float[Array, " n"]  # on held slots, its expansion in the working normals
    direction: Float[Array, " n"]  # the cheapest move along it that keeps the working set
    rate: Scalar  # normal @ direction: zero if it depends on the working normals


def empty_basis(directions: Float[Array, "n n"], constraints: int) -> Basis:
    """The basis of an empty working set, from rows with `directions @ Q @ directions.T = I`."""
    return Basis(
        directions,
        jnp.full(len(directions), CURVED, jnp.int32),
        jnp.full(constraints, -1, jnp.int32),
        jnp.zeros(constraints, directions.dtype),
    )


def inverse_cholesky(Q: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """Lower triangular J with `J Q J' = I`; not finite unless Q is positive definite."""

    # Row by row, since XLA vectorises matrix-vector products but not short rank-one updates.
    def border(k: Index, J: Float[Array, "n n"]) -> Float[Array, "n n"]:
        overlap = J @ take(Q, k)
        remainder = take(take(Q, k), k) - inner(overlap, overlap)
        return put(J, k, jnp.where(indices(len(Q)) == k, 1, -(overlap @ J)) * lax.rsqrt(remainder))

    return repeat(len(Q), border, jnp.zeros_like(Q))


def project(
    basis: Basis, coordinates: Float[Array, " n"], among: Bool[Array, " n"] | None = None
) -> Projection:
    """Split a normal, given as `basis.directions @ normal`, over the curved slots or `among`."""
    free = jnp.where(basis.curved if among is None else among, coordinates, 0)
    return Projection(coordinates, free @ basis.directions, inner(free, free))


def reflect(
    directions: Float[Array, "n n"], among: Bool[Array, " n"], normal: Projection, slot: Index
) -> Float[Array, "n n"]:
    """Make `slot`, one of `among`, the only row that moves the normal, and by exactly 1.

    The rows of `among` turn by a Householder reflection, which keeps them orthonormal.
    """
    coordinates, direction, rate = normal
    pivot = take(coordinates, slot)
    length = jnp.where(pivot > 0, jnp.sqrt(rate), -jnp.sqrt(rate))
    unit_move = direction * (1 / rate)
    mirror = (direction + length * take(directions, slot)) * (1 / (rate + length * pivot))
    mirror, unit_move = once((mirror, unit_move))  # so that the update can run in place
    removed = coordinates[:, None] * jnp.where(among[:, None], mirror, unit_move)
    return put(directions - removed, slot, unit_move)


def hold(
    basis: Basis,
    normal: Projection,
    constraint: Index,
    side: Float[ArrayLike, ""],
    among: Bool[Array, " n"] | None = None,
) -> tuple[Basis, Index]:
    """Add an independent constraint to the working set; also returns the slot that it takes.

    A normal that moves along flat slots must be projected and held `among` those.
    """
    among = basis.curved if among is None else among
    slot = first(among)
    return Basis(
        reflect(basis.directions, among, normal, slot),
        put(basis.constraint, slot, constraint),
        put(basis.slot, constraint, slot),
        put(basis.side, constraint, side),
    ), slot


def release(Q: Float[Array, "n n"], basis: Basis, slot: Index) -> Basis:
    """Drop a slot's constraint from the working set. Q must curve along the freed direction."""
    freed = take(basis.directions, slot)
    overlap = basis.directions @ (Q @ freed)
    curvature = take(overlap, slot)
    shares, freed = once((jnp.where(basis.held, overlap * (1 / curvature), 0), freed))
    directions = basis.directions - jnp.outer(shares, freed)
    constraint = take(basis.constraint, slot)
    return Basis(
        put(directions, slot, freed * lax.rsqrt(curvature)),
        put(basis.constraint, slot, CURVED),
        put(basis.slot, constraint, -1),
        put(basis.side, constraint, 0),
    )


def solve_kkt(
    Q: Float[Array, "n n"], basis: Basis, force: Float[Array, " n"], shift: Float[Array, " k"]
) -> tuple[Float[Array, " n"], Float[Array, " k"]]:
    """Solve `Q dx + N du = force`, `N' dx = shift`, where N's columns are the working normals.

    `shift` and `du` have an entry per constraint, ignored and zero outside the working set. Along
    flat slots the force is ignored and x does not move.
    """
    along_curved = jnp.where(basis.curved, basis.directions @ force, 0)
    dx = (along_curved + gather(shift, basis.constraint)) @ basis.directions
    return dx, gather(basis.directions @ (force - Q @ dx), basis.slot)
