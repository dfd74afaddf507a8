"""Arrays as people write them, turned into checked JAX arrays of one dtype.

What is on the host is cast and filled out by NumPy and then sent once, explicitly. So it compiles
no program, and JAX's transfer guard has nothing to object to.
"""

import functools
import math
import numbers
from collections.abc import Mapping, Sized
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array

from .cost import Cost
from .labelled import check_labels, without_pandas_types
from .shapes import AXES as AXES
from .shapes import MAX_MATRIX_ENTRIES, Shape, full_shapes, refuse_if_too_wide
from .shapes import batch_shape as batch_shape
from .shapes import check_shape as check_shape
from .shapes import refuse_if_too_large as refuse_if_too_large

# Under `jit`, a matrix built on the host becomes a constant of the program, so it must be small.
LARGEST_DIAGONAL_ON_HOST = 256
_FLOAT32, _FLOAT64 = np.dtype(np.float32), np.dtype(np.float64)


def read_problem(given: Mapping[str, Any]) -> tuple[dict[str, Any], bool]:
    """The arrays that are present, and whether float64 data had to be cut to float32.

    Q may be left out of `given`, and c or R then counts the variables.
    """
    cost = given.get("Q")
    if isinstance(cost, Cost):
        parts = cost.arrays()
        arrays, was_cut = read_problem(parts | {k: v for k, v in given.items() if k != "Q"})
        return {"Q": type(cost)(*map(arrays.pop, parts))} | arrays, was_cut
    for name in ("Q", "c", "R", "s", "damping", "Q.d", "Q.F", "Q.diagonal"):
        if name in given and given[name] is None:
            raise ValueError(f"{name} is required; pass zeros if the objective has no such term.")
    given = {name: value for name, value in given.items() if value is not None}
    if _are_ready(given):
        written = {name: array.shape for name, array in given.items()}
        if full_shapes(tuple(written.items())) == written:
            return given, False
    for name in ("Q", "Q.F", "R", "A", "G"):  # before a sparse matrix is made dense
        shape: Any = getattr(given.get(name), "shape", ())
        if len(shape) == 2 and given.keys() & {"Q.d", "Q.F"}:
            refuse_if_too_wide(*shape if name == "Q.F" else shape[::-1])
        elif not given.keys() & {"Q.d", "Q.F"}:
            refuse_if_too_large(name, shape)
    arrays, dtype, was_cut = _read_numbers(given)
    shapes = full_shapes(tuple((name, array.shape) for name, array in arrays.items()))
    return {
        name: to_device(arrays[name], dtype, shape, diagonal=name == "Q" and arrays[name].ndim < 2)
        for name, shape in shapes.items()
    }, was_cut


def as_floats(given: Mapping[str, Any]) -> tuple[dict[str, Array], bool]:
    """Convert to the widest float among the arrays; lists, scalars and integers follow them."""
    if _are_ready(given):
        return dict(given), False
    arrays, dtype, was_cut = _read_numbers(given)
    return {name: to_device(array, dtype) for name, array in arrays.items()}, was_cut


def as_array(name: str, value: Any) -> Any:
    """A dense NumPy or JAX array of real numbers."""
    array = value if isinstance(value, jax.Array) else _dense(name, value)
    if not _is_real(array.dtype):
        raise ValueError(f"{name} must hold real numbers, but has dtype {array.dtype}.")
    return array


def shape_of(name: str, value: Any) -> Shape:
    """That of `as_array`, for which a sparse matrix is not made dense."""
    return tuple(value.shape if hasattr(value, "todense") else as_array(name, value).shape)


def to_device(
    array: Any, dtype: DTypeLike, shape: Shape | None = None, *, diagonal: bool = False
) -> Array:
    """A JAX array of this dtype and shape: a scalar is repeated, or lies on the diagonal."""
    shape = array.shape if shape is None else shape
    dtype = jax.dtypes.canonicalize_dtype(dtype)
    if not isinstance(array, jax.Array):
        array = cast_on_host(array, dtype)
        is_static = all(isinstance(size, int) for size in shape)
        is_large = not is_static or (diagonal and shape[-1] > LARGEST_DIAGONAL_ON_HOST)
        if array.shape != shape and not is_large:
            array = _filled(np, array, shape, diagonal)
        array = jax.device_put(array)
    if array.shape == shape and array.dtype == dtype and not array.weak_type:
        return array
    with jax.debug_infs(False):  # an infinite limit is no fault
        return _convert(array, dtype, shape, diagonal and array.shape != shape)


def cast_on_host(array: Any, dtype: DTypeLike) -> np.ndarray:
    with np.errstate(over="ignore"):  # a limit of 1e300 is infinite in float32, as it should be
        return np.asarray(array, jax.dtypes.canonicalize_dtype(dtype))


@functools.partial(jax.jit, static_argnums=(1, 2, 3), inline=True)
def _convert(array: Array, dtype: DTypeLike, shape: Shape, diagonal: bool) -> Array:
    return _filled(jnp, jnp.asarray(array, dtype), shape, diagonal)


def _filled(numpy: Any, array: Any, shape: Shape, diagonal: bool) -> Any:
    if diagonal:
        return numpy.diag(numpy.broadcast_to(array, shape[-1:]))
    return array.reshape(shape) if array.ndim else numpy.full(shape, array, array.dtype)


def _are_ready(given: Mapping[str, Any]) -> bool:
    """Whether all are JAX arrays of one working float type, as they are in an inner loop."""
    dtypes = set()
    for value in given.values():
        if not isinstance(value, jax.Array) or value.weak_type:
            return False
        dtypes.add(value.dtype)
    return dtypes == {_FLOAT32} or dtypes == {jax.dtypes.canonicalize_dtype(_FLOAT64)}


def _read_numbers(given: Mapping[str, Any]) -> tuple[dict[str, Any], np.dtype, bool]:
    """The arrays as they are, the dtype for all of them, and whether that cuts float64."""
    check_labels(given)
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
    wanted = _FLOAT32 if typed and max(dtype.itemsize for dtype in typed) <= 4 else _FLOAT64
    dtype = jax.dtypes.canonicalize_dtype(wanted)
    was_cut = dtype != wanted and any(array.dtype == _FLOAT64 for array in arrays.values())
    return arrays, dtype, was_cut


def _dense(name: str, value: Any) -> Any:
    if fault := _why_no_array(value):
        raise ValueError(f"{name} must hold real numbers, but is {fault}.")
    if hasattr(value, "todense") and math.prod(value.shape[-2:]) > MAX_MATRIX_ENTRIES:
        raise ValueError(
            f"{name} has shape {value.shape}, which is too large: jaxqp makes a sparse matrix"
            f" dense, with at most {MAX_MATRIX_ENTRIES:,} entries. Use a sparse solver such as"
            " PIQP, Clarabel or OSQP."
        )
    value = value.todense() if hasattr(value, "todense") else without_pandas_types(value)
    try:
        if not any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(value)):
            return np.asarray(value)
        # A list that mixes JAX arrays with numbers: sending the numbers is what was asked for.
        with jax.transfer_guard_host_to_device("allow"), jax.debug_infs(False):
            return jnp.asarray(value)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be a rectangular array of numbers: {error}") from error


def _why_no_array(value: Any) -> str | None:
    """What the value is instead, with the cure. NumPy would wrap it, and report only a dtype."""
    if isinstance(value, np.ndarray | numbers.Number | list | tuple):
        return None
    if value is None:
        return "None"
    kind = type(value).__name__
    kind = f"{'an' if kind[0] in 'AEIOaeio' else 'a'} {kind}"
    if isinstance(value, Mapping):
        return f"{kind}. Pass one array; jax.flatten_util.ravel_pytree makes a vector of a pytree"
    if any(hasattr(value, method) for method in ("todense", "__array__", "__jax_array__")):
        return None
    if callable(value) or hasattr(value, "matvec") or hasattr(value, "mv"):
        return f"{kind}. Pass its values, or for a linear map its matrix, as from jax.jacfwd"
    return None if isinstance(value, Sized) else kind


@functools.cache
def _is_real(dtype: Any) -> bool:
    return any(jnp.issubdtype(dtype, kind) for kind in (jnp.floating, jnp.integer, bool))
