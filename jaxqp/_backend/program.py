"""A function of one problem, described so that it can be traced late, in the form that is used."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .batching import run_stages
from .broadcast import Axes
from .form import Batching, Form, tracing_in
from .one_kernel import as_one_kernel
from .sequential import widened
from .stages import Batched, Loop, Share, Stage

_NO_MESH = jax.sharding.AbstractMesh((), ())  # one problem's shapes have no sharding


class Program(NamedTuple):
    """The first float array among its inputs sets the type of the data, and of the results."""

    stages: tuple[Stage | Loop, ...]
    batching: Batching
    blank: Callable[[Any], Any] | None = None  # results of the right shapes, quick to trace
    # Outside `jit`, `first` runs instead. Its last result marks the members that it could not
    # finish. Only they take this program, which is not compiled until there is one.
    first: "Program | None" = None
    # The results that go to another kernel, and the inputs that come from one. Each device keeps
    # its own share of these.
    hands_on: Callable[[Any], Any] = lambda _: ()
    takes_over: Callable[[Any], Any] = lambda _: ()


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Call:
    """A program on inputs of given types, made by `call_of`. Only the batch is left open."""

    program: Program
    structure: Any
    members: tuple[tuple[tuple[int, ...], np.dtype], ...]  # each input's shape for one problem

    @functools.cached_property
    def first_float(self) -> tuple[tuple[int, ...], np.dtype]:
        return next(member for member in self.members if jnp.issubdtype(member[1], jnp.floating))

    @property
    def dtype(self) -> np.dtype:
        return self.first_float[1]

    @functools.cached_property
    def results(self) -> tuple[list[jax.ShapeDtypeStruct], Any]:
        """The leaves of one problem's results, and their structure."""

        def one(*leaves: jax.Array) -> Any:
            inputs, carry = self.structure.unflatten(widened(leaves)), None
            if self.program.blank is not None:
                return self._narrowed(self.program.blank(inputs))
            for stage in self.program.stages:
                assert isinstance(stage, Stage)
                if stage.only_if is None:
                    carry = jax.jit(stage.function)(carry, stage.reads(inputs))
            return self._narrowed(carry)

        # In the form that is likely to run, so that `jit` has the stages traced when it does.
        form = self.form(jax.default_backend() == "cpu", alone=False)
        with tracing_in(form, self.dtype), jax.sharding.use_abstract_mesh(_NO_MESH):
            shapes = jax.eval_shape(one, *(jax.ShapeDtypeStruct(*m) for m in self.members))
        return jax.tree.flatten(shapes)

    @functools.cached_property
    def handed_on(self) -> list[int]:
        return _positions(self.program.hands_on, self.results[1])

    @functools.cached_property
    def taken_over(self) -> list[int]:
        return _positions(self.program.takes_over, self.structure)

    def run(
        self,
        form: Form,
        arrays: Sequence[jax.Array],
        axes: Sequence[Axes],
        kept: Sequence[int],
        share: Share | None = None,
    ) -> list[jax.Array]:
        """Trace the program over a batch, for those of its results that are `kept`.

        An array after its inputs is the count of the members to solve, as in `run_stages`.
        """

        def finish(carry: Any) -> list[jax.Array]:
            results = jax.tree.leaves(carry)
            return self._narrowed([results[at] for at in kept])

        leaves = len(self.members)
        inputs = self.structure.unflatten(
            Batched(arrays[at], axes[at], None if at in self.taken_over else share)
            for at in range(leaves)
        )
        kernel = functools.partial(as_one_kernel, self.first_float[0])
        with tracing_in(form, self.dtype):
            return run_stages(self.program.stages, inputs, finish, kernel, *arrays[leaves:])

    def form(self, on_cpu: bool, alone: bool) -> Form:
        form = Form.choose(self.program.batching, on_cpu, self.dtype)
        return form._replace(alone=alone) if form.on_cpu else form

    def _narrowed(self, results: Any) -> Any:
        def narrow(leaf: jax.Array) -> jax.Array:
            if jnp.issubdtype(leaf.dtype, jnp.floating):
                return leaf.astype(self.dtype)
            return leaf.astype(jnp.int32) if leaf.dtype == jnp.int64 else leaf

        return jax.tree.map(narrow, results)


def _positions(part: Callable[[Any], Any], structure: Any) -> list[int]:
    return jax.tree.leaves(part(structure.unflatten(range(structure.num_leaves))))


call_of = functools.lru_cache(maxsize=4096)(Call)  # so that what a call has cached is found again
