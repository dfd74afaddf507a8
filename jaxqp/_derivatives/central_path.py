"""The point of the central path at which each slack times its dual is mu, by Newton's method."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._backend.control import while_loop
from .._backend.form import data_type
from .._backend.vectors import Flag, Index, Scalar, every, largest, some
from .._core.result import Result
from .._methods.interior_point.barrier import Barrier, reach
from .._methods.interior_point.elimination import Slacks
from .._model.data import Data
from .._model.layout import stack
from .._model.solution import Status
from .._tolerances import clearly_nonzero, data_noise, default_tol, least_interior, target_tol, tiny
from . import basis_barrier, factor_barrier
from .systems import NewtonSystem

MAX_NEWTON_STEPS = 100
TO_BOUNDARY = 0.95  # the share of a slack or a multiplier that one step may use up
FAR = 30  # the growth of a slack, from its start, at which it may be on its way to infinity
NEAR = 1e-2  # a relative step so short that only rounding keeps Newton from shortening it


class CentralPoint(NamedTuple):
    """The point, with what its derivatives need. If none was `found`, all is finite and inert."""

    found: Flag
    lost: Flag  # none was found, and nothing shows that there is none
    x: Float[Array, " n"]
    multipliers: Float[Array, " k"]
    slacks: Slacks  # 1 where there is none
    mu: Scalar
    present: Bool[Array, "s k"]  # as in `Barrier`
    at_lower: Bool[Array, " k"]  # of two equal limits, the lower one is pressed on
    response: Any  # a `Response`


class Iterate(NamedTuple):
    system: NewtonSystem
    step: Float[Array, " n"]
    slacks: Slacks
    offsets: Float[Array, " k"]  # the values, less those that the slacks stand for
    duals: Slacks
    error: Scalar  # the largest relative change of a slack or a dual that the last step asked for
    previous_error: Scalar
    steps_taken: Index
    escaping: Bool[Array, "s k"]  # the slacks that, far out, grew along a ray that no limit stops


def find_centre(inputs: tuple[Data, Result, Scalar]) -> CentralPoint:
    """There is no path if the set of minimisers is unbounded, and the iterates then escape.

    Limits that together imply an equality leave no interior. A second search keeps a trace of the
    start's offsets, which gives them one.
    """
    data, optimum, mu = inputs
    form: Any = basis_barrier if optimum.has_basis else factor_barrier
    barrier, system, step, slacks, offsets = form.barrier_around(data, optimum, mu)
    usable = (optimum.status == Status.SOLVED) & (mu > 0) & (mu < jnp.inf)
    problem, scaling, far = stack(data), optimum.scaling, jnp.full_like(mu, jnp.inf)
    duals, none = barrier.central_duals(slacks), jnp.zeros_like(barrier.present)
    start = Iterate(system, step, slacks, offsets, duals, far, far, jnp.int32(0), none)
    norms = problem.norms(scaling)
    norms = jnp.where(norms > 0, norms, 1)
    terms = problem.gradient_sizes(jnp.abs(optimum.x)) + problem.combined_sizes(optimum.multipliers)
    least_duals = data_noise(step.dtype) * largest(terms * scaling) / norms

    def search(last: tuple[Index, CentralPoint]) -> tuple[Index, CentralPoint]:
        removed = jnp.where(last[0] == 0, offsets, (1 - least_interior(step.dtype)) * offsets)
        end = _newton(barrier, start._replace(offsets=removed), norms)
        return last[0] + 1, _centre_at(end, barrier, optimum, least_duals)

    nothing = _centre_at(start, barrier, optimum, least_duals)._replace(lost=usable)
    return while_loop(lambda last: last[1].lost & (last[0] < 2), search, (jnp.int32(0), nothing))[1]


def _centre_at(
    end: Iterate, barrier: Barrier, optimum: Result, least_duals: Float[Array, " k"]
) -> CentralPoint:
    rows = barrier.eliminated(end.slacks, barrier.central_duals(end.slacks))
    multipliers = rows.mean(barrier.of_parts(end.slacks))
    response, move, multipliers, fits = end.system.finished(end.step, multipliers)
    x, least = optimum.x + move, tiny(data_type(move.dtype))

    # The derivatives are taken in the data's type, which may have the smaller range.
    fits &= largest(jnp.concatenate([x, end.slacks.ravel(), rows.curvature])) * least < 1
    # An escape can also end where the rounding of the cost acts as a price.
    fits &= ~some(end.escaping & (end.duals < least_duals))
    found = _has_converged(end) & fits & every(end.slacks > least)
    point = x, multipliers + barrier.capped, end.slacks, barrier.mu
    centre = CentralPoint(found, found, *point, barrier.present, optimum.active < 0, response)
    centre = jax.tree.map(lambda leaf: jnp.where(found, leaf, jnp.zeros_like(leaf)), centre)
    return centre._replace(
        lost=~found & ~some(end.escaping), slacks=jnp.where(found, end.slacks, 1)
    )


def _newton(barrier: Barrier, start: Iterate, norms: Float[Array, " k"]) -> Iterate:
    """Primal-dual steps on `slack * dual = mu`, each with one factor."""
    mu, present = barrier.mu, barrier.present

    def escaping(slacks: Slacks, changes: Slacks) -> Bool[Array, "s k"]:
        moves = changes / norms
        runs = (slacks > FAR * start.slacks) & (changes > NEAR * slacks)
        return runs & every(-moves <= clearly_nonzero(moves.dtype) * largest(runs * moves))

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
            last.escaping | escaping(slacks, changes),
        )

    def running(last: Iterate) -> Flag:
        return (
            ~_has_converged(last) & ~jnp.isnan(last.error) & (last.steps_taken < MAX_NEWTON_STEPS)
        )

    return while_loop(running, newton_step, start)


def _has_converged(last: Iterate) -> Flag:
    dtype = last.step.dtype
    stalled = (last.error < NEAR) & (last.error >= last.previous_error)
    return stalled | (last.error <= max(target_tol(default_tol(dtype), dtype), data_noise(dtype)))
