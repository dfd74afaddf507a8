"""The point of the log-barrier's central path at which each slack times its multiplier is mu.

The problem is written in the coordinates of its optimum's basis, x = x* + step @ directions.
There every working constraint is one coordinate. So an equality is a coordinate that stays zero,
a small slack is found without cancellation, and the barrier's huge curvatures fall on the
diagonal, where they do not hurt a Cholesky factor: float32 follows the path to a tiny mu.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._arrays.tolerances import default_tol, target_tol
from .._arrays.vectors import Index, Scalar, largest, ratio_test
from .._jax.control import while_loop
from .._linalg.cholesky import inverse_cholesky
from .._linalg.face import diagonal

MAX_NEWTON_STEPS = 60
TO_BOUNDARY = 0.95  # the share of a slack or a multiplier that one step may use up
NEAR = 1e-2  # a relative step so short that only rounding keeps Newton from shortening it


class Barrier(NamedTuple):
    """Minimise `s'Ps/2 + g's - mu sum(log(slacks))` over the free coordinates of the step s."""

    P: Float[Array, "n n"]
    g: Float[Array, " n"]
    normals: Float[Array, "k n"]
    room: Float[Array, "2 k"]  # at s = 0, to the upper limits and to the lower ones
    limited: Bool[Array, "2 k"]  # which of them the barrier has
    free: Bool[Array, " n"]
    mu: Scalar

    def shrinkage(self, step: Float[Array, " n"]) -> Float[Array, "2 k"]:
        """What a step takes from each slack."""
        values = self.normals @ step
        return jnp.where(self.limited, jnp.stack([values, -values]), 0)

    def multipliers(self, slacks: Float[Array, "2 k"]) -> Float[Array, " k"]:
        of_upper, of_lower = jnp.where(self.limited, self.mu / slacks, 0)
        return of_upper - of_lower

    def gradient(self, step: Array, multipliers: Float[Array, " k"]) -> Float[Array, " n"]:
        return self.P @ step + self.g + multipliers @ self.normals


class Centre(NamedTuple):
    """An iterate of Newton's method, and in the end the point of the path."""

    step: Float[Array, " n"]
    slacks: Float[Array, "2 k"]  # 1 where there is no limit
    duals: Float[Array, "2 k"]
    hessian: Float[Array, "n n"]
    root: Float[Array, "n n"]  # root' root inverts the Hessian on the free coordinates
    error: Scalar  # the largest relative change of a slack or a dual that the last step asked for
    previous_error: Scalar
    steps_taken: Index

    @property
    def found(self) -> Bool[Array, ""]:
        return self.error < NEAR


def find_centre(barrier: Barrier, inward: Float[Array, " n"]) -> Centre:
    """Primal-dual Newton steps on `slack * dual = mu`, from a point along the direction `inward`.

    They find nothing if there is no path, as when the set of minimisers is unbounded.
    """
    mu, limited, dtype = barrier.mu, barrier.limited, inward.dtype

    def newton_step(centre: Centre) -> Centre:
        step, slacks, duals, *_ = centre
        hessian = barrier.P + (barrier.normals.T * (duals / slacks).sum(0)) @ barrier.normals
        root = _inverse_root(hessian, barrier.free)
        direction = root @ -barrier.gradient(step, barrier.multipliers(slacks)) @ root
        shrinkage = barrier.shrinkage(direction)
        new_duals = jnp.where(limited, (mu + duals * shrinkage) / slacks, 0)
        error = largest(shrinkage / slacks)
        error += largest(jnp.where(limited, slacks * duals / mu - 1, 0))
        length = jnp.minimum(TO_BOUNDARY * _reach(slacks, shrinkage), 1)
        return Centre(
            step + length * direction,
            slacks - length * shrinkage,
            jnp.maximum(new_duals, (1 - TO_BOUNDARY) * duals),
            hessian,
            root,
            jnp.where(jnp.isfinite(direction).all(), error, jnp.nan),
            centre.error,
            centre.steps_taken + 1,
        )

    def running(centre: Centre) -> Bool[Array, ""]:
        stalled = centre.found & (centre.error >= centre.previous_error)
        unfinished = centre.error > target_tol(default_tol(dtype), dtype)
        return unfinished & ~stalled & (centre.steps_taken < MAX_NEWTON_STEPS)

    step = jnp.minimum(_reach(barrier.room, barrier.shrinkage(inward)) / 2, 1) * inward
    slacks = jnp.where(limited, barrier.room - barrier.shrinkage(step), 1)
    duals, far = jnp.where(limited, mu / slacks, 0), jnp.array(jnp.inf, dtype)
    start = Centre(step, slacks, duals, barrier.P, barrier.P, far, far, jnp.int32(0))
    return while_loop(running, newton_step, start)


def _reach(slacks: Float[Array, "2 k"], shrinkage: Float[Array, "2 k"]) -> Scalar:
    return ratio_test(slacks.ravel(), shrinkage.ravel(), shrinkage.ravel() > 0)[0]


def _inverse_root(hessian: Float[Array, "n n"], free: Bool[Array, " n"]) -> Float[Array, "n n"]:
    moving = free & (diagonal(hessian) > 0)  # a variable that nothing depends on stays put
    both = moving[:, None] & moving
    identity = jnp.eye(len(free), dtype=hessian.dtype)
    return jnp.where(both, inverse_cholesky(jnp.where(both, hessian, identity)), 0)
