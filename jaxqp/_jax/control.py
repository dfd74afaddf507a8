"""Control flow that also works inside `shard_map`. The package uses these in place of `lax`'s.

`shard_map` tracks which values vary over the mesh, and rejects a loop whose carry starts as a
constant and ends as data. Here every carry, and every branch's result, is cast to vary alike.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Int

State = TypeVar("State")


def while_loop(
    running: Callable[[State], Bool[Array, ""]], step: Callable[[State], State], state: State
) -> State:
    vary = _vary_like(lambda: (state, running(state), step(state)))
    return lax.while_loop(running, lambda state: vary(step(state)), vary(state))


def repeat(
    count: Int[ArrayLike, ""], step: Callable[[Int[Array, ""], State], State], state: State
) -> State:
    """Apply `step(k, state)` for k = 0, ..., count - 1."""
    return while_loop(
        lambda carry: carry[0] < count,
        lambda carry: (carry[0] + 1, step(*carry)),
        (jnp.int32(0), state),
    )[1]


def cond(
    test: Bool[ArrayLike, ""], if_true: Callable[[], State], if_false: Callable[[], State]
) -> State:
    if _varying_axes(test):
        return _cond_by_loops(test, if_true, if_false)
    vary = _vary_like(lambda: (if_true(), if_false()))
    return lax.cond(test, lambda: vary(if_true()), lambda: vary(if_false()))


def select(test: Bool[ArrayLike, ""], if_true: State, if_false: State) -> State:
    """`jnp.where` over two pytrees."""
    return jax.tree.map(lambda a, b: jnp.where(test, a, b), if_true, if_false)


def optimisation_barrier(values: State) -> State:
    """Compute the values here. XLA would repeat their formulas in each operation that uses them."""
    return lax.optimization_barrier(values)


def vary_alike(tree: State) -> State:
    """Inside `shard_map`, make every leaf vary over each mesh axis that any of them varies over."""
    return _vary_like(lambda: tree)(tree)


def _cond_by_loops(
    test: Bool[ArrayLike, ""], if_true: Callable[[], State], if_false: Callable[[], State]
) -> State:
    """JAX cannot `vmap` a `cond` whose test varies over the mesh while an operand does not."""
    if_true, if_false = jax.jit(if_true), jax.jit(if_false)  # so that each is traced once
    blank = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), jax.eval_shape(if_true))
    state = repeat(jnp.int32(test), lambda *_: if_true(), blank)
    return repeat(1 - jnp.int32(test), lambda *_: if_false(), state)


def _vary_like(example: Callable[[], Any]) -> Callable[[State], State]:
    """A cast that makes a pytree vary over every mesh axis that `example()` varies over."""
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return lambda tree: tree
    axes = frozenset().union(*map(_varying_axes, jax.tree.leaves(jax.eval_shape(example))))

    def cast(leaf: Array) -> Array:
        missing = tuple(axes - _varying_axes(leaf))
        return lax.pcast(leaf, missing, to="varying") if missing else leaf

    return lambda tree: jax.tree.map(cast, tree)


def _varying_axes(value: Any) -> frozenset[str]:
    return jax.typeof(value).manual_axis_type.varying
