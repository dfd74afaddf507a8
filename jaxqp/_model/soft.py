"""Soft rows as an ordinary problem, which every method can solve and differentiate.

Each limit of G that was given gets a slack variable per row, priced at the row's weight w:

    minimise    1/2 x'Qx + c'x + w'(over + under)
    subject to  h_lower <= G x - over + under <= h,    over, under >= 0

The variables are x, then `over` if there is an h, then `under` if there is an h_lower. Rows keep
their numbers and their multipliers, which the slacks cap at w. All three functions take one
problem, and change nothing if it has no penalty.
"""

from dataclasses import replace

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from .._arrays.tolerances import default_tol, target_tol, tiny
from .._arrays.vectors import largest
from .data import Data
from .layout import Layout, stack
from .solution import Solution, WarmStart
from .stacked import NO_LIMIT


def with_slacks(data: Data) -> Data:
    """The equivalent problem without a penalty, differentiable in every array of `data`."""
    if data.penalty is None or data.G is None:
        return data
    n, m, dtype = len(data.c), len(data.G), data.c.dtype
    h_lower, h = _ordered_limits(data)
    limits = _slack_limits(h_lower, h)
    # A slack is fixed at zero if its row is hard, or has no limit on its side.
    usable = [_is_soft(data) & (side * limit < NO_LIMIT) for side, limit in limits]
    # An infinite cost is how the engine comes to report a bad weight as INVALID_INPUT.
    prices = [jnp.where(data.penalty >= 0, jnp.where(u, data.penalty, 0), jnp.inf) for u in usable]
    ceilings = [jnp.where(u, jnp.inf, 0).astype(dtype) for u in usable]
    extra, infinite = m * len(limits), jnp.full(n, jnp.inf, dtype)
    return Data(
        jnp.pad(data.Q, (0, extra)),
        jnp.concatenate([data.c, *prices]),
        A=None if data.A is None else jnp.pad(data.A, ((0, 0), (0, extra))),
        b=data.b,
        G=jnp.hstack([data.G, *(-side * jnp.eye(m, dtype=dtype) for side, _ in limits)]),
        h=h,
        h_lower=h_lower,
        lb=jnp.pad(-infinite if data.lb is None else data.lb, (0, extra)),
        ub=jnp.concatenate([infinite if data.ub is None else data.ub, *ceilings]),
    )


def start_with_slacks(start: WarmStart | None, data: Data) -> WarmStart | None:
    """A guess for `with_slacks(data)`: a slack is free where the guessed x violates its row."""
    if start is None or data.penalty is None or data.G is None:
        return start
    if start.x is None and start.active is None and start.active_box is None:
        return start
    dtype = data.c.dtype
    x = jnp.zeros_like(data.c) if start.x is None else jnp.asarray(start.x, dtype)
    values = data.G @ x
    rounding = target_tol(default_tol(dtype), dtype) * (jnp.abs(data.G) @ jnp.abs(x))
    active = jnp.zeros_like(values) if start.active is None else start.active
    box = [jnp.zeros_like(x) if start.active_box is None else start.active_box]
    point = [x]
    for side, limit in _slack_limits(*_ordered_limits(data)):
        excess = side * (values - limit)
        violated = _is_soft(data) & (excess > rounding) & (start.x is not None)
        point.append(jnp.where(violated, excess, 0))
        box.append(jnp.where(violated, 0, -1))
        active = jnp.where(violated, side, active)
    if start.active is None and start.active_box is None:
        return WarmStart(jnp.concatenate(point))
    x_and_slacks = None if start.x is None else jnp.concatenate(point)
    return WarmStart(x_and_slacks, active, jnp.concatenate(box))


def without_slacks(solution: Solution, data: Data) -> Solution:
    """The solution of `data` from that of `with_slacks(data)`. A violated row counts as active."""
    if data.penalty is None:
        return solution
    n, proof = len(data.c), solution.certificate
    x, ray = solution.x[:n], proof.x[:n]
    violation = _hard_violation(*lax.stop_gradient((data, x)))
    return replace(
        solution,
        x=x,
        objective=solution.objective + _price_of_crossing(data, solution.success),
        z_box=solution.z_box[:n],
        active_box=solution.active_box[:n],
        residuals=replace(solution.residuals, primal=violation),
        certificate=replace(proof, x=ray / (largest(ray) + tiny(ray.dtype)), z_box=proof.z_box[:n]),
    )


def _is_soft(data: Data) -> Bool[Array, " m"]:
    assert data.penalty is not None
    return data.penalty < NO_LIMIT


def _slack_limits(h_lower: Array | None, h: Array | None) -> list[tuple[int, Float[Array, " m"]]]:
    """The side and the limit of each block of slacks."""
    return [(side, limit) for side, limit in ((1, h), (-1, h_lower)) if limit is not None]


def _crossed(data: Data) -> Bool[Array, " m"]:
    assert data.h is not None and data.h_lower is not None
    finite = (data.h_lower < NO_LIMIT) & (data.h > -NO_LIMIT)
    return _is_soft(data) & finite & (data.h_lower > data.h)


def _ordered_limits(data: Data) -> tuple[Array | None, Array | None]:
    """A soft row whose limits cross costs the same as with them swapped, plus a constant."""
    if data.h is None or data.h_lower is None:
        return data.h_lower, data.h
    crossed = _crossed(data)
    return jnp.where(crossed, data.h, data.h_lower), jnp.where(crossed, data.h_lower, data.h)


def _price_of_crossing(data: Data, solved: Bool[Array, ""]) -> Float[Array, ""] | float:
    if data.h is None or data.h_lower is None or data.penalty is None:
        return 0.0
    counted = solved & _crossed(data)
    return jnp.sum(
        jnp.where(counted, data.penalty, 0) * jnp.where(counted, data.h_lower - data.h, 0)
    )


def _hard_violation(data: Data, x: Float[Array, " n"]) -> Float[Array, ""]:
    problem = stack(data)
    soft = Layout.of(data).join(None, _is_soft(data), None, jnp.array(False))
    return jnp.max(jnp.where(soft, 0, problem.violations(problem.values(x))), initial=0)
