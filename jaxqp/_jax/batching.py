"""How a function of one problem runs over a batch.

A plain `vmap` of a loop runs every problem for as long as the slowest, and streams the batch
through memory at each step. That suits an accelerator. A CPU is several times faster when it
solves one problem after another, each in cache, so `vmap` gets a rule of its own here.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, Literal, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.experimental.xla_metadata import set_xla_metadata

from .broadcast import usual_promotion
from .control import cond, optimisation_barrier, while_loop
from .partitioning import unpartitioned

Batching = Literal["auto", "sequential", "lock_step"]
Stage = Callable[[Any, Any], Any]
Arguments = ParamSpec("Arguments")
Returned = TypeVar("Returned")


def full_precision(function: Callable[Arguments, Returned]) -> Callable[Arguments, Returned]:
    """Keep float32 products in float32, which accelerators would round to fewer bits."""

    @functools.wraps(function)
    def precise(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Returned:
        with jax.default_matmul_precision("highest"), usual_promotion():
            return function(*args, **kwargs)

    return precise


def run_stages(
    stages: Sequence[Stage], inputs: Sequence[Any], batching: Batching, carry: Any = None
) -> Any:
    """Thread `carry = stage(carry, input)` through the stages, as one kernel.

    Under `vmap`, leading stages whose inputs the batch shares run once. A stage must not close
    over traced values, and is traced only once if it is jitted.
    """

    def chain(stages: Sequence[Stage]) -> Callable[..., Any]:
        return lambda carry, inputs: functools.reduce(
            lambda carry, pair: pair[0](carry, pair[1]), zip(stages, inputs, strict=True), carry
        )

    @jax.custom_batching.custom_vmap
    def run(carry: Any, inputs: Sequence[Any]) -> Any:
        whole = chain(stages)
        return lax.platform_dependent(carry, inputs, cpu=_one_kernel(whole), default=whole)

    @run.def_vmap
    def rule(size: int, batched: Any, carry: Any, inputs: Sequence[Any]) -> tuple[Any, Any]:
        carry_batched, inputs_batched = batched
        differs = [any(jax.tree.leaves((carry_batched, group))) for group in inputs_batched]
        shared = differs.index(True) if any(differs) else 0
        if shared:
            carry = run_stages(stages[:shared], inputs[:shared], batching, carry)
            carry_batched = jax.tree.map(lambda _: False, carry)
        rest = chain(stages[shared:])
        batched = (carry_batched, inputs_batched[shared:])
        return _over_batch(rest, rest, batching, size, batched, carry, inputs[shared:])

    return run(carry, tuple(inputs))


def run_rarely(test: jax.Array, stage: Stage, carry: Any, inputs: Any, batching: Batching) -> Any:
    """`stage(carry, inputs)` if `test`, else `carry`.

    The stage gets a kernel of its own, which a batch skips unless some member needs it.
    """

    @jax.jit
    def guarded(carry: Any, both: tuple[jax.Array, Any]) -> Any:
        return cond(both[0], lambda: stage(carry, both[1]), lambda: carry)

    def run(carry: Any, both: tuple[jax.Array, Any]) -> Any:
        return run_stages([guarded], [both], batching, carry)

    return _if_any(test, run, carry, (test, inputs))


def _if_any(tests: jax.Array, stage: Stage, carry: Any, inputs: Any) -> Any:
    @jax.custom_batching.custom_vmap
    def run(tests: jax.Array, carry: Any, inputs: Any) -> Any:
        # A loop of no turns leaves its carry in place, where a `cond` would copy it.
        def turn(state: tuple[jax.Array, Any]) -> tuple[jax.Array, Any]:
            return jnp.array(False), stage(state[1], inputs)

        return while_loop(lambda state: state[0], turn, (tests.any(), carry))[1]

    @run.def_vmap
    def rule(size: int, batched: Any, tests: jax.Array, carry: Any, inputs: Any) -> tuple[Any, Any]:
        _, carry_axes, input_axes = _axes(batched)
        carry = jax.vmap(lambda carry: carry, (carry_axes,), axis_size=size)(carry)
        results = _if_any(tests, jax.vmap(stage, (0, input_axes)), carry, inputs)
        return results, jax.tree.map(lambda _: True, results)

    return run(tests, carry, inputs)


def _axes(batched: Sequence[Any]) -> tuple[Any, ...]:
    return jax.tree.map(lambda is_batched: 0 if is_batched else None, tuple(batched))


def _over_batch(
    sequential: Callable[..., Any],
    lock_step: Callable[..., Any],
    batching: Batching,
    size: int,
    batched: Sequence[Any],
    *arguments: Any,
) -> tuple[Any, Any]:
    """A `vmap` rule that adds a batch axis to both forms, and is its own rule for the next."""
    lock_step = jax.vmap(lock_step, _axes(batched), axis_size=size)
    sequential = _in_turn(sequential, size, tuple(batched)) if size else lock_step

    @jax.custom_batching.custom_vmap
    def run(*arguments: Any) -> Any:
        if batching == "auto":
            return lax.platform_dependent(
                *arguments, cpu=_one_kernel(sequential), default=lock_step
            )
        return (_one_kernel(sequential) if batching == "sequential" else lock_step)(*arguments)

    run.def_vmap(functools.partial(_over_batch, sequential, lock_step, batching))
    results = run(*arguments)
    return results, jax.tree.map(lambda _: True, results)


def _in_turn(function: Callable[..., Any], size: int, batched: Any) -> Callable[..., Any]:
    def mapped(*arguments: Any) -> Any:
        def member(index: jax.Array) -> Any:
            def pick(array: jax.Array, is_batched: bool) -> jax.Array:
                return lax.dynamic_index_in_dim(array, index, 0, False) if is_batched else array

            return function(*jax.tree.map(pick, arguments, batched))

        return lax.map(member, jnp.arange(size, dtype=jnp.uint32))

    return mapped


def _one_kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Ask XLA's CPU backend for one kernel, with no dispatch per operation.

    JAX 0.10 needs the hint; later versions merge only small loops by themselves.
    """

    def kernel(*arguments: Any) -> Any:
        leaves, structure = jax.tree.flatten(arguments)

        @jax.jit
        def call(*passed: jax.Array) -> tuple[Any, jax.Array]:
            # JAX 0.10 aborts on a kernel with an unused argument, so each is read once.
            read = sum(leaf[(0,) * leaf.ndim].astype(jnp.float32) for leaf in passed)
            rest = iter(passed)
            filled = [next(rest) if leaf.size else jnp.zeros_like(leaf) for leaf in leaves]
            return function(*jax.tree.unflatten(structure, filled)), jnp.asarray(read)

        # The barrier stops XLA from folding constants in, which would leave arguments unused.
        passed = optimisation_barrier(unpartitioned([leaf for leaf in leaves if leaf.size]))
        results, _ = call(*passed)
        hinted = set_xla_metadata(results, xla_cpu_small_call="true", inlineable="false")
        return unpartitioned(hinted)

    return kernel
