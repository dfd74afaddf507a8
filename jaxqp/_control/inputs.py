"""The arguments of `solve_mpc`, checked, and each given its stage axis."""

import numbers
from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from .._model.inputs import as_floats, shape_of
from .._model.shapes import MAX_MATRIX_ENTRIES, MAX_WIDE_VARIABLES, Shape, broadcast_batch

# The axes of each array at one stage: x states, u inputs and r rows.
AXES = dict(A="xx", B="xu", Q="xx", R="uu", S="xu", q="x", r="u", offset="x", C="rx", D="ru")
AXES |= dict(u_lb="u", u_ub="u", x_lb="x", x_ub="x", h_lower="r", h="r")
AXES |= dict(penalty="x", quadratic_penalty="x", row_penalty="r", row_quadratic_penalty="r")
UNSTAGED = dict(x0="x", Q_final="xx", q_final="x")
DIAGONALS = ("Q", "R", "Q_final")
RANKS = {name: len(axes) + (name in AXES) for name, axes in (AXES | UNSTAGED).items()}
_NEEDS = dict.fromkeys(("penalty", "quadratic_penalty"), ("x_lb", "x_ub"))
_NEEDS |= dict.fromkeys(("h", "h_lower", "row_penalty", "row_quadratic_penalty"), ("C", "D"))
_NEEDS |= dict.fromkeys("CD", ("h", "h_lower"))
_COUNTED = dict(x="states", u="inputs", r="rows")
_REQUIRED = dict(A="the dynamics", B="the inputs' effect", x0="the state to start from")
_REQUIRED |= dict.fromkeys("QR", "this weight; pass 0 if the cost lacks it")


def read_control(given: Mapping[str, Any], horizon: Any) -> tuple[dict[str, Array], Any, bool]:
    """The arrays that are present; their full shapes; and whether float64 data was cut."""
    if not isinstance(horizon, numbers.Integral) or isinstance(horizon, bool) or horizon < 1:
        raise ValueError(
            f"horizon must be a whole number, at least 1, not {horizon!r}. Under jit it is static."
        )
    for name, meaning in _REQUIRED.items():
        if given[name] is None:
            raise ValueError(f"{name} is None, but the plan needs {meaning}.")
    given = {name: value for name, value in given.items() if value is not None}
    for name, needed in _NEEDS.items():
        if name in given and not given.keys() & needed:
            raise ValueError(f"{name} was given without {' or '.join(needed)}.")

    # All shapes are checked before any array is copied, or made dense.
    written = {name: shape_of(name, value) for name, value in given.items()}
    sizes = _sizes_of(written)
    _refuse_if_too_large(sizes, int(horizon))
    shapes = {name: _full_shape(name, own, sizes, int(horizon)) for name, own in written.items()}
    leading = {name: shape[: len(shape) - RANKS[name]] for name, shape in shapes.items()}
    _refuse_if_ambiguous(shapes, broadcast_batch(leading))
    arrays, was_cut = as_floats(given)
    return arrays, tuple(shapes.items()), was_cut


def filled_out(name: str, array: Array, shape: Shape) -> Array:
    if name in DIAGONALS and array.ndim < 2:
        array = jnp.where(jnp.eye(shape[-1], dtype=bool), array, 0)
    return array.reshape(shape) if array.ndim else jnp.broadcast_to(array, shape)


def _sizes_of(shapes: Mapping[str, Shape]) -> dict[str, int]:
    """A flat B is one input's column, and a flat C or D one row."""
    rows = next(((1, 1, *shapes[name])[-2] for name in "CD" if name in shapes), 0)
    sizes = dict(x=(1, *shapes["A"])[-1], u=shapes["B"][-1] if len(shapes["B"]) > 1 else 1, r=rows)
    for name, axis in ("A", "x"), ("B", "u"):
        if sizes[axis] == 0:
            raise ValueError(f"{name} has shape {shapes[name]}, so there are no {_COUNTED[axis]}.")
    return sizes


def _refuse_if_too_large(sizes: Mapping[str, int], horizon: int) -> None:
    width, rows = sizes["x"] + sizes["u"], sizes["r"]
    for measure, count, most in (
        ("(states + inputs)^2", width**2, MAX_MATRIX_ENTRIES),
        ("rows * (states + inputs)", rows * width, MAX_MATRIX_ENTRIES),
        ("rows", rows, MAX_WIDE_VARIABLES),
    ):
        if horizon * count > most:
            raise ValueError(
                f"A horizon of {horizon:,} with {sizes['x']:,} states, {sizes['u']:,} inputs and"
                f" {rows:,} rows is too large: horizon * {measure} may be at most {most:,}."
            )


def _refuse_if_ambiguous(shapes: Mapping[str, Shape], batch: Shape) -> None:
    """A stage axis is beyond doubt if it is no axis of the batch, or one more than that has."""
    for name in filter(AXES.__contains__, shapes):
        axes = shapes[name][: -len(AXES[name])]
        if axes[-1] == 1 or len(axes) > len(batch) or axes[-1] != batch[-1]:
            continue
        if all(own in (1, size) for own, size in zip(axes, batch[-len(axes) :], strict=True)):
            as_stages = ", ".join(["None"] * (len(batch) + 1 - len(axes)))
            raise ValueError(
                f"{name} has shape {shapes[name]}, and its axis of length {axes[-1]} could be the"
                f" stages or the batch, which has shape {batch}. Pass {name}[{as_stages}] for a"
                f" value at each stage, or {name}[{':, ' * len(axes)}None] for one per problem."
            )


def _full_shape(name: str, shape: Shape, sizes: Mapping[str, int], horizon: int) -> Shape:
    axes = (AXES | UNSTAGED)[name]
    core, stage = tuple(sizes[axis] for axis in axes), (1,) * (name in AXES)
    short_forms: list[Shape] = [()] * ((name != "x0" and len(core) == 1) or core in ((1,), (1, 1)))
    short_forms += [(), core[:1]] * (name in DIAGONALS)
    short_forms += [(core[0] * core[-1],)] * (len(core) == 2 and 1 in core)
    if shape == core or shape in short_forms:
        return stage + core
    has_core = shape[-len(core) :] == core
    if has_core and (not stage or shape[-len(core) - 1] in (1, horizon)):
        return shape

    listed = ", ".join(map(str, core))
    counts = " and ".join(f"{sizes[axis]} {_COUNTED[axis]}" for axis in dict.fromkeys(axes))
    forms = f"(..., {listed}) for a batch"
    if stage:
        forms = f"({horizon}, {listed}) for one at each stage,"
        forms += f" or (..., {horizon} or 1, {listed}) for a batch"
    hint = " A scalar or a flat diagonal will do too." * (name in DIAGONALS)
    if has_core:
        hint = (
            f" Its stage axis has length {shape[-len(core) - 1]}; if that is a batch, put an"
            f" axis of length 1 after it: {name}[..., None{', :' * len(core)}]."
        )
    raise ValueError(
        f"{name} has shape {shape}, but there are {counts} and the horizon is {horizon}: expected"
        f" {core}, or {forms}.{hint}"
    )
