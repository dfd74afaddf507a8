"""The verdict on the constraints: whether x meets them, and whether it is near enough to tell."""

import jax.numpy as jnp

from .._backend.control import update_if
from .._backend.vectors import (
    Flag,
    every,
    larger,
    largest,
    smaller,
    some,
)
from .._model.stacked import Stacked
from .._tolerances import (
    clearly_nonzero,
    epsilon,
    forgiven,
    least_error,
    underflow,
)
from .residuals import Residual, Step
from .standard import Standard
from .structure import Face, PerConstraint


def feasibility(
    problem: Stacked, face: Face, point: Residual, step: Step, standard: Standard
) -> tuple[Flag, Flag, PerConstraint, PerConstraint]:
    """A `Verdict`'s `feasible`, `near`, `allowance` and `reach`.

    The rounding of a far x may hide a violation, which the step then shows.
    """
    allowed, over = _allowance(problem, face, point, standard), violations(problem, face, point)
    rounding, reach = standard.of_rows * point.row_terms, _reach(problem, face, point, standard)
    resolved = larger(standard.tol, 64 * standard.of_rows) * reach
    near = ~some(jnp.where(over >= -rounding, larger(rounding, over), 0) > resolved)

    def sharpened(rough: tuple[PerConstraint, Flag]) -> tuple[PerConstraint, Flag]:
        most = smaller(rough[0], resolved)
        exact = point._replace(values=point.values.plus(problem.values(step.dx)))
        # The step leaves nothing of a working row's violation, but for its rounding.
        left = clearly_nonzero(most.dtype) * epsilon(most.dtype) * point.row_terms
        limit = jnp.where(face.side != 0, larger(most, left), most)
        return most, rough[1] & every(violations(problem, face, exact) <= limit)

    allowed, feasible = update_if(~near, sharpened, (allowed, every(over <= allowed)))
    return feasible, near, allowed, reach


def violations(problem: Stacked, face: Face, point: Residual) -> PerConstraint:
    """A working constraint is violated on both sides of its limit, and a priceless one never."""
    piece = problem.piece(face.saturated)
    lower = jnp.where(face.side > 0, problem.upper, piece.lower)
    upper = jnp.where(face.side < 0, problem.lower, piece.upper)
    return jnp.where(problem.priceless, 0, larger(point.beyond(upper), -point.beyond(lower)))


def binding_sides(
    problem: Stacked, face: Face, point: Residual, standard: Standard
) -> PerConstraint:
    """The side of each constraint that x meets, and that would resist if x went beyond it."""
    near = touching(standard, point)
    at_upper, at_lower = (jnp.abs(point.beyond(v)) <= near for v in (problem.upper, problem.lower))
    side = jnp.where(at_upper, 1, -at_lower.astype(near.dtype))
    is_idle = (
        problem.priceless | (face.norms == 0) | (face.saturated is not None and face.saturated != 0)
    )
    return jnp.where(face.side != 0, face.side, jnp.where(is_idle, 0, side))


def touching(standard: Standard, point: Residual) -> PerConstraint:
    """The distance from a limit within which a constraint binds."""
    return larger(least_error(point.x.dtype), standard.of_rows) * point.row_terms


def _allowance(problem: Stacked, face: Face, point: Residual, standard: Standard) -> PerConstraint:
    """The violation that is only rounding, and also slight beside the row's own terms."""
    spread = face.norms * point.extent
    rounding = standard.of_rows * (2 * point.row_terms + smaller(spread, 16 * point.row_terms))
    own = larger(standard.tol, 2 * standard.of_rows) * point.row_terms
    limit = _nearer_limit(problem, point)
    is_beyond = (limit > 0) & (
        larger(point.beyond(problem.upper), -point.beyond(problem.lower)) > 0
    )
    floor = smaller(standard.floor * spread, jnp.where(is_beyond, standard.tol * limit, jnp.inf))
    return smaller(rounding, own) + floor + underflow(spread.dtype)


def _reach(problem: Stacked, face: Face, point: Residual, standard: Standard) -> PerConstraint:
    """As in `Verdict`. It is infinite where there can be no conflict."""
    norms, counts = face.norms, ~problem.soft & (face.norms > 0)
    reach = largest(jnp.where(counts, larger(larger(problem.lower, -problem.upper), 0) / norms, 0))
    own = _nearer_limit(problem, point)
    stands_for_zero = own <= (standard.floor > 0) * forgiven(own.dtype) * reach * norms
    most = jnp.where(~stands_for_zero, own / clearly_nonzero(norms.dtype), jnp.inf)
    sizes = own + smaller(reach * norms, most)
    return jnp.where(counts & (reach > 0) & (sizes > 0), sizes, jnp.inf)


def _nearer_limit(problem: Stacked, point: Residual) -> PerConstraint:
    """Its size."""
    values = point.values.high
    is_upper = values - problem.lower > problem.upper - values
    return jnp.abs(jnp.where(is_upper, problem.upper, problem.lower))
