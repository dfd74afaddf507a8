"""For a short horizon, a guess of the working set from a dense method, in the inputs alone.

A few dozen inputs take it a quarter of the time of Newton's steps. Condensing loses digits if the
plant is unstable, but its answer is only a warm start, and the plan is found and checked as ever.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._backend.broadcast import over_leading_axes
from .._backend.form import full_precision
from .._backend.partitioning import any_sharding
from .._backend.sweeps import at_stage, sweep
from .._backend.vectors import Index
from .._driver import find_optimum
from .._methods.dual_active_set import DualActiveSet
from .._model.data import from_checked, ranks_of
from .._model.shapes import MAX_MATRIX_ENTRIES
from .._model.solution import WarmStart
from .data import ControlData
from .stacking import Sizes

MOST_INPUTS = 48  # over the whole horizon
LEAST_STAGES = 5  # below this Newton needs too few steps to repay the compilation


class Guesser(DualActiveSet):
    """A state's row nearly cancels in Q's metric. Its true norm saves a quarter of the steps."""

    exact_norms = True


def condensing_pays(data: ControlData, sizes: Sizes) -> bool:
    has_limits = any(part is not None for part in (data.lb, data.ub, data.G))
    inputs, rows = sizes.horizon * sizes.nu, sizes.horizon * (sizes.rows + sizes.nx)
    is_small = inputs <= MOST_INPUTS and inputs * rows <= MAX_MATRIX_ENTRIES
    return has_limits and sizes.horizon >= LEAST_STAGES and is_small


@any_sharding
@functools.partial(jax.jit, static_argnames="sizes")
@full_precision
def condensed_guess(data: ControlData, sizes: Sizes) -> WarmStart:
    guess = functools.partial(_guess, sizes)
    return over_leading_axes(guess, (lax.stop_gradient(data),), ranks_of(data))


def _guess(sizes: Sizes, data: Any) -> WarmStart:
    """The rows are those of the stages, and then the states after the start."""
    (N, nx, nu, _), dtype = sizes, data.c.dtype
    rows, cost = data.Q.row_map(data.A, data.G, data.c, False), data.Q
    rollout = functools.partial(_rollout, rows.dynamics.columns)
    pushes = jnp.eye(N * nu, dtype=dtype).reshape(-1, N, nu)
    responses = jax.vmap(rollout, (0, None))(pushes, jnp.zeros((N + 1, nx), dtype))
    drift = rollout(jnp.zeros((N, nu), dtype), data.b.reshape(N + 1, nx))

    def states(z: Array) -> Array:
        return sizes.apart(z)[0][1:].ravel()

    def values(z: Array) -> Array:
        return jnp.concatenate([*rows.general_values(z), states(z)])

    def per_row(of_rows: Array | None, of_bounds: Array | None, absent: float) -> Array:
        of_rows = jnp.full(N * sizes.rows, absent, dtype) if of_rows is None else of_rows
        of_bounds = jnp.full_like(data.c, absent) if of_bounds is None else of_bounds
        return jnp.concatenate([of_rows, states(of_bounds)])

    def prices(own: Array | None, other: Array | None) -> Array | None:
        return jnp.zeros_like(other) if own is None and other is not None else own

    arrays = dict(
        Q=lax.dot(jax.vmap(cost.times)(responses), responses.T),
        c=lax.dot(responses, cost.objective(data.c).gradient(drift)),
        G=jax.vmap(values, out_axes=1)(responses),
        h=per_row(data.h, data.ub, jnp.inf) - values(drift),
        h_lower=per_row(data.h_lower, data.lb, -jnp.inf) - values(drift),
    )
    arrays |= {
        k: sizes.apart(vars(data)[k])[1].ravel() for k in ("lb", "ub") if vars(data)[k] is not None
    }
    quadratic = data.quadratic_penalty, data.box_quadratic_penalty
    linear = prices(data.penalty, quadratic[0]), prices(data.box_penalty, quadratic[1])
    if any(part is not None for part in linear):
        arrays["penalty"] = per_row(*linear, jnp.inf)
    if any(part is not None for part in quadratic):
        arrays["quadratic_penalty"] = per_row(*quadratic, 0)

    solution = find_optimum(from_checked(arrays, False), Guesser(), quick=True)[0]
    of_rows, of_states = jnp.split(solution.active, [N * sizes.rows])
    of_inputs, start = solution.active_box.reshape(N, nu), jnp.zeros(nx, of_rows.dtype)
    active_box = sizes.flat(of_states.reshape(N, nx), of_inputs, start)
    # Only a soft limit needs the point, to tell whether it is violated.
    x = drift + lax.dot(solution.x, responses) if "penalty" in arrays else None
    return WarmStart(x, of_rows, active_box)


def _rollout(
    dynamics: Float[Array, "#N nz nx"], inputs: Float[Array, "N nu"], shift: Float[Array, "N+1 nx"]
) -> Float[Array, " n"]:
    def forwards(x: Array, k: Index) -> tuple[Array, Array]:
        stage = jnp.concatenate([x, at_stage(inputs, k)])
        return at_stage(shift, k + 1) - lax.dot(stage, at_stage(dynamics, k)), stage

    last, stages = sweep(forwards, shift[0], len(inputs))
    return jnp.concatenate([stages.ravel(), last])
