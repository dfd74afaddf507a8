"""A centre for the next round from the interior point method, with the face that it points to."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from .._backend.control import select
from .._backend.precise import Doubled
from .._backend.vectors import Scalar, largest
from .._methods.interior_point.path import Iterate, follow_path
from .._model.stacked import Stacked
from .._model.structure import Vector
from .._tolerances import noise, proximal_weight
from .scaling import equilibrate
from .shift import Centre, Guess
from .state import Rounds
from .structure import Structure


def from_the_interior(structure: Structure, problem: Stacked, state: Rounds, budget: int) -> Rounds:
    """If the path leads nowhere, as without an optimum, the rounds go on from where they were."""
    (result, centre, search, history), (scaling, length) = state, _units(problem)
    norms = problem.norms(scaling)
    end, present = follow_path(
        problem._replace(lower=problem.lower + search.moved, upper=problem.upper + search.moved),
        lambda compliance: structure.factor(problem, compliance, scaling),
        norms,
        length,
        budget - result.steps,
    )
    x, none = end.x, Doubled.of(jnp.zeros_like(end.multipliers))
    about_x = problem.gradient(x), Doubled.of(problem.values(x) - search.moved)
    tolerance = noise(x.dtype) * problem.sizes(jnp.abs(x))
    found = Centre(jnp.array(True), x, none, *about_x, jnp.abs(problem.c), tolerance)
    restarted = search._replace(number=jnp.maximum(search.number, 1), level=jnp.int32(0))
    # Limits that leave no interior make their multipliers swell. Only x is then worth keeping.
    knows_face = proximal_weight(x.dtype) * largest(end.multipliers * norms) < length
    guess = _face_at(problem, end, present)
    guess = guess._replace(multipliers=jnp.where(knows_face, guess.multipliers, 0))
    centre, guess, search = select(
        end.is_useful,
        (found, guess, restarted._replace(knows_face=knows_face)),
        (centre, Guess(result.multipliers, result.face.side, result.saturated), search),
    )
    result = result._replace(
        multipliers=guess.multipliers, saturated=guess.saturated, steps=result.steps + end.steps
    )
    search = search._replace(has_been_inside=jnp.array(True))
    return Rounds(result.with_side(guess.side), centre, search, history)


def _units(problem: Stacked) -> tuple[Vector, Scalar]:
    """A scaling in which costs and distances are alike, and the size of x in it."""
    scaling, _, _, extent = equilibrate(problem)
    norms = problem.norms(scaling)
    needed = jnp.where(norms > 0, jnp.maximum(problem.violations(0 * norms), 0) / norms, 0)
    extent = jnp.maximum(extent, largest(needed))
    slopes = problem.greatest_slopes()
    stiffness = jnp.maximum(
        largest(slopes * scaling) / extent, largest(problem.greatest_curvatures() * scaling**2)
    )
    unit = lax.rsqrt(jnp.where(stiffness > 0, stiffness, 1))
    return scaling * unit, extent / unit


def _face_at(problem: Stacked, end: Iterate, present: Bool[Array, "s k"]) -> Guess:
    u, binds, one = end.multipliers, end.binds & present, jnp.ones_like(end.multipliers)
    is_pinned = (problem.lower == problem.upper) | (binds[0] & binds[1])
    side = jnp.where(is_pinned, jnp.where(u < 0, -one, one), one * binds[0] - binds[1])
    u = jnp.where(side * u > 0, u, 0)
    if problem.caps is None:
        return Guess(u, side, None)
    beyond = present[2:] & ~binds[2:]
    saturated = one * beyond[0] - beyond[1]
    side = jnp.where((saturated != 0) | problem.priceless, 0, side)
    u = jnp.where(side != 0, u, problem.penalty_multipliers(end.x, saturated))
    return Guess(u, side, saturated)
