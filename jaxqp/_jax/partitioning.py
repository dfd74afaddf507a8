"""A fence that keeps XLA's automatic partitioner out of a kernel.

Left alone, it would put a collective inside the loop over a sharded batch: slow at best, and a
compilation error on JAX 0.10.
"""

from collections.abc import Sequence

import jax
from jax import lax
from jax.sharding import AbstractMesh, AxisType, NamedSharding, PartitionSpec


def unpartitioned(arrays: Sequence[jax.Array], devices: int) -> list[jax.Array]:
    """The same arrays, whole on each of the program's devices."""
    whole: PartitionSpec | NamedSharding = PartitionSpec()
    if not jax.sharding.get_abstract_mesh().auto_axes:
        mesh = AbstractMesh((devices,), ("devices",), axis_types=(AxisType.Auto,))
        whole = NamedSharding(mesh, PartitionSpec())
    return [lax.with_sharding_constraint(array, whole) for array in arrays]
