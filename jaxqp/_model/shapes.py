"""The shapes of a problem's arrays: short forms filled out, and mistakes named."""

import functools
from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp

MAX_VARIABLES = 5_000
MAX_MATRIX_ENTRIES = 100_000_000
MAX_WIDE_VARIABLES, MAX_WIDE_ROWS = 10_000_000, 2_000  # of a problem whose Q has a structure
# Structure pays from this many variables on, while there are this many for each row.
LEAST_WIDE_VARIABLES, VARIABLES_PER_ROW = 24, 4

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
    "quadratic_penalty": "m",
    "l1": "n",
    "l1_origin": "n",
}
# With the arrays of the other front doors: complementarity problems and least squares.
ALL_AXES = AXES | {"M": "nn", "q": "n", "R": "kn", "s": "k", "damping": ""}
ALL_AXES |= {"weights": "k", "ridge": "n"}  # of a CVXPY model's sums of squares
ALL_AXES |= {"Q.d": "n", "Q.F": "nf", "Q.diagonal": "n"}  # and the parts of a structured Q
ALL_AXES |= {"stage costs": "Nzz", "final cost": "xx", "dynamics": "Nxz", "stage rows": "Nrz"}
ALL_AXES |= {"box_penalty": "n", "box_quadratic_penalty": "n"}  # these six of a control problem
RANKS = {name: len(axes) for name, axes in ALL_AXES.items()}

Shape = tuple[int, ...]  # a batch size may also be symbolic


@functools.lru_cache(maxsize=1024)
def full_shapes(given: tuple[tuple[str, Shape], ...]) -> Mapping[str, Shape]:
    """Check every shape against the others. An empty array that stands for none is left out."""
    shapes = dict(given)
    is_wide = "Q.d" in shapes or "Q.F" in shapes
    fill = _fill_wide if is_wide else _fill_residual if "R" in shapes else _fill_quadratic
    n, why = fill(shapes)
    _fill_limits(shapes, ("lb", "ub", "l1", "l1_origin"), n, why)
    if "l1_origin" in shapes and "l1" not in shapes:
        del shapes["l1_origin"]  # it has no weight
    _fill_block(shapes, "A", ("b",), (), n, why)
    _fill_block(shapes, "G", ("h", "h_lower"), ("penalty", "quadratic_penalty"), n, why)
    if is_wide:
        refuse_if_too_wide(n, rows_among(shapes))
    for name in "" if is_wide else "QRAG":
        refuse_if_too_large(name, shapes.get(name, ()))
    broadcast_batch({name: shape[: len(shape) - RANKS[name]] for name, shape in shapes.items()})
    return shapes


def structure_pays(n: int, rows: int) -> bool:
    """Whether a problem with a diagonal Q and this many rows and factors is wide."""
    return n > MAX_VARIABLES or n >= max(LEAST_WIDE_VARIABLES, VARIABLES_PER_ROW * rows)


def rows_among(shapes: Mapping[str, Shape]) -> int:
    """Those of A and G, of which a flat one is one, and the columns of F."""
    rows = sum((1, 1, *shapes[name])[-2] for name in "AG" if name in shapes)
    return rows + shapes.get("Q.F", (0,))[-1]


def refuse_if_too_wide(n: int, rows: int) -> None:
    too_many = n > MAX_VARIABLES and rows > MAX_WIDE_ROWS
    if too_many or n > MAX_WIDE_VARIABLES or n * rows > MAX_MATRIX_ENTRIES:
        raise ValueError(
            f"The problem has {n:,} variables and {rows:,} rows and factors, which is too large."
            f" With a diagonal or low-rank Q, jaxqp takes at most {MAX_WIDE_VARIABLES:,} variables,"
            f" {MAX_WIDE_ROWS:,} rows and factors, and {MAX_MATRIX_ENTRIES:,} entries in them."
            " Use a sparse solver such as PIQP, Clarabel or OSQP."
        )


def check_shape(name: str, array: Any, core: Shape, reason: str) -> None:
    _check(name, array.shape, core, reason)


def batch_shape(arrays: Mapping[str, tuple[Any, int]]) -> Shape:
    """The broadcast of the leading axes, given each array with its rank for one problem."""
    return broadcast_batch(
        {name: leading_shape(array, rank) for name, (array, rank) in arrays.items()}
    )


def leading_shape(array: Any, rank: int) -> Shape:
    return array.shape[: max(array.ndim - rank, 0)]


def refuse_if_too_large(name: str, shape: Shape) -> None:
    if len(shape) < 2 or not all(isinstance(size, int) for size in shape[-2:]):
        return
    if shape[-1] > MAX_VARIABLES or shape[-1] * shape[-2] > MAX_MATRIX_ENTRIES:
        raise ValueError(
            f"{name} has shape {shape}, which is too large: a dense problem has at most"
            f" {MAX_VARIABLES:,} variables and {MAX_MATRIX_ENTRIES:,} entries per matrix."
            " A jaxqp.Diagonal or jaxqp.LowRank Q may have more, with no `solver` or with"
            " ProximalNewton. Otherwise use a sparse solver such as PIQP, Clarabel or OSQP."
            + _batch_last(name)
            * (len(shape) > 2 and shape[-1] > max(shape[-2], MAX_VARIABLES))
        )


def _fill_quadratic(shapes: dict[str, Shape]) -> tuple[int, str]:
    n, why = _count_variables(shapes)
    if "Q" in shapes and len(shapes["Q"]) < 2:
        shapes["Q"] = (n, n)
    if n == 1 and not shapes["c"]:
        shapes["c"] = (1,)
    _check("c", shapes["c"], (n,), why)
    return n, why


def _fill_wide(shapes: dict[str, Shape]) -> tuple[int, str]:
    if "Q.F" in shapes and len(shapes["Q.F"]) < 2:
        raise ValueError(
            f"Q.F has shape {shapes['Q.F']}: expected (..., n, k), with a column for each factor."
        )
    source = "Q.F" if "Q.F" in shapes else "Q.d" if shapes["Q.d"] else "c"
    n = (shapes[source] or (1,))[-2 if source == "Q.F" else -1]
    if n == 0:
        raise ValueError(f"{source} has shape {shapes[source]}, but there must be a variable.")
    why = f"{source} has {n} variables"
    _fill_limits(shapes, ("Q.d", "Q.diagonal", *("c",) * (n == 1)), n, why)
    _check("c", shapes["c"], (n,), why)
    return n, why


def _fill_residual(shapes: dict[str, Shape]) -> tuple[int, str]:
    if not shapes["R"] or 0 in shapes["R"][-2:]:
        raise ValueError(f"R has shape {shapes['R']}: expected (..., r, n), with r, n >= 1.")
    shapes["R"] = shapes["R"] if len(shapes["R"]) > 1 else (1, *shapes["R"])
    rows, n = shapes["R"][-2:]
    _fill_limits(shapes, ("s",), rows, f"R has {rows} rows")
    return n, f"R has {n} columns"


def _count_variables(shapes: dict[str, Shape]) -> tuple[int, str]:
    """n, and the reason to give when another array disagrees."""
    source = "Q" if shapes.get("Q") else "c"  # a scalar Q has any size
    shape = shapes[source] or (1,)
    is_square = source == "c" or len(shape) == 1 or shape[-1] == shape[-2]
    if is_square and shape[-1] != 0:
        flat = source == "Q" and len(shape) == 1
        return shape[-1], f"{'the diagonal ' * flat}{source} has {shape[-1]} variables"
    hint = ""
    if source == "Q" and len(shape) > 2 and shape[-3] == shape[-2]:
        hint = _batch_last("Q")
    elif source == "Q" and not is_square:
        hint = " A diagonal must be flat; for a batch of diagonals, pass jaxqp.Diagonal(Q)."
    axes = ", ".join(AXES[source])
    raise ValueError(f"{source} has shape {shape}: expected (..., {axes}), with n >= 1.{hint}")


def _fill_block(
    shapes: dict[str, Shape],
    name: str,
    limits: tuple[str, ...],
    others: tuple[str, ...],
    n: int,
    why: str,
) -> None:
    if name not in shapes:
        for orphan in (*limits, *others):
            if orphan in shapes and 0 not in shapes.pop(orphan):
                raise ValueError(f"{orphan} was given without {name}.")
        return
    shape = shapes[name]
    if shape in ((0,), (0, 0), (1, 0)):
        shape = (0, n)
    elif shape == (n,) or (n == 1 and not shape):
        shape = (1, n)
    rows = shape[-2] if len(shape) > 1 else 1
    _check(name, shape, (rows, n), why)
    shapes[name] = shape
    _fill_limits(shapes, (*limits, *others), rows, f"{name} has {rows} rows")
    if rows != 0 and not any(limit in shapes for limit in limits):
        raise ValueError(f"{name} was given without {' or '.join(limits)}.")


def _fill_limits(shapes: dict[str, Shape], names: tuple[str, ...], size: int, why: str) -> None:
    for name in names:
        if name not in shapes:
            continue
        if not shapes[name]:
            shapes[name] = (size,)
        elif shapes[name] == (0,) and name in ("lb", "ub"):
            del shapes[name]
        else:
            _check(name, shapes[name], (size,), why)


def _check(name: str, shape: Shape, core: Shape, reason: str) -> None:
    if shape[max(len(shape) - len(core), 0) :] == core:
        return
    hint = ""
    if len(core) == 1 and shape[-2:] == (*core, 1):
        hint = " Flatten the column vector."
    elif len(shape) > 1 and shape[-2] == core[-1]:
        transposed = f" Each row is one constraint, so you may mean {name}.T."
        hint = _batch_last(name) if len(shape) > len(core) else transposed
    raise ValueError(
        f"{name} has shape {shape}, but {reason}: expected {core}, or"
        f" (..., {', '.join(map(str, core))}) for a batch.{hint}"
    )


def _batch_last(name: str) -> str:
    return f" Batch axes come first: if the last axis is one, pass jnp.moveaxis({name}, -1, 0)."


def broadcast_batch(leading: Mapping[str, Shape]) -> Shape:
    if not any(leading.values()):
        return ()
    try:
        return jnp.broadcast_shapes(*leading.values())  # NumPy's takes no symbolic size
    except ValueError:
        listed = ", ".join(f"{name} has {shape}" for name, shape in leading.items() if shape)
        raise ValueError(f"The leading batch axes do not broadcast: {listed}.") from None
