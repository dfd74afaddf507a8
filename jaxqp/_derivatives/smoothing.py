"""The exact optimum with the derivatives of a point on the central path. Every method shares them.

A kernel finds the point, and the rule here differentiates its conditions,

    Q x + c + N u = 0,    slack * dual = mu for each slack,    value = limit for an equality,

with the structure's Newton system. The rule calls `_centre` again, so it can be differentiated in
turn.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._backend.concrete import concrete
from .._backend.control import select
from .._backend.form import Batching, full_precision, in_type_of
from .._backend.kernel import run_kernel
from .._backend.vectors import Scalar
from .._core.result import Result
from .._methods.interior_point.elimination import Slacks, eliminate, part_multipliers, reciprocal
from .._model.data import Data
from .._model.inputs import as_array, to_device
from .._model.layout import Layout, price_of_crossing, stack
from .._model.solution import Solution
from .central_path import CentralPoint, find_centre
from .rule import Needs, at_point, change_of, finite

Point = tuple[Float[Array, " n"], Float[Array, " k"], Scalar, Slacks]  # the rule's, and the slacks


def read_smoothing(smoothing: Any, dtype: Any) -> Scalar | None:
    """The barrier parameter as an array, or None if it is known to be zero."""
    mu = as_array("smoothing", smoothing)
    if mu.ndim:
        raise ValueError(f"smoothing must be one number, but has shape {mu.shape}.")
    known = concrete(mu)
    if known is not None and not 0 <= known < float("inf"):
        raise ValueError(f"smoothing must be finite and at least 0, not {known}.")
    return None if known is not None and known == 0 else to_device(mu, dtype)


@full_precision
def with_smoothing(
    data: Data, result: Result, solution: Solution, mu: Scalar | None, needs: Needs
) -> Solution:
    """Give one problem's result the path's derivatives.

    Without a path it keeps its own. If there is one that was not found, they are NaN.
    """
    if mu is None:
        return solution
    inputs = lax.stop_gradient((data, result, mu))
    centre = run_kernel(find_centre, inputs, needs.batching)
    valid = (mu >= 0) & (mu < jnp.inf)  # a traced parameter could not be refused beforehand
    smooth = _centre(finite(data), jnp.where(valid, mu, 0), centre, needs.batching)[:3]

    layout, zero = Layout.of(data), jnp.zeros((), mu.dtype)
    # Without bounds, z_box is all the kinks'. With them, only the sum is read again.
    of_kinks = solution.z_box if layout.kinks and not layout.bounded else None
    multipliers = layout.join(solution.y, solution.z, solution.z_box, zero, of_kinks)
    exact = solution.x, multipliers, solution.objective
    model = select(valid, select(centre.found | centre.lost, smooth, exact), (zero, zero, zero))
    return at_point(solution, layout, _moving_like(model, exact))


@functools.partial(jax.custom_jvp, nondiff_argnums=(3,))
def _centre(data: Data, mu: Scalar, centre: CentralPoint, batching: Batching) -> Point:
    """Of the objective only the derivatives are used. Its zero must be batched as they are."""
    return centre.x, centre.multipliers, 0 * centre.mu, centre.slacks


@functools.partial(_centre.defjvp, symbolic_zeros=True)
def _centre_jvp(
    batching: Batching, primals: tuple[Data, Scalar, CentralPoint], tangents: tuple[Any, ...]
) -> Any:
    with in_type_of(primals[2].x):
        point = _centre(*primals, batching)
        return point, _movement(*primals, point, tangents[:2], batching)


@full_precision
def _movement(
    data: Data, mu: Scalar, centre: CentralPoint, point: Point, change: Any, batching: Batching
) -> Point:
    """Solve the linearised conditions."""
    (x, multipliers, _, slacks), present, problem = point, centre.present, stack(data)
    inverse_slacks = reciprocal(slacks, present)
    duals = mu * inverse_slacks
    rows = eliminate(present, slacks, duals, problem.stiffness)

    def terms(moved: tuple[Data, Scalar]) -> tuple[Array, ...]:
        """What the data and mu change while the point stands still."""
        data, mu = moved
        problem = stack(data)
        value = problem.objective.value(x) + price_of_crossing(data)
        weights = None if problem.caps is None else jnp.where(problem.soft, problem.caps, 0)
        if weights is not None:
            value += sum(problem.price(excess) for excess in jnp.where(present, slacks, 0)[2:])
        of_parts = part_multipliers(mu * inverse_slacks, slacks, weights, problem.stiffness)
        gradient = problem.gradient(x) + problem.combine(multipliers)
        return gradient, problem.values(x), problem.lower, problem.upper, of_parts, value

    changes = change_of(terms, (data, mu), change)[1]
    gradient, dvalues, dlower, dupper, of_parts, dobjective = (
        jnp.where(centre.found, part, 0) for part in changes
    )
    of_upper, of_lower = _shares_of_limits(centre, duals[:2] * inverse_slacks[:2])
    shift = dvalues - of_upper * dupper - of_lower * dlower
    dx, du, moves = centre.response.to(
        data, batching, rows.curvature, gradient, rows.mean(of_parts), shift
    )
    dslacks = rows.slack_changes(of_parts, moves)

    # By the envelope theorem, in which the large prices of rows in conflict need not cancel.
    within = jnp.where(present[0], -dslacks[0], dslacks[1])
    dobjective += lax.dot(multipliers, shift - within) + jnp.sum(duals[2:] * dslacks[2:])
    widening = jnp.stack([of_lower, of_upper]) * (dupper - dlower)
    dslacks += jnp.where(present, jnp.pad(widening, ((0, len(slacks) - 2), (0, 0))), 0)
    # Straight from every entry of the data, since a NaN sent through the solve may be masked.
    unknown = (
        jnp.where(centre.lost, jnp.nan, 0 * centre.mu) * change_of(_total, (data, mu), change)[1]
    )
    return dx + unknown, du + unknown, dobjective + unknown, dslacks


def _total(tree: Any) -> Scalar:
    return jnp.stack([jnp.where(jnp.isfinite(a), a, 0).sum() for a in jax.tree.leaves(tree)]).sum()


def _shares_of_limits(centre: CentralPoint, curvatures: Float[Array, "2 k"]) -> Float[Array, "2 k"]:
    """How much of its upper limit's move, and of its lower one's, a constraint feels."""
    limited = centre.present[0] | centre.present[1]
    shares = curvatures * reciprocal(curvatures[0] + curvatures[1], limited)
    return jnp.where(limited, shares, jnp.stack([~centre.at_lower, centre.at_lower]))


@jax.custom_jvp
def _moving_like(model: Any, value: Any) -> Any:
    """`value`, with the derivatives of `model`."""
    return value


@_moving_like.defjvp
def _moving_like_jvp(primals: tuple[Any, Any], tangents: tuple[Any, Any]) -> tuple[Any, Any]:
    return _moving_like(*primals), tangents[0]
