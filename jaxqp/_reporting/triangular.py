"""The warning for a Q that holds one triangle of a symmetric matrix."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._backend.concrete import concrete, has_values, host_view
from .._model.cost import Cost
from .alerts import warn


def warn_if_triangular(Q: Cost | Float[Array, "*batch n n"]) -> None:
    """Q is read where it lies: from another device, only the verdict comes to the host."""
    if isinstance(Q, Cost):  # a structure is symmetric by construction
        return
    view = host_view(Q)
    if (view is None and not has_values(Q)) or Q.shape[-1] < 2:
        return
    if view is None:
        with jax.ensure_compile_time_eval():  # a `jit` may close over this Q
            found = bool(concrete(_on_device(Q)))
    else:
        found = not _is_plainly_full(view) and bool(_any_triangular(np, view))
    if found:
        warn(
            "Q is triangular, and its symmetric part (Q + Q.T) / 2 is used, which halves the"
            " entries off the diagonal. If it is one triangle of a symmetric matrix, as OSQP takes"
            " it, pass Q + Q.T - diag(diag(Q))."
        )


def _is_plainly_full(Q: Float[np.ndarray, "*batch n n"]) -> bool:
    """A full Q almost always shows both triangles next to the diagonal, which is cheap to see."""
    if Q.ndim == 2:  # a small call cannot afford NumPy's reductions
        return bool(Q[0, 1] and Q[1, 0]) or Q.tobytes() == Q.T.tobytes()
    return bool((np.diagonal(Q, 1, -2, -1).any(-1) & np.diagonal(Q, -1, -2, -1).any(-1)).all())


def _any_triangular(numpy: Any, Q: Any) -> Any:
    below = numpy.broadcast_to(numpy.tri(Q.shape[-1], k=-1, dtype=bool), Q.shape)
    lower, upper = (numpy.any(Q, (-2, -1), where=mask) for mask in (below, below.mT))
    return (lower != upper).any()


@jax.jit
def _on_device(Q: Float[Array, "*batch n n"]) -> Bool[Array, ""]:
    return _any_triangular(jnp, Q)
