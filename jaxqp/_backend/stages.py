"""The stages of a function of one problem, and the arrays of the batch that they read."""

import dataclasses
import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from .broadcast import Axes
from .one_thread import row_at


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


class Loop(NamedTuple):
    """A stage that repeats `state = turn(carry, reads(inputs), state)`.

    It takes at least one turn, and its last state is the next carry. In sequence the turns are
    those of the loop over the members, which stays at an `unfinished` one and runs its other
    stages again too. In a loop of its own, LLVM would move the work of every rare branch ahead of
    the first turn.
    """

    start: Callable[[Any], Any]
    turn: Callable[[Any, Any, Any], Any]
    unfinished: Callable[[Any], jax.Array]
    reads: Callable[[Any], Any] = _everything


class Share(NamedTuple):
    """The members that one device takes in turn. Those past the end are the last one again."""

    start: jax.Array
    size: int


@dataclasses.dataclass(frozen=True)
class Batched:
    """An array whose leading axes are some of the batch's. It is a leaf of a pytree."""

    array: jax.Array
    axes: Axes
    share: Share | None = None  # of the batch's first axis

    @property
    def shape(self) -> tuple[int, ...]:
        shape = self.array.shape
        return (self.share.size, *shape[1:]) if self.share and self.axes[0] else shape

    def member(self, index: Sequence[Any]) -> jax.Array:
        array = self.array
        index = [index[0] + self.share.start, *index[1:]] if self.share else index
        for position, is_own in zip(index, self.axes, strict=True):
            if is_own:
                array = row_at(array, position)
        return array


def taken_apart(tree: Any) -> tuple[Any, Callable[[Any], Any]]:
    """The arrays in a pytree of `Batched`, and a function that makes it again from such arrays."""
    leaves, structure = jax.tree.flatten(tree)
    start = next((leaf.share.start for leaf in leaves if leaf.share), None)

    def put_together(arrays: Any) -> Any:
        held, start = arrays
        rebuilt = [
            Batched(array, leaf.axes, leaf.share and leaf.share._replace(start=start))
            for array, leaf in zip(held, leaves, strict=True)
        ]
        return jax.tree.unflatten(structure, rebuilt)

    return ([leaf.array for leaf in leaves], start), put_together


def batch_sizes(shapes: Sequence[tuple[int, ...]], axes: Sequence[Axes]) -> tuple[int, ...]:
    sizes: dict[int, int] = {}
    for shape, has in zip(shapes, axes, strict=True):
        sizes |= zip((axis for axis, is_own in enumerate(has) if is_own), shape, strict=False)
    return tuple(sizes[axis] for axis in range(len(axes[0])))


def is_as_shared(part: Any, other: Any) -> bool:
    """For a stage's `reads`: whether the members that share `other` also share this part."""
    rank = len(jax.tree.leaves(other)[0].axes)
    return axes_of((part, other), rank) == axes_of(other, rank)


def axes_of(tree: Any, rank: int) -> Axes:
    return tuple(any(leaf.axes[axis] for leaf in jax.tree.leaves(tree)) for axis in range(rank))


def unravel(number: Any, shape: tuple[int, ...]) -> list[Any]:
    index = []
    for size in shape[:0:-1]:
        number, position = lax.div(jnp.int32(number), jnp.int32(size)), number % size
        index.append(position)
    return [number, *index[::-1]][: len(shape)]


def spread(leaf: Batched, shape: tuple[int, ...]) -> jax.Array:
    """The array with every axis of the batch."""
    absent = [axis for axis, is_own in enumerate(leaf.axes) if not is_own]
    array = jnp.expand_dims(leaf.array, absent)
    return jnp.broadcast_to(array, shape + array.shape[len(shape) :])


def unflattened(array: jax.Array, has: Axes, shape: tuple[int, ...]) -> Batched:
    return Batched(array.reshape((*itertools.compress(shape, has), *array.shape[1:])), has)
