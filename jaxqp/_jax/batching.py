"""How the stages of a function of one problem run over a batch, in each form.

A plain `vmap` of a loop runs every problem for as long as the slowest, and streams the batch
through memory at each step. That suits an accelerator. A CPU is several times faster when it
solves one problem after another, each in cache.
"""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from .broadcast import Axes, vmap_over
from .control import repeat, update_if
from .form import current_form

# In lock step, the members that need a rare stage take it in groups of this share of the batch.
# That bounds its memory, and also the number of groups if every member needs it.
RARE_SHARE = 32


def _everything(inputs: Any) -> Any:
    return inputs


class Stage(NamedTuple):
    """`carry = function(carry, reads(inputs))`. It must not close over traced values.

    A stage runs once for all the members that share its carry and what it reads. One with a test,
    `only_if(carry)`, is rare: it keeps the carry's shapes, and costs nothing where the test fails.
    """

    function: Callable[[Any, Any], Any]
    reads: Callable[[Any], Any] = _everything
    only_if: Callable[[Any], jax.Array] | None = None


@dataclasses.dataclass(frozen=True)
class Batched:
    """An array whose leading axes are some of the batch's. It is a leaf of a pytree."""

    array: jax.Array
    axes: Axes

    def member(self, index: Sequence[Any], pick: Callable[[jax.Array, Any], jax.Array]) -> Any:
        array = self.array
        for position, is_own in zip(index, self.axes, strict=True):
            array = pick(array, position) if is_own else array
        return array


def run_stages(
    stages: Sequence[Stage],
    inputs: Any,
    finish: Callable[[Any], Any],
    count: jax.Array | None = None,
) -> Any:
    """Thread a carry through the stages, from None, and return `finish` of it for each member.

    `inputs` is a pytree of `Batched`. With a `count`, later members may be left as zeros.
    """
    leaves = jax.tree.leaves(inputs)
    sizes = batch_sizes([leaf.array.shape for leaf in leaves], [leaf.axes for leaf in leaves])
    steps = [(stage, stage.reads(inputs)) for stage in stages]
    steps.append((Stage(lambda carry, _: finish(carry)), None))
    own = [_axes_of(part, len(sizes)) for _, part in steps[:-1]] + [(True,) * len(sizes)]
    axes = itertools.accumulate(own, lambda one, other: tuple(map(max, one, other)))

    carry = None
    for has, pairs in itertools.groupby(zip(axes, steps, strict=True), lambda pair: pair[0]):
        shape = tuple(size if is_own else 1 for size, is_own in zip(sizes, has, strict=True))
        group = [step for _, step in pairs]
        if current_form().sequential:
            carry = _in_turn(group, carry, has, shape, count)
        else:
            for stage, part in group:
                run = _in_lock_step if stage.only_if is None else _where_needed
                carry = run(stage, carry, part, has, shape)
    return jax.tree.map(lambda leaf: _spread(leaf, sizes), carry)


def batch_sizes(shapes: Sequence[tuple[int, ...]], axes: Sequence[Axes]) -> tuple[int, ...]:
    sizes: dict[int, int] = {}
    for shape, has in zip(shapes, axes, strict=True):
        sizes |= zip((axis for axis, is_own in enumerate(has) if is_own), shape, strict=False)
    return tuple(sizes[axis] for axis in range(len(axes[0])))


def widened(tree: Any) -> Any:
    """The floats in the type that the kernel computes in."""
    given = current_form().given
    return jax.tree.map(lambda leaf: leaf.astype(float) if leaf.dtype == given else leaf, tree)


def _in_turn(
    group: list[tuple[Stage, Any]], carry: Any, has: Axes, shape: tuple[int, ...], count: Any
) -> Any:
    """One loop over the members, each of which takes all the stages of the group."""
    arguments = jax.tree.map(
        lambda leaf: leaf if any(leaf.axes) else Batched(widened(leaf.array), leaf.axes),
        (carry, [part for _, part in group]),
    )

    def solve(number: Any) -> Any:
        index = _unravel(number, shape)
        carry, parts = widened(jax.tree.map(lambda leaf: leaf.member(index, _row), arguments))
        for (stage, _), part in zip(group, parts, strict=True):
            needed = True if stage.only_if is None else stage.only_if(carry)
            carry = update_if(needed, functools.partial(_apply, stage, part), carry)
        return carry

    if not any(has):
        return jax.tree.map(lambda array: Batched(array, has), solve(0))

    def solve_and_store(number: jax.Array, results: Any) -> Any:
        return jax.tree.map(lambda rows, row: _with_row(rows, row, number), results, one(number))

    one, total = jax.jit(solve), math.prod(shape)
    blank = jax.eval_shape(one, jnp.int32(0))
    results = jax.tree.map(lambda leaf: lax.empty((total, *leaf.shape), leaf.dtype), blank)
    results = repeat(jnp.int32(total) if count is None else count, solve_and_store, results)
    return jax.tree.map(lambda array: _unflattened(array, has, shape), results)


def _apply(stage: Stage, part: Any, carry: Any) -> Any:
    return jax.jit(stage.function)(carry, part)  # so that it is traced once


def _in_lock_step(stage: Stage, carry: Any, part: Any, has: Axes, shape: tuple[int, ...]) -> Any:
    leaves, structure = jax.tree.flatten((carry, part))
    passed: dict[int, Batched] = {}

    def function(*arrays: jax.Array) -> Any:
        # An array that is handed on as it came must not gain the batch's axes.
        results, tree = jax.tree.flatten(stage.function(*jax.tree.unflatten(structure, arrays)))
        known = {id(array): leaf for array, leaf in zip(arrays, leaves, strict=True)}
        passed.update({at: known[id(leaf)] for at, leaf in enumerate(results) if id(leaf) in known})
        return jax.tree.unflatten(tree, results)

    mapped = vmap_over(function, [leaf.axes for leaf in leaves])
    results, tree = jax.tree.flatten(mapped(*(leaf.array for leaf in leaves)))
    axes = _axes_of(leaves, len(has))
    return jax.tree.unflatten(
        tree, [passed.get(at, Batched(leaf, axes)) for at, leaf in enumerate(results)]
    )


def _where_needed(stage: Stage, carry: Any, part: Any, has: Axes, shape: tuple[int, ...]) -> Any:
    """Gather the members that need a rare stage, a group at a time, and put their results back."""
    assert stage.only_if is not None
    total = math.prod(shape)
    flat = jax.tree.map(lambda leaf: _flattened(leaf, has, shape), carry)
    needed = jax.vmap(stage.only_if)(flat)
    count, size = jnp.sum(needed, dtype=jnp.int32), (total + RARE_SHARE - 1) // RARE_SHARE
    order = jnp.argsort(~needed).astype(jnp.int32)

    def solve(carry: Any, number: jax.Array) -> Any:
        index = _unravel(number, shape)
        return stage.function(carry, jax.tree.map(lambda leaf: leaf.member(index, _row), part))

    def next_group(k: jax.Array, flat: Any) -> Any:
        members = order[jnp.minimum(k * size + jnp.arange(size, dtype=jnp.int32), count - 1)]
        results = jax.vmap(solve)(jax.tree.map(lambda rows: rows[members], flat), members)
        return jax.tree.map(lambda rows, new: rows.at[members].set(new), flat, results)

    flat = repeat((count + size - 1) // size, next_group, flat)
    return jax.tree.map(lambda array: _unflattened(array, has, shape), flat)


def _axes_of(tree: Any, rank: int) -> Axes:
    return tuple(any(leaf.axes[axis] for leaf in jax.tree.leaves(tree)) for axis in range(rank))


def _unravel(number: Any, shape: tuple[int, ...]) -> list[Any]:
    index = []
    for size in shape[:0:-1]:
        number, position = lax.div(jnp.int32(number), jnp.int32(size)), number % size
        index.append(position)
    return [number, *index[::-1]][: len(shape)]


def _row(array: jax.Array, position: jax.Array) -> jax.Array:
    return lax.dynamic_index_in_dim(array, position, 0, False, allow_negative_indices=False)


def _with_row(array: jax.Array, row: jax.Array, position: jax.Array) -> jax.Array:
    return lax.dynamic_update_index_in_dim(array, row, position, 0, allow_negative_indices=False)


def _spread(leaf: Batched, shape: tuple[int, ...]) -> jax.Array:
    """The array with every axis of the batch."""
    absent = [axis for axis, is_own in enumerate(leaf.axes) if not is_own]
    array = jnp.expand_dims(leaf.array, absent)
    return jnp.broadcast_to(array, shape + array.shape[len(shape) :])


def _flattened(leaf: Batched, has: Axes, shape: tuple[int, ...]) -> jax.Array:
    array = _spread(leaf, shape)
    return array.reshape(math.prod(shape), *array.shape[len(has) :])


def _unflattened(array: jax.Array, has: Axes, shape: tuple[int, ...]) -> Batched:
    return Batched(array.reshape((*itertools.compress(shape, has), *array.shape[1:])), has)
