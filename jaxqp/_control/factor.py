"""A control problem's limits, and the KKT solve with their weights."""

from typing import NamedTuple

import jax.numpy as jnp
from jax.typing import ArrayLike, DTypeLike
from jaxtyping import Array, Float

from .._backend.matrices import joined
from .._backend.vectors import Flag, some
from .._core.structure import PerConstraint
from .._model.structure import Vector
from .model import ControlRows
from .riccati import Table, solve_stages

PerLimit = Float[Array, " limits"]


def sharpness_of(digits: ArrayLike, dtype: DTypeLike) -> Array:
    """A weight over the curvature beside it, from the digits that this costs in float64."""
    return 10 ** (jnp.asarray(digits, dtype) * (jnp.finfo(dtype).nmant / 52))


class StageLimits(NamedTuple):
    """The stages' rows and then, if there are any, the bounds."""

    rows: ControlRows
    bounded: bool

    @property
    def general(self) -> int:
        return self.rows.shape[0] - self.rows.equations

    def values(self, z: Vector) -> PerLimit:
        blocks = *self.rows.general_values(z), *(z,) * self.bounded
        return joined(*blocks) if blocks else z[:0]

    def combine(self, multipliers: PerLimit) -> Vector:
        of_bounds, of_rows = self.split(multipliers, 0.0)
        return self.rows.plus_general(of_bounds, of_rows)

    def split(self, entries: PerLimit, beside_bounds: ArrayLike) -> tuple[Vector, Array]:
        """Those of the bounds, with something added, and those of the rows."""
        zeros = jnp.zeros(self.rows.shape[1], entries.dtype)
        of_bounds = entries[self.general :] if self.bounded else zeros
        return of_bounds + beside_bounds, entries[: self.general]

    def squared_norms(self, scaling: Vector) -> PerLimit:
        """1 for a row of zeros."""
        norms = StageLimits(self.rows.entrywise(jnp.square), self.bounded).values(scaling**2)
        return jnp.where(norms > 0, norms, 1)


class ControlFactor(NamedTuple):
    """A `Factor`."""

    table: Table
    rows: ControlRows
    weights: PerLimit
    proximal: Vector
    added: PerLimit  # to the compliances

    @property
    def regularised(self) -> tuple[Flag, bool]:
        return some(self.proximal > 0), True

    def regularisation(self, dx: Vector, du: PerConstraint) -> tuple[Vector, PerConstraint]:
        return self.proximal * dx, -jnp.pad(self.added, (self.rows.equations, 0)) * du

    @property
    def is_exact(self) -> bool:
        return False

    def solve(self, rhs: Vector, shift: PerConstraint) -> tuple[Vector, PerConstraint]:
        rows = self.rows
        limits = StageLimits(rows, rows.equations + len(self.weights) > rows.shape[0])
        of_dynamics, own = jnp.split(shift, [rows.equations])
        rhs += limits.combine(self.weights * own)
        dz, costates = solve_stages(self.table, rows, rhs, of_dynamics)
        return dz, joined(costates, self.weights * (limits.values(dz) - own))
