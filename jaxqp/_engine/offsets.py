"""Taking a multiple of the equalities out of c, which moves no optimum."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from .._backend.precise import HEADROOM, precise_residual
from .._backend.vectors import Flag, largest, total
from .._model.structure import Vector
from .._tolerances import dwarfed_share, half_precision

Matrix = Float[Array, "r n"]
PerRow = Float[Array, " r"]


def dwarfed_by(offset: Vector, rest: Vector) -> Bool[Array, " n"]:
    """The variables on which the rounding of an offset would show beside the rest of a gradient."""
    return rest < dwarfed_share(offset.dtype) * jnp.abs(offset)


def are_too_many(dwarfed: Bool[Array, " n"], y: PerRow) -> Flag:
    """For an offset `y @ rows`. At a vertex of a linear program, each row cancels one cost."""
    return total(dwarfed.astype(y.dtype)) > total((y != 0).astype(y.dtype))


def less_rows(c: Vector, y: PerRow, rows: Matrix, norms: PerRow) -> tuple[Vector, PerRow]:
    """`c - part @ rows`, and that part of y: its leading digits.

    The others are in doubt, and would round what is left of c, which breaks its ties.
    """
    kind, sizes = jnp.finfo(y.dtype), jnp.abs(HEADROOM * y) * norms
    part = jnp.clip(lax.reduce_precision(y, kind.nexp, kind.nmant // 2), kind.min, kind.max)
    part = jnp.where(sizes >= half_precision(y.dtype) * largest(sizes), part, 0)
    most, small = HEADROOM * float(kind.max), HEADROOM * part
    left = precise_residual(rows.T, small, HEADROOM * c, jnp.abs(small) @ jnp.abs(rows))
    return jnp.clip(left, -most, most) / HEADROOM, part
