"""A kernel in a program for several devices.

Left alone, XLA's automatic partitioner would put a collective inside the sequential loop over a
sharded batch: slow at best, and an error on JAX 0.10. So each device gets the arrays whole.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, ParamSpec, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.sharding import AbstractMesh, AxisType, NamedSharding, PartitionSpec

from .concrete import place_of
from .stages import Share

Arrays = Sequence[jax.Array]
Arguments = ParamSpec("Arguments")
Answer = TypeVar("Answer")


def explicit_mesh(arrays: Arrays) -> AbstractMesh | None:
    """The mesh that is part of the types here, if any."""
    meshes = [jax.sharding.get_abstract_mesh()]
    meshes += [jax.typeof(array).sharding.mesh for array in arrays]
    return next((mesh for mesh in meshes if mesh.explicit_axes), None)


def on_auto_axes(function: Callable[..., Any], arrays: Arrays, out: Any) -> Any:
    """`function(*arrays)`. A loop that picks one member cannot be typed with a batch's sharding."""
    mesh = explicit_mesh(arrays)
    if mesh is None:
        return function(*arrays)
    with jax.sharding.use_abstract_mesh(mesh):
        return jax.sharding.auto_axes(function, axes=mesh.explicit_axes, out_sharding=out)(*arrays)


def any_sharding(function: Callable[Arguments, Answer]) -> Callable[Arguments, Answer]:
    """Let a jitted function of a batch mix arrays that are sharded explicitly with others.

    Its results are sharded like the batch, if their first axis has the batch's length.
    """

    @functools.wraps(function)
    def run(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Answer:
        arrays = (leaf for leaf in jax.tree.leaves((args, kwargs)) if isinstance(leaf, jax.Array))
        if explicit_mesh([array for array in arrays if not place_of(array).plain]) is None:
            return function(*args, **kwargs)
        return _sharded_alike(function, args, kwargs)

    return run


@eqx.filter_jit
def _sharded_alike(function: Callable[..., Any], args: Any, kwargs: Any) -> Any:
    given, static = eqx.partition((args, kwargs), eqx.is_array)
    arrays, structure = jax.tree.flatten(given)
    leading = ((a.shape[:1], jax.typeof(a).sharding.spec[0]) for a in arrays if a.ndim)
    length, axis = next((pair for pair in leading if pair[1]), (None, None))

    def in_two_parts(*arrays: jax.Array) -> tuple[Any, Any]:
        args, kwargs = eqx.combine(jax.tree.unflatten(structure, arrays), static)
        return eqx.partition(function(*args, **kwargs), lambda result: result.shape[:1] == length)

    return eqx.combine(*on_auto_axes(in_two_parts, arrays, (PartitionSpec(axis), PartitionSpec())))


def in_shares(
    run: Callable[[Arrays, Share | None], Arrays],
    arrays: Arrays,
    batch: tuple[int, ...],
    devices: int,
    split_inputs: Sequence[bool],
    split_results: Sequence[bool],
) -> list[jax.Array]:
    """Each device runs on its share of the first axis, where it lies, and all get the results.

    Of the arrays that are marked as split, a device holds only its share.
    """
    mesh = jax.sharding.get_abstract_mesh()
    if not mesh.auto_axes:
        mesh = AbstractMesh((devices,), ("devices",), axis_types=(AxisType.Auto,))

    def whole(array: jax.Array) -> jax.Array:
        return lax.with_sharding_constraint(array, NamedSharding(mesh, PartitionSpec()))

    if not (batch and isinstance(batch[0], int) and mesh.are_all_axes_auto):
        return list(map(whole, run(list(map(whole, arrays)), None)))
    size, names = math.ceil(batch[0] / devices), mesh.axis_names

    def filled_up(array: jax.Array) -> jax.Array:
        return jnp.pad(array, [(0, size * devices - batch[0])] + [(0, 0)] * (array.ndim - 1))

    results = jax.shard_map(
        lambda arrays: run(arrays, Share(lax.axis_index(names) * size, size)),
        mesh=mesh,
        in_specs=([PartitionSpec(names) if split else PartitionSpec() for split in split_inputs],),
        out_specs=PartitionSpec(names),
        check_vma=False,
    )([filled_up(a) if split else a for a, split in zip(arrays, split_inputs, strict=True)])
    pairs = zip(results, split_results, strict=True)
    return [(result if split else whole(result))[: batch[0]] for result, split in pairs]
