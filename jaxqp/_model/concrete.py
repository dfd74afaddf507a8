"""The values of an array, where Python can see them."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np


def has_values(array: Any) -> bool:
    """Whether it is neither traced nor partly on other hosts. Nothing is copied."""
    if not isinstance(array, jax.Array):
        return isinstance(array, int | float) or hasattr(array, "__array__")
    # A tracer has no such attribute, and raises in either of two ways.
    try:
        return array.is_fully_addressable
    except (AttributeError, jax.errors.ConcretizationTypeError):
        return False


def concrete(array: Any) -> np.ndarray | None:
    """The values on the host, unless they are traced or live on other hosts."""
    if not has_values(array):
        return None
    view = host_view(array)
    if view is not None:
        return view
    with jax.transfer_guard_device_to_host("allow"):  # asked for, so no alarm
        return np.asarray(array)


def host_view(array: Any) -> np.ndarray | None:
    """For an array that `has_values`: the values, if they can be had without a copy."""
    if isinstance(array, jax.Array):
        devices: Any = array.sharding.device_set
        if len(devices) > 1 or next(iter(devices)).platform != "cpu":
            return None
    return np.asarray(array)


def concrete_part(array: Any, index: Mapping[int, int]) -> np.ndarray | None:
    """The part at one position of some axes. The rest does not leave its device."""
    if not has_values(array):
        return None
    where = [index.get(axis, slice(None)) for axis in range(array.ndim)]
    view = host_view(array)
    if view is not None:
        return view[tuple(where)]
    for shard in array.addressable_shards:
        spans = [range(size)[part] for size, part in zip(array.shape, shard.index, strict=True)]
        if all(
            index[axis] in span if axis in index else len(span) == array.shape[axis]
            for axis, span in enumerate(spans)
        ):
            for axis, position in index.items():
                where[axis] = position - spans[axis].start
            with jax.transfer_guard("allow"), jax.debug_nans(False), jax.debug_infs(False):
                return np.asarray(shard.data[tuple(where)])
    return None
