"""The primitive that runs a `Program`, and so chooses how a batch is solved.

`vmap` only tells it which arrays differ between the members. The program is traced when the
platform is known, in that platform's form alone, and for the results that are used alone. Its
results are constants to differentiation.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import JaxprEqn, Primitive
from jax.extend.mlir import ir
from jax.extend.mlir.dialects import stablehlo
from jax.interpreters import ad, batching, mlir, partial_eval

from .broadcast import Axes, batch_axes, broadcastable, vary_alike
from .concrete import concrete
from .debugging import unwatched
from .deferred import finish_members
from .form import Batching
from .hooks import warn_of_missing
from .partitioning import in_shares, on_auto_axes
from .program import Call, Program, call_of
from .short_products import with_short_products
from .stages import Share, Stage, batch_sizes


def run_program(program: Program, inputs: Any, ranks: Any = None) -> Any:
    """The program's results. With `ranks`, each input's for one problem, they may be a batch."""
    call, arrays, axes = _describe(program, inputs, ranks)
    leaves, results = call.results
    kept = tuple(range(len(leaves)))
    return results.unflatten(_kernel.bind(*arrays, call=call, axes=axes, kept=kept))


@unwatched
def run_at_once(program: Program, inputs: Any, ranks: Any) -> Any:
    """`run_program` for inputs that have values, with far less Python to a call."""
    if program.first is None:
        return run_program(program, inputs, ranks)
    results = _jitted(program.first, ranks)(inputs)
    unfinished = concrete(results[-1])  # None if a `jit` has closed over the inputs
    if unfinished is not None and not np.count_nonzero(unfinished):
        return results
    if unfinished is None or results[-1].sharding.num_devices > 1:
        return run_program(program, inputs, ranks)
    leaves, structure = jax.tree.flatten(results)
    finished = finish_members(_solve_group, *_describe(program, inputs, ranks), leaves, unfinished)
    return jax.tree.unflatten(structure, finished)


def _describe(
    program: Program, inputs: Any, ranks: Any
) -> tuple[Call, list[jax.Array], tuple[Axes, ...]]:
    arrays, structure = jax.tree.flatten(inputs)
    arrays = vary_alike([a if isinstance(a, jax.Array) else jnp.asarray(a) for a in arrays])
    arrays, axes = (arrays, [()] * len(arrays)) if ranks is None else batch_axes(arrays, ranks)
    members = tuple((a.shape[sum(has) :], a.dtype) for a, has in zip(arrays, axes, strict=True))
    return call_of(program, structure, members), arrays, tuple(axes)


@functools.lru_cache(maxsize=4096)
def _jitted(program: Program, ranks: Any) -> Callable[[Any], Any]:
    def kernel(inputs: Any) -> Any:
        return run_program(program, inputs, ranks)

    return jax.jit(kernel)


def run_kernel(function: Callable[[Any], Any], inputs: Any, batching: Batching) -> Any:
    """`function(inputs)` for one problem. It must not close over traced values."""
    return run_program(Program((_first_stage(function),), batching), inputs)


def run_with_fallback(
    function: Callable[[Any], Any],
    fails: Callable[[Any], jax.Array],
    fallback: Callable[[Any, Any], Any] | None,
    inputs: Any,
    batching: Batching,
) -> tuple[Any, jax.Array]:
    """`run_kernel`, and whether its result `fails`; if so, `fallback(result, inputs)` follows."""
    return run_program(Program(_fallback_stages(function, fails, fallback), batching), inputs)


@functools.cache
def _first_stage(function: Callable[[Any], Any]) -> Stage:
    return Stage(lambda _, inputs: function(inputs))


@functools.cache
def _fallback_stages(function: Any, fails: Any, fallback: Any) -> tuple[Stage, ...]:
    stages = _first_stage(function), Stage(lambda result, _: (result, fails(result)))
    again = Stage(
        lambda last, inputs: (fallback(last[0], inputs), last[1]), only_if=lambda last: last[1]
    )
    return stages if fallback is None else (*stages, again)


def _result_types(*inputs: Any, call: Call, axes: Sequence[Axes], kept: Sequence[int]) -> list[Any]:
    batch, like = batch_sizes([aval.shape for aval in inputs], axes), inputs[0]
    results = [call.results[0][at] for at in kept]
    return [
        like.update(
            shape=batch + leaf.shape,
            dtype=leaf.dtype,
            weak_type=False,
            sharding=like.sharding.update(spec=jax.P(*[None] * (len(batch) + leaf.ndim))),
        )
        for leaf in results
    ]


def _map(
    _: Any, arrays: Sequence[jax.Array], dims: Sequence[Any], *, axes: Any, **params: Any
) -> Any:
    mapped = [isinstance(dim, int) for dim in dims]
    if not any(mapped):
        results = _kernel.bind(*arrays, axes=axes, **params)
        return results, [None] * len(results)
    moved = zip(arrays, dims, mapped, strict=True)
    arrays = [
        jnp.moveaxis(array, dim, 0) if is_own and dim else array for array, dim, is_own in moved
    ]
    axes = tuple((is_own, *has) for is_own, has in zip(mapped, axes, strict=True))
    results = _kernel.bind(*arrays, axes=axes, **params)
    return results, [0] * len(results)


def _differentiate(primals: Sequence[jax.Array], _: Any, **params: Any) -> tuple[Any, Any]:
    results = _kernel.bind(*primals, **params)
    return results, [ad.Zero(jax.typeof(result).to_tangent_aval()) for result in results]


def _drop_unused(used: list[bool], *rest: Any) -> tuple[list[bool], JaxprEqn | None]:
    """XLA keeps every result of a kernel, so a solve would write its factors for nobody."""
    (equation,) = (
        item for item in rest if isinstance(item, JaxprEqn)
    )  # its place varies by version
    if not any(used):
        return [False] * len(equation.invars), None
    kept, outvars = (
        [item for item, is_used in zip(items, used, strict=True) if is_used]
        for items in (equation.params["kept"], equation.outvars)
    )
    params = equation.params | {"kept": tuple(kept)}
    return [True] * len(equation.invars), equation.replace(outvars=outvars, params=params)


def _lower(on_cpu: bool, context: Any, *operands: Any, call: Call, axes: Any, kept: Any) -> Any:
    devices = getattr(context.module_context.axis_context, "num_devices", 1)  # none in shard_map
    form = call.form(on_cpu, alone=not axes[0])

    def run(arrays: Sequence[jax.Array], share: Share | None = None) -> list[jax.Array]:
        return call.run(form, arrays, axes, kept, share)

    def traced(*arrays: jax.Array) -> list[jax.Array]:
        batch = batch_sizes([array.shape for array in arrays], axes)
        if 0 in batch:
            return [jnp.zeros(aval.shape, aval.dtype) for aval in context.avals_out]
        if devices == 1 or not form.sequential:
            return run(arrays)
        inputs = [at in call.taken_over and any(has[:1]) for at, has in enumerate(axes)]
        return in_shares(run, arrays, batch, devices, inputs, [at in call.handed_on for at in kept])

    # Within the kernel nothing needs to know how its arrays vary over the mesh of a `shard_map`.
    def plain(avals: Sequence[Any]) -> list[Any]:
        unvarying = jax.typeof(0.0).manual_axis_type
        return [aval.update(weak_type=False, manual_axis_type=unvarying) for aval in avals]

    context = context.replace(avals_in=plain(context.avals_in), avals_out=plain(context.avals_out))
    # JAX takes the type of a symbolic size from the x64 mode.
    size_type = ir.RankedTensorType.get((), ir.IntegerType.get_signless(64))
    sizes = [stablehlo.convert(size_type, size) for size in context.dim_var_values]
    context = context.replace(dim_var_values=sizes)
    if form.on_cpu and not form.alone:  # one problem alone cannot afford the sums: see `_reduced`
        context = with_short_products(context)
    lower = mlir.lower_fun(lambda *arrays: on_auto_axes(traced, arrays, jax.P()))
    with jax.enable_x64(True):
        return lower(context, *operands)


@unwatched
def _evaluate(*arrays: jax.Array, call: Call, axes: Any, kept: Any) -> Sequence[jax.Array]:
    """Outside `jit` the results have values, so Python can decide what else to compile."""
    arrays = tuple(a if isinstance(a, jax.Array) else jax.device_put(a) for a in arrays)
    with jax.disable_jit(False):
        if call.program.first is None or any(array.sharding.num_devices > 1 for array in arrays):
            return _compiled(call, axes, kept)(*arrays)
        inputs = call.structure.unflatten(map(broadcastable, arrays, axes))
        ranks = tuple(len(shape) for shape, _ in call.members)
        results = jax.tree.leaves(run_at_once(call.program, inputs, ranks))
    return [results[at] for at in kept]


@functools.lru_cache(maxsize=4096)
def _compiled(call: Call, axes: Any, kept: Any) -> Callable[..., Sequence[jax.Array]]:
    def kernel(*arrays: jax.Array) -> Sequence[jax.Array]:
        return _kernel.bind(*arrays, call=call, axes=axes, kept=kept)

    return jax.jit(kernel)


@functools.partial(jax.jit, static_argnums=0)
def _solve_group(call: Call, arrays: list[jax.Array], count: jax.Array) -> list[jax.Array]:
    axes, everything = (*[(True,)] * len(arrays), (False,)), tuple(range(len(call.results[0])))
    return _kernel.bind(*arrays, count, call=call, axes=axes, kept=everything)


_kernel = Primitive("jaxqp_kernel")
_kernel.multiple_results = True
_kernel.def_impl(_evaluate)
_kernel.def_abstract_eval(_result_types)
batching.fancy_primitive_batchers[_kernel] = _map
ad.primitive_jvps[_kernel] = _differentiate
if hasattr(partial_eval, "dce_rules"):
    partial_eval.dce_rules[_kernel] = _drop_unused
else:
    warn_of_missing("dce_rules", "a solve also computes the results that nobody reads")
mlir.register_lowering(_kernel, functools.partial(_lower, False))
mlir.register_lowering(_kernel, functools.partial(_lower, True), platform="cpu")
