"""What a call that returns no status gives for a problem that was not solved."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree


@jax.jit
def nan_unless(
    success: Bool[Array, "*batch"], answer: PyTree[Float[Array, "..."]]
) -> PyTree[Float[Array, "..."]]:
    """Each leaf starts with the batch's axes. A selection stops even a cotangent that is NaN."""

    def selected(leaf: Float[Array, "..."]) -> Float[Array, "..."]:
        kept = jnp.expand_dims(success, range(success.ndim, leaf.ndim))
        return jnp.where(kept, leaf, jnp.nan)

    return jax.tree.map(selected, answer)
