"""A stage for all the members of a batch at once, as suits an accelerator."""

import math
from typing import Any

import jax
import jax.numpy as jnp

from .broadcast import Axes, vmap_over
from .control import repeat, while_loop
from .stages import Batched, Loop, Stage, axes_of, spread, unflattened, unravel

# The members that need a rare stage take it in groups of this share of the batch. That bounds its
# memory, and also the number of groups if every member needs it.
RARE_SHARE = 32


def as_stage(loop: Loop) -> Stage:
    """Its turns are those of the member that needs most."""

    def run(carry: Any, part: Any) -> Any:
        def turn(last: tuple[jax.Array, Any]) -> tuple[jax.Array, Any]:
            state = loop.turn(carry, part, last[1])
            return loop.unfinished(state), state

        return while_loop(lambda last: last[0], turn, (jnp.array(True), loop.start(part)))[1]

    return Stage(run, loop.reads)


def in_lock_step(stage: Stage, carry: Any, part: Any, has: Axes, shape: tuple[int, ...]) -> Any:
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
    axes = axes_of(leaves, len(has))
    return jax.tree.unflatten(
        tree, [passed.get(at, Batched(leaf, axes)) for at, leaf in enumerate(results)]
    )


def where_needed(stage: Stage, carry: Any, part: Any, has: Axes, shape: tuple[int, ...]) -> Any:
    """Gather the members that need a rare stage, a group at a time, and put their results back."""
    assert stage.only_if is not None
    total = math.prod(shape)
    flat = jax.tree.map(lambda leaf: _flattened(leaf, has, shape), carry)
    needed = jax.vmap(stage.only_if)(flat)
    count, size = jnp.sum(needed, dtype=jnp.int32), (total + RARE_SHARE - 1) // RARE_SHARE
    order = jnp.argsort(~needed).astype(jnp.int32)

    def solve(carry: Any, number: jax.Array) -> Any:
        index = unravel(number, shape)
        return stage.function(carry, jax.tree.map(lambda leaf: leaf.member(index), part))

    def next_group(k: jax.Array, flat: Any) -> Any:
        members = order[jnp.minimum(k * size + jnp.arange(size, dtype=jnp.int32), count - 1)]
        results = jax.vmap(solve)(jax.tree.map(lambda rows: rows[members], flat), members)
        return jax.tree.map(lambda rows, new: rows.at[members].set(new), flat, results)

    flat = repeat((count + size - 1) // size, next_group, flat)
    return jax.tree.map(lambda array: unflattened(array, has, shape), flat)


def _flattened(leaf: Batched, has: Axes, shape: tuple[int, ...]) -> jax.Array:
    array = spread(leaf, shape)
    return array.reshape(math.prod(shape), *array.shape[len(has) :])
