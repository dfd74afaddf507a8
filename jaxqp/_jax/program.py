"""A function of one problem, described so that it can be traced late, in the form that is used."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .batching import Batched, Stage, run_stages, widened
from .broadcast import Axes
from .form import Batching, Form, tracing_in
from .one_kernel import as_one_kernel


class Program(NamedTuple):
    """The first float array among its inputs sets the type of the data, and of the results."""

    stages: tuple[Stage, ...]
    batching: Batching
    lock_step: tuple[Stage, ...] | None = None  # the stages of that form, if it has others
    blank: Callable[[Any], Any] | None = None  # results of the right shapes, if quicker to trace
    # Outside `jit`, `first` runs instead. Its last result marks the members that it could not
    # finish. Only they take this program, which is not compiled until there is one.
    first: "Program | None" = None


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Call:
    """A program on inputs of given types, made by `call_of`. Only the batch is left open."""

    program: Program
    structure: Any
    members: tuple[tuple[tuple[int, ...], np.dtype], ...]  # each input's shape for one problem

    @functools.cached_property
    def dtype(self) -> np.dtype:
        return next(dtype for _, dtype in self.members if jnp.issubdtype(dtype, jnp.floating))

    @functools.cached_property
    def results(self) -> tuple[list[jax.ShapeDtypeStruct], Any]:
        """The leaves of one problem's results, and their structure."""

        def one(*leaves: jax.Array) -> Any:
            inputs, carry = self.structure.unflatten(widened(leaves)), None
            if self.program.blank is not None:
                return self._narrowed(self.program.blank(inputs))
            for stage in self.program.stages:
                if stage.only_if is None:
                    carry = jax.jit(stage.function)(carry, stage.reads(inputs))
            return self._narrowed(carry)

        # In the form that is likely to run, so that `jit` has the stages traced when it does.
        form = Form.choose(self.program.batching, jax.default_backend() == "cpu", self.dtype)
        with tracing_in(form, self.dtype):
            shapes = jax.eval_shape(one, *(jax.ShapeDtypeStruct(*m) for m in self.members))
        return jax.tree.flatten(shapes)

    def run(
        self,
        on_cpu: bool,
        arrays: Sequence[jax.Array],
        axes: Sequence[Axes],
        kept: Sequence[int],
        count: jax.Array | None = None,
    ) -> list[jax.Array]:
        """Trace the program over a batch, for those of its results that are `kept`."""
        program, form = self.program, Form.choose(self.program.batching, on_cpu, self.dtype)
        form = form._replace(alone=form.on_cpu and not axes[0])
        stages = program.stages if form.sequential else program.lock_step or program.stages

        def finish(carry: Any) -> list[jax.Array]:
            leaves = jax.tree.leaves(carry)
            return self._narrowed([leaves[at] for at in kept])

        def over_batch(*arrays: jax.Array) -> list[jax.Array]:
            inputs = self.structure.unflatten(map(Batched, arrays, axes))
            return run_stages(stages, inputs, finish, *arrays[len(axes) :])

        arrays = [*arrays] if count is None else [*arrays, count]
        with tracing_in(form, self.dtype):
            return as_one_kernel(over_batch, arrays) if form.on_cpu else over_batch(*arrays)

    def _narrowed(self, results: Any) -> Any:
        def narrow(leaf: jax.Array) -> jax.Array:
            if jnp.issubdtype(leaf.dtype, jnp.floating):
                return leaf.astype(self.dtype)
            return leaf.astype(jnp.int32) if leaf.dtype == jnp.int64 else leaf

        return jax.tree.map(narrow, results)


call_of = functools.lru_cache(maxsize=4096)(Call)  # so that what a call has cached is found again
