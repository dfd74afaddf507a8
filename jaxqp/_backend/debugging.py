"""Keeping `jax_debug_nans` and `jax_debug_infs` away from working arrays.

A factor is not finite if its matrix is not definite, which is how the solver finds that out. JAX
would answer by running the call again without `jit`, and a kernel has no such form.
"""

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import jax

Arguments = ParamSpec("Arguments")
Answer = TypeVar("Answer")


def unwatched(function: Callable[Arguments, Answer]) -> Callable[Arguments, Answer]:
    """For a function whose results include factors. What is made of them is watched again."""

    @functools.wraps(function)
    def run(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Answer:
        if not (jax.debug_nans.value or jax.debug_infs.value):
            return function(*args, **kwargs)
        with jax.debug_nans(False), jax.debug_infs(False):
            return function(*args, **kwargs)

    return run
