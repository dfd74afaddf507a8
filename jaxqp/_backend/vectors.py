"""Indexing and searching, in the forms that compile to the leanest loops."""

import functools
import itertools
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int, Shaped

from .control import State, while_loop
from .form import current_form
from .simd import vectorised

Scalar = Float[Array, ""]
Index = Int[Array, ""]
Flag = Bool[Array, ""]
FUSED_HALVINGS = 3  # each doubles the copies of the entries' formula that are compiled
WARP = 32


def indices(n: int) -> Int[Array, " n"]:
    return jnp.arange(n, dtype=jnp.int32)


def take(
    array: Shaped[Array, "n ..."], index: Int[ArrayLike, ""], axis: int = 0
) -> Shaped[Array, "..."]:
    """`array[index]` without the code for negative indices; the index is clamped."""
    return lax.dynamic_index_in_dim(array, index, axis, False, allow_negative_indices=False)


def put(
    array: Shaped[Array, "n ..."], index: Int[ArrayLike, ""], value: ArrayLike, axis: int = 0
) -> Shaped[Array, "n ..."]:
    """`array.at[index].set(value)` without a scatter; the index is clamped."""
    value = jnp.asarray(value, array.dtype)
    if current_form().sequential or axis:
        return lax.dynamic_update_index_in_dim(
            array, value, index, axis, allow_negative_indices=False
        )
    here = lax.broadcasted_iota(jnp.int32, array.shape, 0) == jnp.clip(index, 0, len(array) - 1)
    return jnp.where(here, value, array)


def gather(vector: Shaped[Array, " n"], index: Int[Array, " k"]) -> Shaped[Array, " k"]:
    """`vector[index]`, with zero where the index is negative."""
    picked = vector.at[index].get(mode="clip", wrap_negative_indices=False)
    return jnp.where(index >= 0, picked, 0)


def first(mask: Bool[Array, " n"]) -> Index:
    """Index of the first true entry, or of the last entry if none is true."""
    return smallest(jnp.where(mask, indices(len(mask)), len(mask) - 1))


def in_order(
    places: Int[Array, " n"], step: Callable[[Index, State], State], state: State
) -> State:
    """Apply `step(k, state)` for each k in place 0, then for each in place 1, and for no other."""
    n = len(places)
    turns = indices(n) + n * places.astype(jnp.int32)

    def take_turn(carry: tuple[Index, State]) -> tuple[Index, State]:
        now, state = carry
        state = step(jnp.where(now < n, now, now - n), state)
        return smallest(jnp.where(turns > now, turns, 2 * n)), state

    return while_loop(lambda carry: carry[0] < 2 * n, take_turn, (smallest(turns), state))[1]


def near_argmax(scores: Float[Array, " n"]) -> Index:
    """Index of the largest score if one is positive, else of any that is not.

    Positive floats sort like their bit patterns, so on a CPU the index rides in the last bits
    through one integer reduction. Scores within 2n ulps of each other tie, and the first wins.
    """
    if not current_form().on_cpu:  # a TPU has no such cast for float64
        return lax.argmax(scores, 0, jnp.int32)
    integer = _integer_like(scores)
    last_bits = (1 << (len(scores) - 1).bit_length()) - 1
    keys = (lax.bitcast_convert_type(scores, integer) | last_bits) - lax.iota(integer, len(scores))
    return (~_reduced(jnp.maximum, jnp.max, keys) & last_bits).astype(jnp.int32)


def at_argmax(scores: Float[Array, " n"], *columns: Shaped[Array, " n"]) -> tuple[Array, ...]:
    """`near_argmax`, its score, and the entry of each column there.

    In lock step they ride through one reduction, where each look-up would be a launch.
    """
    if current_form().sequential:
        scores = lax.optimization_barrier(vectorised(scores))  # or each look-up would redo them
        index = near_argmax(scores)
        return index, *(take(column, index) for column in (scores, *columns))

    def better(one: tuple[Array, ...], other: tuple[Array, ...]) -> tuple[Array, ...]:
        wins = (one[1] > other[1]) | ((one[1] == other[1]) & (one[0] < other[0]))
        return tuple(lax.select(wins, a, b) for a, b in zip(one, other, strict=True))

    operands = indices(len(scores)), scores, *columns
    zeros = (jnp.zeros((), column.dtype) for column in columns)
    starts = jnp.int32(0), jnp.array(-jnp.inf, scores.dtype), *zeros
    return tuple(lax.reduce(tuple(map(_filling_lanes, operands, starts)), starts, better, (0,)))


def at_first(mask: Bool[Array, " n"], column: Float[Array, " n"]) -> tuple[Index, Scalar]:
    """`first`, and the column's entry there. The mask must have a true entry."""
    if current_form().sequential:
        return (index := first(mask)), take(column, index)
    index, _, entry = at_argmax(mask.astype(column.dtype), column)
    return index, entry


def largest(array: Float[Array, "..."]) -> Scalar:
    """The largest magnitude, or NaN; zero for an empty array. It has no derivative."""
    if not current_form().on_cpu:
        return jnp.max(jnp.abs(lax.stop_gradient(array)), initial=0)
    # Magnitudes sort like their bit patterns, and integers compare several times faster.
    bits = lax.bitcast_convert_type(jnp.abs(array), _integer_like(array))
    most = _reduced(jnp.maximum, functools.partial(jnp.max, initial=0), bits)
    return lax.bitcast_convert_type(most, array.dtype)


def running_largest(size: Scalar, vector: Float[Array, " n"]) -> Scalar:
    """`max(size, largest(vector))` for a main loop: in lock step one launch, and not three."""
    if current_form().sequential:
        return lax.optimization_barrier(larger(size, largest(vector)))
    return jnp.maximum(size, at_argmax(jnp.abs(vector))[1])


def plus_multiple(
    x: Float[Array, " n"], factor: Scalar, y: Float[Array, " n"]
) -> Float[Array, " n"]:
    """`x + factor * y`. This and the next two are `vectorised`, for a main loop."""
    return vectorised(x + factor * y)


def multiple(factor: Scalar, x: Float[Array, " n"]) -> Float[Array, " n"]:
    return vectorised(factor * x)


def masked(mask: Bool[Array, " n"], x: Float[Array, " n"]) -> Float[Array, " n"]:
    """x where the mask holds, and zero elsewhere."""
    return jnp.where(mask, vectorised(x), 0)


def larger(one: ArrayLike, other: ArrayLike) -> Array:
    """`jnp.maximum` in one instruction and not five, as it may lose a NaN in its first argument."""
    return jnp.where(jnp.greater(one, other), one, other)


def smaller(one: ArrayLike, other: ArrayLike) -> Array:
    """As `larger`."""
    return jnp.where(jnp.less(one, other), one, other)


def smallest(array: Shaped[Array, "..."]) -> Shaped[Array, ""]:
    return _reduced(jnp.minimum, jnp.min, array)


def every(mask: Bool[Array, "..."]) -> Flag:
    return _reduced(jnp.logical_and, jnp.all, mask)


def some(mask: Bool[Array, "..."]) -> Flag:
    return _reduced(jnp.logical_or, jnp.any, mask)


def inner(left: Float[Array, " n"], right: Float[Array, " n"]) -> Scalar:
    """`left @ right`."""
    return total(left * right)


def total(vector: Float[Array, " n"]) -> Scalar:
    vector = _filling_lanes(vector.ravel(), 0)
    return _reduced(jnp.add, jnp.sum, vector, may_repeat=False)


def power_of_two(size: Float[Array, "..."]) -> Float[Array, "..."]:
    """The power of two nearest to `size`, by which scaling rounds nothing."""
    return lax.reduce_precision(size, jnp.finfo(size.dtype).nexp, 0)


def ratio_test(
    room: Float[Array, " n"], rate: Float[Array, " n"], blocking: Bool[Array, " n"]
) -> tuple[Scalar, Index]:
    """The longest step that keeps `room - step * rate >= 0` on the blocking entries.

    Also returns the first entry that stops it. The step is infinite if none does.
    """
    steps = jnp.where(blocking, jnp.maximum(room, 0) / jnp.where(blocking, rate, 1), jnp.inf)
    step = smallest(steps)
    return step, first(steps == step)


def _reduced(
    combine: Callable[..., Array],
    reduce: Callable[..., Array],
    array: Array,
    may_repeat: bool = True,
) -> Array:
    """`reduce(array)`. On a CPU the array's halves are combined until at most 32 entries are left.

    XLA would split a longer reduction into padded windows, which doubles the time to compile a
    solve. It also allocates for each reduction in a program at every call, which is most of the
    time of one small problem: there the halving goes on to the end. An odd middle entry lies in
    both halves.
    """
    array, form = array.ravel(), current_form()
    left = 1 if form.alone and len(array) <= 64 else 32
    for level in itertools.count(1):
        if len(array) <= left or not form.on_cpu:
            break
        half = (len(array) + 1) // 2
        head, tail = array[:half], array[-half:]
        if len(array) % 2 and not may_repeat:
            tail = jnp.where(indices(half) > 0, tail, 0)
        array = combine(head, tail)
        if level % FUSED_HALVINGS == 0 and len(array) > 32:
            array = lax.optimization_barrier(array)
    if left == len(array) == 1:
        return lax.optimization_barrier(array[0])
    return reduce(array if array.dtype == bool else vectorised(array))


def _filling_lanes(vector: Shaped[Array, " n"], neutral: ArrayLike) -> Shaped[Array, " lanes"]:
    """In lock step, a short vector is padded to a power of two, which divides a GPU's warp.

    Only then do reductions of the same vector share a launch: two fewer in a step at n = 20.
    Outside a kernel JAX might transpose the padding, which fails once a local x64 mode has ended.
    """
    n, form = len(vector), current_form()
    if form.sequential or not form.in_kernel or not 0 < n < WARP:
        return vector
    extra = (1 << (n - 1).bit_length()) - n
    return lax.pad(vector, jnp.asarray(neutral, vector.dtype), [(0, extra, 0)])


def _integer_like(array: Float[Array, "..."]) -> jnp.dtype:
    return jnp.dtype(f"int{8 * array.dtype.itemsize}")


def irregular(like: Float[Array, " n"]) -> Float[Array, " n"]:
    """Numbers from 1/2 to 1, of either sign, in no pattern that a problem would share."""
    spread = np.random.RandomState(0).uniform(-0.5, 0.5, len(like))
    return jnp.asarray(spread + np.copysign(0.5, spread), like.dtype)
