"""Arrays as people write them, turned into checked JAX arrays of one dtype."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

MAX_VARIABLES = 5_000
MAX_MATRIX_ENTRIES = 100_000_000

# The axes of each array for one problem: n variables, p equalities and m rows of G.
AXES = {
    "Q": "nn",
    "c": "n",
    "A": "pn",
    "b": "p",
    "G": "mn",
    "h": "m",
    "h_lower": "m",
    "lb": "n",
    "ub": "n",
    "penalty": "m",
}


def read_problem(given: Mapping[str, Any]) -> tuple[dict[str, Array], bool]:
    """The arrays that are present, and whether float64 data had to be cut to float32."""
    for name in "Qc":
        if name in given and given[name] is None:
            raise ValueError(f"{name} is required; pass zeros if the objective has no such term.")
    given = {name: value for name, value in given.items() if value is not None}
    for name in "QAG":
        refuse_if_too_large(name, getattr(given.get(name), "shape", ()))
    arrays, was_cut = as_floats(given)
    arrays = _shaped(arrays)
    for name in "QAG":
        refuse_if_too_large(name, arrays[name].shape if name in arrays else ())
    batch_shape({name: (array, len(AXES[name])) for name, array in arrays.items()})
    return arrays, was_cut


def as_floats(given: Mapping[str, Any]) -> tuple[dict[str, Array], bool]:
    """Convert to the widest float among the arrays; lists, scalars and integers follow them."""
    arrays = {name: as_array(name, value) for name, value in given.items()}
    typed = [
        array.dtype
        for name, array in arrays.items()
        if hasattr(given[name], "dtype")
        and jnp.issubdtype(array.dtype, jnp.floating)
        and not getattr(array, "weak_type", False)
        and not isinstance(given[name], np.generic)
        and 0 not in array.shape
    ]
    wanted = np.float32 if typed and max(dtype.itemsize for dtype in typed) <= 4 else np.float64
    dtype = jax.dtypes.canonicalize_dtype(wanted)
    was_cut = dtype != wanted and any(array.dtype == np.float64 for array in arrays.values())
    with np.errstate(over="ignore"):  # a limit of 1e300 is infinite in float32, as it should be
        return {name: jnp.asarray(array, dtype) for name, array in arrays.items()}, was_cut


def as_array(name: str, value: Any) -> Any:
    """A dense NumPy or JAX array of real numbers."""
    if hasattr(value, "todense"):
        value = value.todense()
    try:
        if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(value)):
            array: Any = value if isinstance(value, jax.Array) else jnp.asarray(value)
        else:
            array = np.asarray(value)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be a rectangular array of numbers: {error}") from error
    if not any(jnp.issubdtype(array.dtype, kind) for kind in (jnp.floating, jnp.integer, bool)):
        raise ValueError(f"{name} must hold real numbers, but has dtype {array.dtype}.")
    return array


def check_shape(name: str, array: Any, core: tuple[int, ...], reason: str) -> None:
    if array.shape[max(array.ndim - len(core), 0) :] != core:
        expected = ", ".join(map(str, core))
        is_column = len(core) == 1 and array.shape[-2:] == (*core, 1)
        raise ValueError(
            f"{name} has shape {array.shape}, but {reason}: expected {core}, or (..., {expected})"
            f" for a batch.{' Flatten the column vector.' if is_column else ''}"
        )


def batch_shape(arrays: Mapping[str, tuple[Any, int]]) -> tuple[int, ...]:
    """The broadcast of the leading axes, given each array with its rank for one problem."""
    shapes = {name: leading_shape(array, rank) for name, (array, rank) in arrays.items()}
    try:
        return jnp.broadcast_shapes(*shapes.values())
    except ValueError:
        listed = ", ".join(f"{name} has {shape}" for name, shape in shapes.items() if shape)
        raise ValueError(f"The leading batch axes do not broadcast: {listed}.") from None


def leading_shape(array: Any, rank: int) -> tuple[int, ...]:
    return array.shape[: max(array.ndim - rank, 0)]


def _shaped(arrays: dict[str, Array]) -> dict[str, Array]:
    """Check every shape against the others, filling out the short forms."""
    arrays = dict(arrays)
    source = "Q" if "Q" in arrays else "c"
    n = _count_variables(arrays, source)
    why = f"{source} has {n} variables"
    if n == 1 and not arrays["c"].ndim:
        arrays["c"] = arrays["c"].reshape(1)
    check_shape("c", arrays["c"], (n,), why)
    _shape_limits(arrays, ("lb", "ub"), n, why)

    for name, limits, others in (("A", ("b",), ()), ("G", ("h", "h_lower"), ("penalty",))):
        if name not in arrays:
            for orphan in (*limits, *others):
                if orphan in arrays and arrays.pop(orphan).size:
                    raise ValueError(f"{orphan} was given without {name}.")
            continue
        matrix = arrays[name]
        if matrix.shape in ((0,), (0, 0), (1, 0)):
            matrix = matrix.reshape(0, n)
        elif matrix.shape == (n,) or (n == 1 and not matrix.ndim):
            matrix = matrix.reshape(1, n)
        rows = matrix.shape[-2] if matrix.ndim > 1 else 1
        check_shape(name, matrix, (rows, n), why)
        arrays[name] = matrix
        _shape_limits(arrays, (*limits, *others), rows, f"{name} has {rows} rows")
        if rows and not any(limit in arrays for limit in limits):
            raise ValueError(f"{name} was given without {' or '.join(limits)}.")
    return arrays


def _count_variables(arrays: dict[str, Array], source: str) -> int:
    rank = len(AXES[source])
    if arrays[source].shape in ((), (1,)):
        arrays[source] = arrays[source].reshape((1,) * rank)
    shape = arrays[source].shape
    if len(shape) < rank or shape[-1] != shape[-rank] or not shape[-1]:
        axes = ", ".join(AXES[source])
        raise ValueError(f"{source} has shape {shape}: expected (..., {axes}), with n >= 1.")
    return shape[-1]


def _shape_limits(arrays: dict[str, Array], names: tuple[str, ...], size: int, why: str) -> None:
    for name in names:
        if name not in arrays:
            continue
        if not arrays[name].ndim:
            arrays[name] = jnp.broadcast_to(arrays[name], (size,))
        elif size and arrays[name].shape == (0,) and name in ("lb", "ub"):
            del arrays[name]
        else:
            check_shape(name, arrays[name], (size,), why)


def refuse_if_too_large(name: str, shape: tuple[int, ...]) -> None:
    if len(shape) < 2:
        return
    if shape[-1] > MAX_VARIABLES or shape[-1] * shape[-2] > MAX_MATRIX_ENTRIES:
        raise ValueError(
            f"{name} has shape {shape}, which is too large: jaxqp is dense, and takes at most"
            f" {MAX_VARIABLES:,} variables and {MAX_MATRIX_ENTRIES:,} entries per matrix."
            " Use a sparse solver such as PIQP, Clarabel or OSQP."
        )
