"""A fence that keeps XLA's automatic partitioner out of a kernel.

Left alone, it would put a collective inside the loop over a sharded batch: slow at best, and a
compilation error on JAX 0.10. Whether a program spans several devices is known only when it is
lowered (`in_shardings` leaves no mark on the arrays), so the fence has to be a primitive.
"""

from typing import Any, TypeVar

import jax
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir
from jax.sharding import AbstractMesh, NamedSharding, PartitionSpec

Tree = TypeVar("Tree")


def unpartitioned(tree: Tree) -> Tree:
    """The same arrays, whole on each device that XLA would spread them over. Not differentiable."""
    if jax.sharding.get_abstract_mesh().auto_axes:
        return lax.with_sharding_constraint(tree, PartitionSpec())
    return jax.tree.map(_fence.bind, tree)


def _lower_fence(context: Any, array: Any) -> Any:
    devices = getattr(context.module_context.axis_context, "num_devices", 1)  # none in shard_map
    if devices == 1:
        return [array]
    whole = NamedSharding(AbstractMesh((devices,), ("devices",)), PartitionSpec())
    constrain = mlir.lower_fun(lambda array: [lax.with_sharding_constraint(array, whole)])
    return constrain(context, array)


_fence = Primitive("unpartitioned")
_fence.def_impl(lambda array: array)
_fence.def_abstract_eval(lambda array: array)
batching.defvectorized(_fence)
mlir.register_lowering(_fence, _lower_fence)
