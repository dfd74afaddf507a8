"""How a failure reaches the user: a warning or an error, under any transformation."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec
from jaxtyping import Array, Float, Int

from .._backend.concrete import concrete as concrete
from .._backend.concrete import concrete_part
from .._backend.eager import Levels, when_eager
from .._model.data import Data, arrays_of
from .._model.shapes import RANKS
from .._model.status import Status
from .advice import ADVICE, TO_MAXIMISE, Conflict, Context, describe, describe_each
from .alerts import SolveError as SolveError
from .alerts import SolveWarning as SolveWarning
from .alerts import warn as warn
from .triangular import warn_if_triangular as warn_if_triangular

Answer = TypeVar("Answer")


def report(
    answer: Answer,
    status: Int[Array, "*batch"],
    *,
    throw: bool,
    was_cut: bool = False,
    advice: Mapping[Status, str] | None = None,
    problem: Data | Mapping[str, Array] | None = None,
    solver: Any = None,
    ranks: Mapping[str, int] = RANKS,
    conflict: Conflict | None = None,
) -> Answer:
    """Warn or raise about failures, and return the answer. Under `jit` only `throw` acts.

    Args:
        was_cut: whether float64 data was cut to float32. A `Data` knows this of itself.
        advice: replaces the usual advice for some statuses.
        problem: its arrays are searched for the cause, but only after a failure.
        solver: the method, whose settings may be the cause.
        ranks: of the problem's arrays, for one member.
        conflict: names the constraint that an infeasible member cannot meet.
    """
    known = concrete(status)
    if known is not None and not np.count_nonzero(known):
        return answer
    if isinstance(problem, Data):
        was_cut |= problem._cut_to_float32.holds
        problem = arrays_of(problem)
    arrays = problem or {}
    floats = filter(eqx.is_inexact_array, jax.tree.leaves(arrays or answer))
    context = Context(
        advice or {},
        tuple(arrays),
        in_float32=any(leaf.dtype == np.float32 for leaf in floats),
        was_cut=was_cut,
        fallback=solver is None or solver.has_fallback,
        usual_budget=solver is not None and solver.max_steps is None,
        conflict=conflict,
    )
    told = when_eager(functools.partial(_tell, context, ranks, throw), status, *arrays.values())
    return _throw_at_run_time(answer, status, context) if throw and not told else answer


def _tell(
    context: Context, ranks: Mapping[str, int], throw: bool, arrays: Sequence[Array], levels: Levels
) -> bool:
    """Report on concrete arrays, the first of which is the status. False if it is elsewhere."""
    status = concrete(arrays[0])
    if status is None:
        return False
    if not status.any():
        return True
    for depth, (axis, *_) in enumerate(levels):
        if axis is None:
            status = np.expand_dims(status, depth)
        else:
            status = np.moveaxis(status, depth + axis, depth)

    def fetch(name: str, at: tuple[int, ...]) -> np.ndarray | None:
        if name not in context.names:
            return None
        k = 1 + context.names.index(name)
        return _member(arrays[k], ranks.get(name), [axes[k] for axes in levels], at)

    message = describe(status, context, fetch)
    if throw:
        raise SolveError(message)
    warn(message)
    return True


def _member(
    array: Array, rank: int | None, mapped: list[int | None], at: tuple[int, ...]
) -> np.ndarray | None:
    """One problem's array, given the axis that each `vmap` maps and its place in the batch."""
    if rank is None:
        return None
    axes, index = list(range(array.ndim)), {}
    for axis, i in zip(mapped, at, strict=False):
        if axis is not None:
            index[axes.pop(axis)] = i
    # What remains of the leading axes broadcasts, and so lines up from the right.
    for axis, i in zip(reversed(axes[: len(axes) - rank]), reversed(at), strict=False):
        index[axis] = i if array.shape[axis] > 1 else 0
    return concrete_part(array, index)


def _throw_at_run_time(answer: Answer, status: Int[Array, "*batch"], context: Context) -> Answer:
    """The check runs only if a result needs it, so every value and every tangent is made to.

    It returns a 1 that the compiler cannot foresee, and a product passes that on to derivatives.
    """
    one = jax.jit(_check(context))(jax.lax.stop_gradient(jnp.asarray(status)))

    def checked(leaf: Any) -> Any:
        if eqx.is_inexact_array(leaf):
            return leaf * one.astype(leaf.dtype)
        return jnp.where(one == 0, jnp.zeros_like(leaf), leaf) if eqx.is_array(leaf) else leaf

    return jax.tree.map(checked, answer)


def _check(context: Context) -> Callable[[Int[Array, "*batch"]], Float[Array, ""]]:
    """A function that gives 1 if every problem was solved. Only a failure reaches the host."""
    # Q cannot be seen from there, so the commonest cause is always mentioned.
    advice = {Status.NONCONVEX: f"{ADVICE[Status.NONCONVEX]}. {TO_MAXIMISE}", **context.advice}

    def tell(status: Int[Array, "*batch"]) -> None:
        blind = context._replace(advice=advice)
        raise SolveError(describe(np.asarray(status), blind, lambda name, at: None))

    def fail(status: Int[Array, "*batch"], worst: Int[Array, ""]) -> Float[Array, ""]:
        one = jax.pure_callback(tell, jax.ShapeDtypeStruct((), np.float32), status)
        # A TPU ignores a callback's exception. Equinox has a way to stop it.
        return eqx.branched_error_if(one, worst > 0, worst - 1, describe_each(context))

    @jax.custom_batching.custom_vmap
    def check(status: Int[Array, "*batch"]) -> Float[Array, ""]:
        worst = jnp.max(status, initial=0)
        return jax.lax.cond(
            worst > 0, _on_every_device(fail), lambda *_: jnp.ones((), np.float32), status, worst
        )

    @check.def_vmap
    def check_all(_: int, __: Any, status: Int[Array, "*batch"]) -> tuple[Float[Array, ""], bool]:
        """The mapped axis joins the batch. Mapping the `cond` would run both of its branches."""
        return check(status), False

    return check


def _on_every_device(function: Callable[..., Array]) -> Callable[..., Array]:
    """A callback runs on one device. If it raises, the others wait for it until XLA aborts."""

    def replicated(*arrays: Array) -> Array:
        mesh, whole = jax.typeof(arrays[0]).sharding.mesh, PartitionSpec()
        if mesh.empty or mesh.manual_axes:
            return function(*arrays)
        if mesh.explicit_axes:
            arrays = jax.sharding.reshard(arrays, NamedSharding(mesh, whole))
        specs: dict[str, Any] = dict(mesh=mesh, in_specs=whole, out_specs=whole, check_vma=False)
        return jax.shard_map(function, **specs)(*arrays)

    return replicated
