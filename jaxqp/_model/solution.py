"""What a solve returns, and what can start the next one."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from .readable import Indexable
from .status import Status as Status  # pickles name it here

RUNNING = -1  # the status inside a loop that has not ended


def status_of(*cases: tuple[Bool[ArrayLike, ""], Int[ArrayLike, ""]]) -> Int[Array, ""]:
    """The status of the first (test, status) pair whose test holds, else RUNNING."""
    status = jnp.int32(RUNNING)
    for test, value in reversed(cases):
        status = jnp.where(test, jnp.int32(value), status)
    return status


class Residuals(eqx.Module):
    """Absolute errors on the problem as given.

    `primal` is the largest violation of a constraint, `dual` the largest entry of
    `|Qx + c + A'y + G'z + z_box|`, and `gap` the distance between the primal and dual objectives.
    """

    primal: Float[Array, "*batch"]
    dual: Float[Array, "*batch"]
    gap: Float[Array, "*batch"]


class Certificate(eqx.Module):
    """The proof of `INFEASIBLE` or `UNBOUNDED`, scaled to a largest entry of 1; else zeros.

    Infeasible: `A'y + G'z + z_box = 0`, and the sum of each entry times the limit on its side is
    negative. Unbounded: `x` is a ray that keeps every constraint, with `Qx = 0` and `c'x < 0`.
    """

    x: Float[Array, "*batch n"]
    y: Float[Array, "*batch p"]
    z: Float[Array, "*batch m"]
    z_box: Float[Array, "*batch n"]


class Solution(Indexable):
    """The answers to a batch of problems.

    The multipliers satisfy `Qx + c + A'y + G'z + z_box = 0`, and are positive at an upper limit
    and negative at a lower one. `active` and `active_box` give the working set with the same
    signs, and `steps` counts its changes. `x`, `y`, `z`, `z_box` and `objective` are
    differentiable; a problem that failed has a finite `x` and a zero derivative.
    """

    x: Float[Array, "*batch n"]
    objective: Float[Array, "*batch"]
    y: Float[Array, "*batch p"]
    z: Float[Array, "*batch m"]
    z_box: Float[Array, "*batch n"]
    status: Int[Array, "*batch"]
    active: Int[Array, "*batch m"]
    active_box: Int[Array, "*batch n"]
    steps: Int[Array, "*batch"]
    residuals: Residuals
    certificate: Certificate

    def _printed(self) -> dict[str, Any]:
        return dict(x=self.x, objective=self.objective)


class WarmStart(eqx.Module):
    """A guess at the minimiser and its working set, each optional, with `Solution`'s signs.

    Given only `x`, the working set is what binds there. A poor guess costs steps, not accuracy.
    """

    x: Float[ArrayLike, "*batch n"] | None = None
    active: Int[ArrayLike, "*batch m"] | None = None
    active_box: Int[ArrayLike, "*batch n"] | None = None
