"""The form in which a kernel is being traced. Code that compiles best in two ways asks for it."""

import contextlib
from collections.abc import Iterator
from typing import Literal, NamedTuple

import jax
import numpy as np
from jax.typing import DTypeLike

from .broadcast import usual_promotion

Batching = Literal["auto", "sequential", "lock_step"]
# Older XLA cannot be kept from unrolling the short loops of a kernel: see `one_kernel`.
UNROLLS = jax.__version_info__ < (0, 12, 1)


def is_sequential(batching: Batching, on_cpu: bool) -> bool:
    return on_cpu if batching == "auto" else batching == "sequential"


class Form(NamedTuple):
    sequential: bool  # one problem after another, or else all in lock step
    on_cpu: bool
    given: np.dtype | None  # the type of the data, if that is float32 and computed in float64
    alone: bool = False  # the kernel is for one problem, so a call's cost matters: 23 us against 88
    lock_step_on_cpu: bool = False
    in_kernel: bool = True

    @staticmethod
    def choose(batching: Batching, on_cpu: bool, dtype: DTypeLike) -> "Form":
        """On a CPU float64 is the faster type, since it needs no refinement."""
        sequential = is_sequential(batching, on_cpu)
        widens = sequential and on_cpu and dtype == np.float32
        form = Form(sequential, sequential and on_cpu, np.dtype(dtype) if widens else None)
        return form._replace(lock_step_on_cpu=on_cpu and not sequential)


# Outside a kernel, code is written for `vmap` and for any platform.
_PORTABLE = Form(False, False, None, in_kernel=False)
_form = jax.make_user_context(_PORTABLE)  # a part of the key of `jit`'s cache


def current_form() -> Form:
    return _form.value


def data_type(dtype: DTypeLike) -> np.dtype:
    """The type that an array of a kernel came in, and whose rounding it carries."""
    given = current_form().given
    return np.dtype(dtype) if given is None else given


@contextlib.contextmanager
def tracing_in(form: Form, dtype: DTypeLike) -> Iterator[None]:
    """The settings of a kernel, whatever those of its caller are."""
    wide = form.given is not None or dtype == np.float64
    with _form(form), jax.enable_x64(bool(wide)), jax.disable_jit(False), highest_precision():
        yield


@contextlib.contextmanager
def highest_precision() -> Iterator[None]:
    """Keep float32 products in float32, which accelerators would round to fewer bits.

    A CPU keeps them so anyway, and its kernels must not ask: JAX 0.12.2 would then multiply without
    vectors, which takes 4.5 times as long at n = 50.
    """
    form = current_form()
    precision = None if form.on_cpu or form.lock_step_on_cpu else "highest"
    with jax.default_matmul_precision(precision), usual_promotion():
        yield


full_precision = highest_precision()  # as a decorator, it enters the context afresh at each call


def in_type_of(array: jax.Array) -> contextlib.AbstractContextManager:
    """For a rule that JAX may run later, when the x64 mode that made its arrays has ended."""
    return jax.enable_x64(True) if array.dtype == np.float64 else contextlib.nullcontext()
