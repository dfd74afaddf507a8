"""How the stages of a function of one problem run over a batch, in each form.

A plain `vmap` of a loop runs every problem for as long as the slowest, and streams the batch
through memory at each step. That suits an accelerator. A CPU is several times faster when it
solves one problem after another, each in cache.
"""

import itertools
from collections.abc import Callable, Sequence
from typing import Any

import jax

from .form import current_form
from .lock_step import as_stage, in_lock_step, where_needed
from .one_kernel import Kernel
from .sequential import in_turn
from .stages import Loop, Stage, axes_of, batch_sizes, spread


def run_stages(
    stages: Sequence[Stage | Loop],
    inputs: Any,
    finish: Callable[[Any], Any],
    kernel: Kernel,
    count: jax.Array | None = None,
) -> Any:
    """Thread a carry through the stages, from None, and return `finish` of it for each member.

    `inputs` is a pytree of `Batched`. With a `count`, later members may be left as zeros.
    """
    leaves = jax.tree.leaves(inputs)
    sizes = batch_sizes([leaf.shape for leaf in leaves], [leaf.axes for leaf in leaves])
    steps = [(stage, stage.reads(inputs)) for stage in stages]
    steps.append((Stage(lambda carry, _: finish(carry)), None))
    own = [axes_of(part, len(sizes)) for _, part in steps[:-1]] + [(True,) * len(sizes)]
    axes = itertools.accumulate(own, lambda one, other: tuple(map(max, one, other)))

    carry = None
    for has, pairs in itertools.groupby(zip(axes, steps, strict=True), lambda pair: pair[0]):
        shape = tuple(size if is_own else 1 for size, is_own in zip(sizes, has, strict=True))
        group = [step for _, step in pairs]
        if current_form().sequential:
            carry = in_turn(group, carry, has, shape, count, kernel)
        else:
            for stage, part in group:
                stage = as_stage(stage) if isinstance(stage, Loop) else stage
                run = in_lock_step if stage.only_if is None else where_needed
                carry = run(stage, carry, part, has, shape)
    return jax.tree.map(lambda leaf: spread(leaf, sizes), carry)
