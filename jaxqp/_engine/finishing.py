"""From where a method ended to what can be proved about the true problem, on that face."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._arrays.tolerances import negligible, target_tol
from .._arrays.vectors import Flag, Scalar, gather, inner
from .._jax.control import optimisation_barrier
from .._linalg.basis import Basis, project
from .._linalg.face import factor_face, refine, step_to_boundary
from .._methods.base import Outcome
from .._model.solution import Status
from .._model.stacked import Stacked
from .verify import (
    Checked,
    Scale,
    check_farkas,
    check_optimum,
    check_ray,
    error_scale,
    without_roundoff,
)

STEEPEST_LEVEL = 1e-3  # relative to c; a steeper slope is never put down to rounding


class Findings(NamedTuple):
    face: Basis
    optimum: Checked  # the minimum on the face
    attained: Flag  # false if the objective still slopes along the face, or overflowed
    centre: Float[Array, " n"]  # a point no higher than the method's, from which to go on
    farkas: Float[Array, " k"]
    infeasible: Flag
    ray: Float[Array, " n"]
    unbounded: Flag


def finish(problem: Stacked, outcome: Outcome, scale: Scale, tol: float) -> Findings:
    """Solve exactly on the outcome's working set, and check each claim that could follow."""
    strict = target_tol(tol, problem.c.dtype)
    face = factor_face(problem, outcome.side, scale.units)
    optimum = _minimum_on_face(problem, face, outcome.x, scale)
    centre, descent, level = _move_downhill(problem, face, outcome.x, optimum, scale, strict)
    attained = level & jnp.isfinite(optimum.objective)

    farkas, infeasible = check_farkas(problem, _mend(problem, face, outcome), scale, strict)
    infeasible &= outcome.status == Status.INFEASIBLE

    ray, unbounded = check_ray(problem, descent, scale, strict)
    unbounded &= optimum.primal_error <= tol
    if outcome.ray is not None:
        edge, proved = _check_edge(problem, outcome.x, outcome.ray, scale, strict)
        ray, unbounded = jnp.where(proved, edge, ray), unbounded | proved
    return Findings(face, optimum, attained, centre, farkas, infeasible, ray, unbounded)


def _minimum_on_face(problem: Stacked, face: Basis, x: Float[Array, " n"], scale: Scale) -> Checked:
    """The minimum nearest x. Only x's flat part is kept, so none of its rounding survives."""
    x = project(face, face.directions @ (x / scale.units**2), face.flat).direction
    x, multipliers = refine(problem, face, x, jnp.zeros_like(face.side), passes=3)
    return check_optimum(problem, x, multipliers, face.side, scale)


def _check_edge(
    problem: Stacked, x: Float[Array, " n"], edge: Float[Array, " n"], scale: Scale, tol: float
) -> tuple[Float[Array, " n"], Flag]:
    """A method's own proof of unboundedness: a feasible point, and a ray from it."""
    ray, stands = check_ray(problem, without_roundoff(edge, scale.units), scale, tol)
    nowhere = jnp.zeros_like(problem.lower)
    return ray, stands & (check_optimum(problem, x, nowhere, nowhere, scale).primal_error <= tol)


def _mend(problem: Stacked, face: Basis, outcome: Outcome) -> Float[Array, " k"]:
    """The method's proof of infeasibility, after a step of refinement."""
    return outcome.farkas - gather(face.directions @ problem.combine(outcome.farkas), face.slot)


def _move_downhill(
    problem: Stacked, face: Basis, x: Array, optimum: Checked, scale: Scale, tol: float
) -> tuple[Float[Array, " n"], Float[Array, " n"], Flag]:
    """Move towards the face's minimum, then down its flat directions, until a constraint blocks.

    Returns where that ends, the flat descent direction, and whether c is level along it.
    """

    def room_along(x: Float[Array, " n"], direction: Float[Array, " n"]) -> Scalar:
        rounding = negligible(x.dtype) * problem.sizes(error_scale(direction, Scale(scale.units)))
        ignored = jnp.where(face.side != 0, jnp.inf, rounding)
        return step_to_boundary(problem, x, direction, ignored)[0]

    share = jnp.minimum(room_along(x, optimum.x - x), 1)
    x = x + share * (optimum.x - x)
    # Q adds only rounding to a flat slope. Far out, that hides the slope from the residual check.
    _, descent, slope = project(face, face.directions @ -problem.c, face.flat)
    descent = optimisation_barrier(without_roundoff(descent, scale.units))
    costs = error_scale(problem.c, Scale(1 / scale.units))
    level = slope <= min(tol**0.4, STEEPEST_LEVEL) * inner(costs, jnp.abs(descent))
    room = room_along(x, descent)
    slides = ~level | (slope > tol * inner(optimum.force_sizes, jnp.abs(descent)))
    length = jnp.minimum(room, slope / jnp.abs(inner(descent, problem.Q @ descent)))
    return x + jnp.where(slides & (room < jnp.inf), length, 0) * descent, descent, level
