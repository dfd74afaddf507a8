"""Leading batch axes that broadcast, expressed through `vmap` so that shared arrays stay shared."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from .control import vary_alike


@contextlib.contextmanager
def usual_promotion() -> Iterator[None]:
    """The package is written for JAX's default rules, whatever its caller has made errors."""
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        yield


def leading_shapes(leaves: list[jax.Array], ranks: Any) -> list[tuple[int, ...]]:
    ranked = zip(leaves, jax.tree.leaves(ranks), strict=True)
    return [leaf.shape[: leaf.ndim - rank] for leaf, rank in ranked]


@usual_promotion()
def over_leading_axes(function: Callable[..., Any], arguments: tuple[Any, ...], ranks: Any) -> Any:
    """Apply a function of one problem. `ranks` has each leaf's rank for one problem."""
    leaves, structure = jax.tree.flatten(vary_alike(arguments))
    leading = leading_shapes(leaves, ranks)
    batch = np.broadcast_shapes(*leading)
    padded = [(1,) * (len(batch) - len(shape)) + shape for shape in leading]

    def mapped(*leaves: jax.Array) -> Any:
        return function(*jax.tree.unflatten(structure, leaves))

    for axis in reversed(range(len(batch))):
        in_axes = tuple(None if shape[axis] == 1 else 0 for shape in padded)
        mapped = jax.vmap(mapped, in_axes, axis_size=batch[axis])
    return mapped(
        *(
            leaf.squeeze([axis for axis, size in enumerate(shape) if size == 1])
            for leaf, shape in zip(leaves, leading, strict=True)
        )
    )
