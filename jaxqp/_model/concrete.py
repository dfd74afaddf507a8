"""The values of an array, where Python can see them."""

from typing import Any

import jax
import numpy as np


def has_values(array: Any) -> bool:
    """Whether it is neither traced nor partly on other hosts. Nothing is copied."""
    if not isinstance(array, jax.Array):
        return isinstance(array, np.ndarray | np.generic | int | float)
    # A tracer has no such attribute, and raises in either of two ways.
    try:
        return array.is_fully_addressable
    except (AttributeError, jax.errors.ConcretizationTypeError):
        return False


def concrete(array: Any) -> np.ndarray | None:
    """The values on the host, unless they are traced or live on other hosts."""
    if not has_values(array):
        return None
    if not isinstance(array, jax.Array):
        return np.asarray(array)
    with jax.transfer_guard_device_to_host("allow"):  # asked for, so no alarm
        return np.asarray(array)
