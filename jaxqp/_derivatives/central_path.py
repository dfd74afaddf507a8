"""The point of the central path at which each slack times its dual is mu, by Newton's method."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._backend.control import while_loop
from .._backend.form import data_type
from .._backend.vectors import Flag, Index, Scalar, every, largest
from .barrier import Barrier, NewtonSystem, reach
from .elimination import Slacks
from .._core.result import Result
from .._engine.task import Engine
from .._model.data import Data
from .._model.solution import Status
from .._tolerances import data_noise, default_tol, target_tol, tiny

MAX_NEWTON_STEPS = 60
TO_BOUNDARY = 0.95  # the share of a slack or a multiplier that one step may use up
NEAR = 1e-2  # a relative step so short that only rounding keeps Newton from shortening it


class CentralPoint(NamedTuple):
    """The point, with what its derivatives need. If none was `found`, all is finite and inert."""

    found: Flag
    x: Float[Array, " n"]
    multipliers: Float[Array, " k"]
    slacks: Slacks  # 1 where there is none
    mu: Scalar
    present: Bool[Array, "s k"]  # as in `Barrier`
    at_lower: Bool[Array, " k"]  # of two equal limits, the lower one is pressed on
    response: Any  # the engine's `Response`


class Iterate(NamedTuple):
    system: NewtonSystem
    step: Float[Array, " n"]
    slacks: Slacks
    offsets: Float[Array, " k"]  # the values, less those that the slacks stand for
    duals: Slacks
    error: Scalar  # the largest relative change of a slack or a dual that the last step asked for
    previous_error: Scalar
    steps_taken: Index


def find_centre(engine: Engine, inputs: tuple[Data, Result, Scalar]) -> CentralPoint:
    """It finds nothing if there is no path, as when the set of minimisers is unbounded."""
    data, optimum, mu = inputs
    barrier, system, step, slacks, offsets = engine.barrier_around(data, optimum, mu)
    usable = (optimum.status == Status.SOLVED) & (mu > 0) & (mu < jnp.inf)
    if barrier.weights is not None:  # a slack without a price would grow for ever
        usable &= every(~barrier.present[2:] | (barrier.kink_width > 0))
    far, duals = jnp.full_like(mu, jnp.inf), barrier.central_duals(slacks)
    start = Iterate(system, step, slacks, offsets, duals, far, far, jnp.int32(0))
    end = _newton(barrier, start, usable)

    rows = barrier.eliminated(end.slacks, barrier.central_duals(end.slacks))
    multipliers = rows.mean(barrier.of_parts(end.slacks))
    response, move, multipliers, fits = end.system.finished(end.step, multipliers)
    x, least = optimum.x + move, tiny(data_type(move.dtype))

    # The derivatives are taken in the data's type, which may have the smaller range.
    fits &= largest(jnp.concatenate([x, end.slacks.ravel(), rows.curvature])) * least < 1
    found = (end.error < NEAR) & fits & every(end.slacks > least)
    point = x, multipliers + barrier.capped, end.slacks
    centre = CentralPoint(found, *point, mu, barrier.present, optimum.active < 0, response)
    centre = jax.tree.map(lambda leaf: jnp.where(found, leaf, jnp.zeros_like(leaf)), centre)
    return centre._replace(slacks=jnp.where(found, end.slacks, 1))


def _newton(barrier: Barrier, start: Iterate, usable: Flag) -> Iterate:
    """Primal-dual steps on `slack * dual = mu`, each with one factor."""
    mu, present, dtype = barrier.mu, barrier.present, start.step.dtype
    enough = max(target_tol(default_tol(dtype), dtype), data_noise(dtype))

    def newton_step(last: Iterate) -> Iterate:
        system, step, slacks, offsets, duals, *_ = last
        rows, of_parts = barrier.eliminated(slacks, duals), barrier.of_parts(slacks)
        multipliers = rows.mean(of_parts) + rows.curvature * offsets
        system, direction, moves = system.solved(step, rows.curvature, multipliers)
        changes = rows.slack_changes(of_parts, moves + offsets)
        new_duals = jnp.where(present, (mu - duals * changes) / slacks, 0)
        error = largest(changes / slacks) + largest(jnp.where(present, slacks * duals / mu - 1, 0))
        length = jnp.minimum(TO_BOUNDARY * reach(slacks, -changes), 1)
        return Iterate(
            system,
            step + length * direction,
            slacks + length * changes,
            (1 - length) * offsets,
            jnp.maximum(new_duals, (1 - TO_BOUNDARY) * duals),
            jnp.where(every(jnp.isfinite(direction)), error, jnp.nan),
            last.error,
            last.steps_taken + 1,
        )

    def running(last: Iterate) -> Flag:
        stalled = (last.error < NEAR) & (last.error >= last.previous_error)
        return usable & (last.error > enough) & ~stalled & (last.steps_taken < MAX_NEWTON_STEPS)

    return while_loop(running, newton_step, start)
