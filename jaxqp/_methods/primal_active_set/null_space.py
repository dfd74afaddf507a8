"""The null-space method for the KKT system of a working set, with updated factors.

The free rows of a conjugate basis are a basis Z of the working normals' null space, scaled so that
the reduced Hessian Z'QZ is the identity. A step is -Z Z' g, and the multipliers follow from it.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._arrays.vectors import Index, Scalar, gather, indices, put, take
from ..._jax.control import cond
from ..._linalg.basis import Basis, release
from ..._linalg.face import factor_face, refine
from ..._model.stacked import Stacked
from .working_set import FREE, WorkingSet


class NullSpace(NamedTuple):
    working: WorkingSet
    edges: Float[Array, "n n"]  # per slot that is not free: the cheapest move off it by 1

    @staticmethod
    def factorise(problem: Stacked, side: Float[Array, " k"]) -> "NullSpace":
        """Hold the pinned constraints and those on `side`, skipping dependent ones."""
        basis = factor_face(problem, side, jnp.ones_like(problem.c))
        return NullSpace(WorkingSet(basis.constraint, basis.slot, basis.side), basis.directions)

    def solve(
        self, problem: Stacked, force: Float[Array, " n"], shift: Float[Array, " n"]
    ) -> tuple[Float[Array, " n"], Float[Array, " n"]]:
        """Solve `Q dx + N du = force`, `N' dx = shift`, with `shift` and `du` per slot."""
        limits = gather(shift, self.working.slot)
        subproblem = problem._replace(c=-force, lower=limits, upper=limits)
        basis = Basis(self.edges, *self.working)
        dx, du = refine(subproblem, basis, shift @ self.edges, jnp.zeros_like(limits), passes=2)
        unbalanced = subproblem.gradient(dx) + problem.combine(du)
        return dx, self.working.per_slot(du) - self.edges @ unbalanced

    def pivot(self, problem: Stacked, slot: Index, constraint: Index, side: Scalar) -> "NullSpace":
        """Give a slot to a constraint, or make it FREE."""

        def set_free() -> Float[Array, "n n"]:
            as_held = self.working._replace(constraint=jnp.where(self.working.free, FREE, 0))
            return release(problem.Q, Basis(self.edges, *as_held), slot).turn.applied_to(self.edges)

        edges = cond(constraint == FREE, set_free, lambda: self._swap(problem, slot, constraint))
        return NullSpace(self.working.assign(slot, constraint, side), edges)

    def _swap(self, problem: Stacked, slot: Index, constraint: Index) -> Float[Array, "n n"]:
        """`release` and then `hold`, merged so that nothing is divided by the slot's curvature."""
        edge = take(self.edges, slot)
        overlap = self.edges @ (problem.Q @ edge)
        coordinates = self.edges @ problem.normal(constraint)
        curvature, pivot = jnp.maximum(take(overlap, slot), 0), take(coordinates, slot)
        free = self.working.free & (indices(problem.n) != slot)
        outside = jnp.where(free, coordinates, 0)
        across, rate = outside @ self.edges, outside @ outside

        determinant = curvature * rate + pivot**2
        root = jnp.where(pivot > 0, 1, -1) * jnp.sqrt(determinant)
        new_edge = (curvature * across + pivot * edge) / determinant
        mirror = (curvature * across + (pivot + root) * edge) / (determinant + root * pivot)
        opened = (rate * edge - pivot * across) / determinant
        edges = self.edges - coordinates[:, None] * jnp.where(free[:, None], mirror, new_edge)
        return put(edges - jnp.outer(jnp.where(free, 0, overlap), opened), slot, new_edge)
