"""The objective and the rows of a control problem, in the variables x0, u0, x1, u1, ..., xN.

Its rows are the start and the dynamics, `x[k + 1] - A x[k] - B u[k]`, and then those of each stage.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._backend.matrices import entrywise, joined, transposed
from .._backend.precise import Doubled, precise_dot
from .._backend.sweeps import stage_products
from .._backend.vectors import Scalar, total
from .._model.structure import Vector


class StageQuadratic(NamedTuple):
    stages: Float[Array, "#N nz nz"]  # symmetric, in a stage's x and u
    final: Float[Array, "nx nx"]
    c: Vector

    @property
    def slopes(self) -> Vector:
        return self.c

    def curvature_rounding(self, of_entries: Scalar | float) -> Scalar | float:
        return of_entries

    def times(self, v: Vector) -> Vector:
        early, last = by_stage(v, len(self.final), self.stages.shape[-1])
        return joined(stage_products(early, self.stages).ravel(), jnp.dot(last, self.final))

    def gradient(self, x: Vector) -> Vector:
        return self.times(x) + self.c

    def precise_gradient(self, x: Vector) -> Doubled:
        early, last = by_stage(x, len(self.final), self.stages.shape[-1])
        of_stages = precise_dot(self.stages, early[:, None]).map(jnp.ravel)
        return of_stages.map(joined, precise_dot(self.final, last)).plus(self.c)

    def scaled(self, factor: Scalar | float) -> "StageQuadratic":
        return self.with_c(factor * self.c)

    def with_c(self, c: Vector) -> "StageQuadratic":
        return self._replace(c=c)

    def value(self, x: Vector) -> Scalar:
        return total(x * (self.times(x) / 2 + self.c))

    def diagonal(self) -> Vector:
        early = by_stage(self.c, len(self.final), self.stages.shape[-1])[0]
        of_stages = jnp.broadcast_to(diagonals(self.stages), early.shape)
        return joined(of_stages.ravel(), diagonals(self.final[None])[0])

    def magnitudes(self) -> "StageQuadratic":
        return StageQuadratic(*(entrywise(jnp.abs, part) for part in self))


class StageMatrices(NamedTuple):
    """A matrix for each stage, kept both ways round since a product reads it along its rows."""

    rows: Float[Array, "#N r nz"]
    columns: Float[Array, "#N nz r"]

    @staticmethod
    def of(rows: Float[Array, "#N r nz"]) -> "StageMatrices":
        return StageMatrices(rows, transposed(rows))

    def entrywise(self, function: Callable[[Array], Array]) -> "StageMatrices":
        return StageMatrices(*(entrywise(function, part) for part in self))


class ControlRows(NamedTuple):
    dynamics: StageMatrices  # -[A B]
    general: StageMatrices | None  # [C D]
    stages: Float[Array, "N 0"]  # only its shape matters

    @property
    def sizes(self) -> tuple[int, int, int]:
        """The horizon, the states, and a stage's states and inputs."""
        return len(self.stages), self.dynamics.rows.shape[1], self.dynamics.rows.shape[2]

    @property
    def equations(self) -> int:
        """The rows of the start and the dynamics."""
        return (len(self.stages) + 1) * self.sizes[1]

    @property
    def shape(self) -> tuple[int, int]:
        N, nx, nz = self.sizes
        general = 0 if self.general is None else N * self.general.rows.shape[1]
        return self.equations + general, N * nz + nx

    def times(self, x: Vector) -> Float[Array, " m"]:
        N, nx, nz = self.sizes
        driven = stage_products(by_stage(x, nx, nz)[0], self.dynamics.columns)
        later = x[nx:].reshape(N, nz)[:, nz - nx :] + driven
        return joined(x[:nx], later.ravel(), *self.general_values(x))

    def transposed_times(self, multipliers: Float[Array, " m"]) -> Vector:
        N, nx, nz = self.sizes
        costates = multipliers[: self.equations].reshape(N + 1, nx)
        early = stage_products(costates[1:], self.dynamics.rows)
        early += jnp.pad(costates[:-1], ((0, 0), (0, nz - nx)))
        return self.plus_general(joined(early.ravel(), costates[-1]), multipliers[self.equations :])

    def is_input(self, variables: Array) -> Array:
        _, nx, nz = self.sizes
        return variables % nz >= nx

    def precise_times(self, x: Vector) -> Doubled:
        N, nx, nz = self.sizes
        early = by_stage(x, nx, nz)[0][:, None]
        later = precise_dot(self.dynamics.rows, early).plus(x[nx:].reshape(N, nz)[:, nz - nx :])
        general = () if self.general is None else (precise_dot(self.general.rows, early),)
        return Doubled.of(x[:nx]).map(joined, *(part.map(jnp.ravel) for part in (later, *general)))

    def precise_transposed_times(self, multipliers: Float[Array, " m"]) -> Doubled:
        N, nx, nz = self.sizes
        costates = multipliers[: self.equations].reshape(N + 1, nx)
        early = precise_dot(self.dynamics.columns, costates[1:, None])
        early = early.plus(jnp.pad(costates[:-1], ((0, 0), (0, nz - nx))))
        if self.general is not None:
            own = multipliers[self.equations :].reshape(N, 1, -1)
            early = early.plus(precise_dot(self.general.columns, own))
        return early.map(jnp.ravel).map(joined, Doubled.of(costates[-1]))

    def general_values(self, x: Vector) -> tuple[Array, ...]:
        """One block, or none."""
        if self.general is None:
            return ()
        return (stage_products(by_stage(x, *self.sizes[1:])[0], self.general.columns).ravel(),)

    def plus_general(self, vector: Vector, multipliers: Array) -> Vector:
        """With the stages' rows added, each times its multiplier."""
        if self.general is None:
            return vector
        N, nx, _ = self.sizes
        early = stage_products(multipliers.reshape(N, -1), self.general.rows)
        return vector + jnp.pad(early.ravel(), (0, nx))

    def entrywise(self, function: Callable[[Array], Array]) -> "ControlRows":
        general = None if self.general is None else self.general.entrywise(function)
        return ControlRows(self.dynamics.entrywise(function), general, self.stages)


def by_stage(vector: Vector, nx: int, nz: int) -> tuple[Float[Array, "N nz"], Float[Array, " nx"]]:
    """Each stage's x and u, and the last x."""
    return vector[:-nx].reshape(-1, nz), vector[-nx:]


def diagonals(matrices: Float[Array, "N n n"]) -> Float[Array, "N n"]:
    return matrices.reshape(len(matrices), -1)[:, :: matrices.shape[-1] + 1]
