"""The core's refinement and verdicts, on the exact basis of an edit or a path."""

from typing import NamedTuple

import jax.numpy as jnp

from .._backend.precise import Doubled
from .._backend.vectors import Flag, Index, largest, some
from .._core.certificates import conflict_at, descends, normalised, usable
from .._core.feasibility import binding_sides
from .._core.refinement import Effort, Goal, refine
from .._core.residuals import Residual
from .._core.result import Result
from .._core.standard import Standard
from .._core.structure import Face, PerConstraint
from .._linalg.basis import Basis, Hessian, project, solve_kkt
from .._model.stacked import Saturated, Stacked
from .._model.structure import Vector
from .._tolerances import default_tol, entry_rounding, half_precision


class ExactFactor(NamedTuple):
    """A `Factor`. Its flat slots stand in for a proximal term, so that a slope along them shows."""

    basis: Basis
    hessian: Hessian
    scaling: Vector

    @property
    def regularised(self) -> tuple[Flag, bool]:
        return some(self.basis.flat), False

    def solve(self, rhs: Vector, shift: PerConstraint) -> tuple[Vector, PerConstraint]:
        dx, du = solve_kkt(self.hessian, self.basis, rhs, shift)
        return dx + self._along_flat(rhs), du

    def regularisation(self, dx: Vector, du: PerConstraint) -> tuple[Vector, PerConstraint]:
        return self._along_flat(dx / self.scaling**2) / self.scaling**2, jnp.zeros_like(du)

    def _along_flat(self, rhs: Vector) -> Vector:
        return project(self.basis, self.basis.directions @ rhs, self.basis.flat).direction


def face_of(problem: Stacked, basis: Basis, saturated: Saturated, scaling: Vector) -> Face:
    factor = ExactFactor(basis, problem.objective.times, scaling)
    rounding = jnp.array(entry_rounding(scaling.dtype), scaling.dtype)
    return Face(factor, basis.side, saturated, scaling, problem.norms(scaling), rounding)


def result_at(problem: Stacked, face: Face, point: Residual, status: Index, steps: Index) -> Result:
    """Without a certificate."""
    x, u = point.x, point.multipliers.high
    binding = binding_sides(problem, face, point, _usual(x))
    found = x, u, face.saturated, face.factor.basis, face.scaling, jnp.array(False)
    no_proof = jnp.zeros_like(u), jnp.zeros_like(x)
    return Result(*found, binding, some(binding != face.side), status, steps, *no_proof)


def proved_infeasible(
    problem: Stacked, basis: Basis, scaling: Vector, farkas: PerConstraint, x: Vector
) -> tuple[PerConstraint, Flag]:
    """The proof after refinement, and whether it stands beside the rounding of the rows at x."""
    cone, start = problem.scaled(0), Doubled.of(normalised(usable(problem, farkas)))
    face = face_of(cone, basis, None, scaling)
    refined = refine(cone, face, jnp.zeros_like(x), start, _usual(x), Effort(Goal.FARKAS))
    return conflict_at(problem, refined.point, x, face.norms)[:2]


def proved_unbounded(
    problem: Stacked, basis: Basis, scaling: Vector, ray: Vector
) -> tuple[Vector, Flag]:
    """The same for a ray. It may leave a working constraint, and a soft one to either side."""
    cone, ray, rates = problem.scaled(0), normalised(ray), problem.values(normalised(ray))
    leaves = jnp.abs(rates) > half_precision(ray.dtype) * largest(ray / scaling) * problem.sizes(
        scaling
    )
    escapes = leaves & problem.soft & jnp.isfinite(problem.limits(rates))
    saturated = None if problem.caps is None else jnp.where(escapes, jnp.sign(rates), 0)
    face = face_of(cone, basis, saturated, scaling)._replace(side=jnp.where(leaves, 0, basis.side))
    refined = refine(
        cone, face, ray, Doubled.of(jnp.zeros_like(rates)), _usual(ray), Effort(Goal.RAY)
    )
    ray = normalised(refined.point.x)
    return ray, refined.passes & descends(problem, ray)


def _usual(like: Vector) -> Standard:
    return Standard.of(default_tol(like.dtype), like)
