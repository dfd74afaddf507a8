"""A way to make LLVM vectorise a short loop on a CPU."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._jax.form import current_form

# LLVM unrolls a loop into scalar code, before it tries vectors, if that takes fewer than about 300
# instructions. Up to 10 turns it does so in any case, and from 64 on never.
SHORTEST, LONGEST, UNROLLED_SIZE = 11, 63, 300


def vectorised(array: Float[Array, "... n"]) -> Float[Array, "... n"]:
    """The same array. A loop that computes or reads it runs on vectors, about twice as fast.

    Each entry passes a test of its index, which always holds. The test makes the loop too long to
    unroll, and once the loop is vectorised its indices are constants, and the test is folded away.
    """
    n = array.shape[-1]
    if not (current_form().on_cpu and SHORTEST <= n <= LONGEST):
        return array
    bits = lax.bitcast_convert_type(array, jnp.dtype(f"int{8 * array.dtype.itemsize}"))
    zero = bits.astype(jnp.int32) * 2 & 1  # or XLA would compute the test apart
    index, turns = (
        lax.broadcasted_iota(jnp.int32, array.shape, array.ndim - 1),
        UNROLLED_SIZE // (3 * n),
    )
    holds = _scrambled(index + zero, turns) != _scrambled(np.array([-1], np.int32), turns)[0]
    return jnp.where(holds, array, 0)


def _scrambled(index: Any, turns: int) -> Any:
    """A one-to-one map of 32-bit integers that LLVM cannot see through."""
    for turn in range(turns):
        index = (index * 40503) ^ (turn + 1)
    return index
