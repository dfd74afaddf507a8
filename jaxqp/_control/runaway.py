"""A centre for a plant that runs away from its bounded inputs.

Its multipliers grow exponentially with the horizon, and rounds would need long to build them up.
The regulator's own closed loop, with its inputs clipped, has them at once.
"""

import jax.numpy as jnp
from jaxtyping import Array

from .._backend.control import select
from .._backend.matrices import joined
from .._backend.sweeps import at_stage, sweep
from .._backend.vectors import Flag, Index, indices, some, take
from .._checks.optimality import is_feasible
from .._model.stacked import Stacked
from .._core.structure import Centre
from .model import ControlRows, by_stage
from .riccati import Table, balancing_costates

OVERDRIVE = 1e-2  # a relative violation that is plain


def overdrives(problem: Stacked, centre: Centre) -> Flag:
    """Whether the inputs are still plainly beyond their bounds."""
    (lower, upper), (_, nx, nz), z = problem.bounds, problem.row_map.sizes, centre.x
    excess, is_input = jnp.abs(z - jnp.clip(z, lower, upper)), indices(problem.n) % nz >= nx
    return some(is_input & (excess > OVERDRIVE * jnp.abs(z)))


def clipped_loop(problem: Stacked, regulator: Table, centre: Centre) -> Centre:
    """Unless that breaks a hard limit, which the centre's multipliers are then about to prove."""
    rows: ControlRows = problem.row_map
    (N, nx, nz), shift = rows.sizes, problem.upper[: rows.equations].reshape(-1, rows.sizes[1])
    planned, lower, upper = (by_stage(v, nx, nz)[0] for v in (centre.x, *problem.bounds))

    def forwards(x: Array, k: Index) -> tuple[Array, Array]:
        gain, plan = take(regulator.gain, k), take(planned, k)
        u = plan[nx:] - (gain[:, :nx] @ (x - plan[:nx])) @ gain[:, nx:]
        stage = jnp.concatenate([x, jnp.clip(u, take(lower, k)[nx:], take(upper, k)[nx:])])
        return take(shift, k + 1) - stage @ at_stage(rows.dynamics.columns, k), stage

    last, stages = sweep(forwards, shift[0], N)
    z = joined(stages.ravel(), last)
    costates, left = balancing_costates(rows, problem.gradient(z))
    presses = z == jnp.where(left < 0, problem.bounds[1], problem.bounds[0])
    of_rows = jnp.pad(costates, (0, problem.m - rows.equations))
    looped = centre._replace(x=z, multipliers=joined(of_rows, jnp.where(presses, -left, 0)))
    return select(is_feasible(problem, z, OVERDRIVE), looped, centre)
