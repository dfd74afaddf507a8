"""The problem about a centre, whose data are the precise residuals there.

A method then sees the errors at their own scale. An offset in c has gone into the multipliers of
the equalities, and a mask into that of its bound.
"""

from typing import NamedTuple

import jax.numpy as jnp

from .._backend.precise import Doubled
from .._backend.vectors import Flag, larger, largest, smaller, smallest
from .._model.stacked import Saturated, Stacked
from .._model.structure import Vector
from .._tolerances import proximal_weight
from .structure import Face, PerConstraint, Round
from .verdict import Verdict, excess


class Evidence(NamedTuple):
    """What a round has found."""

    x: Vector  # this and the next four as in `Residual`
    multipliers: Doubled
    dual: Vector
    values: Doubled
    row_terms: PerConstraint
    binding: PerConstraint
    verdict: Verdict
    is_optimal: Flag
    ray: Vector
    recedes: Flag  # the ray keeps every constraint
    is_descent: Flag  # and the objective plainly falls along it
    farkas: PerConstraint
    cancels: Flag  # some normals do
    is_conflict: Flag  # and their limits plainly conflict
    relaxation: PerConstraint

    @staticmethod
    def blank(x: Vector, u: Doubled) -> "Evidence":
        zeros, none, no = jnp.zeros_like(x), jnp.zeros_like(u.high), jnp.array(False)
        point = x, u, zeros, Doubled.of(none), none, none, Verdict.blank(none)
        return Evidence(*point, no, zeros, no, no, none, no, no, none)


class Centre(NamedTuple):
    is_shifted: Flag  # if not, it is the origin, and all the rest is zero
    x: Vector
    absorbed: Doubled  # the multipliers that are a part of c
    c: Vector
    values: Doubled
    slopes: Vector  # this and the next as in `Round`
    tolerance: PerConstraint


class Guess(NamedTuple):
    multipliers: PerConstraint
    side: PerConstraint
    saturated: Saturated


def origin(problem: Stacked) -> tuple[Centre, Guess]:
    zeros, none = jnp.zeros(problem.n, problem.lower.dtype), jnp.zeros_like(problem.lower)
    centre = Centre(jnp.array(False), zeros, Doubled.of(none), zeros, Doubled.of(none), zeros, none)
    return centre, Guess(none, none, None if problem.caps is None else none)


def shifted(problem: Stacked, centre: Centre, moved: PerConstraint) -> Stacked:
    high, low = centre.values.high, jnp.where(centre.is_shifted, centre.values.low, -moved)
    problem = problem.with_c(jnp.where(centre.is_shifted, centre.c, problem.c))
    return problem._replace(lower=(problem.lower - high) - low, upper=(problem.upper - high) - low)


def recentred(
    problem: Stacked, face: Face, found: Evidence, last: Round, relaxation: PerConstraint
) -> tuple[Centre, Guess]:
    """A multiplier keeps only as much as could be needed to change the working set."""
    u, norms, verdict = found.multipliers, face.norms, found.verdict
    out = jnp.where(face.side != 0, larger(excess(problem, face, u.high), 0), 0)
    errors = jnp.abs(found.dual) + problem.combined_sizes(out)
    costs = jnp.abs(problem.c) + jnp.abs(problem.objective.times(found.x))
    typical = smallest(jnp.where(costs > 0, costs * face.scaling, jnp.inf))
    violations = larger(problem.violations(found.values.high), 0) * ~problem.soft
    stiffest = largest(problem.objective.diagonal() * face.scaling**2)
    needed = larger(
        jnp.where(typical < jnp.inf, typical, 0),
        stiffest * largest(jnp.where(norms > 0, violations / norms, 0)),
    )
    needed = larger(largest(errors * face.scaling), needed)
    most = jnp.where(
        problem.soft | (needed == 0), jnp.inf, needed / proximal_weight(norms.dtype) / norms
    )

    stays = (face.side != 0) & ~verdict.misplaced
    kept = jnp.where(problem.is_equality, 0, jnp.clip(u.high, -most, most))
    kept = jnp.where((face.side != 0) & ~stays, u.high, kept)
    absorbed = u.plus(-kept).map(lambda part: jnp.where(kept == u.high, 0, part))
    c = found.dual - problem.combine(kept)
    saturated = face.saturated
    if saturated is not None and problem.caps is not None:
        saturated = jnp.where(
            verdict.misplaced & (2 * jnp.abs(u.high) > problem.caps), jnp.sign(u.high), saturated
        )
        kept = jnp.where(face.side != 0, smaller(larger(kept, -problem.caps), problem.caps), kept)
    kept = jnp.where((face.side * kept < 0) & (problem.lower != problem.upper), 0, kept)

    is_held_back = ~verdict.level & last.is_later
    slopes = jnp.where(is_held_back, errors, last.slopes)
    values = found.values.plus(-relaxation)
    centre = Centre(jnp.array(True), found.x, absorbed, c, values, slopes, verdict.allowance / 2)
    side = jnp.where(
        stays,
        jnp.where((u.high != 0) & (problem.lower == problem.upper), jnp.sign(u.high), face.side),
        0,
    )
    return centre, Guess(kept, side, saturated)
