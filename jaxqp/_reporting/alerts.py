"""The warning and the error that a user can catch."""

import inspect
import warnings

_NOT_THE_CALLER = ("jaxqp", "equinox", "jax")


class SolveWarning(UserWarning):
    """Some problem was not solved, or its input looks mistaken. Given only outside `jit`."""


class SolveError(RuntimeError):
    """Some problem was not solved, and `throw=True`."""


def warn(message: str) -> None:
    """Warn, pointing at the first caller outside this package, Equinox and JAX."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in _NOT_THE_CALLER:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, SolveWarning, stacklevel=level)
