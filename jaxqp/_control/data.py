"""A control problem as `Data`: its Q, A and G are given stage by stage."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._core.screen import Survey
from .._core.structure import StructuredCost
from .._model.data import Data
from .._model.structure import Vector
from .model import ControlRows, StageMatrices, StageQuadratic
from .riccati import Hessians
from .structure import Control


class StageRows(eqx.Module):
    """A matrix for each stage, which stands for A or G."""

    matrices: Float[Array, "*#batch #N r nz"]
    name: str = eqx.field(static=True)
    shape: tuple[int, int] = eqx.field(static=True)  # of the whole

    def arrays(self) -> dict[str, Array]:
        return {self.name: self.matrices}


class StageCost(StructuredCost):
    stages: Float[Array, "*#batch #N nz nz"]
    final: Float[Array, "*#batch nx nx"]

    def arrays(self) -> dict[str, Array]:
        return {"stage costs": self.stages, "final cost": self.final}

    def objective(self, c: Vector) -> StageQuadratic:
        return StageQuadratic(self.stages, self.final, c)

    def row_map(self, A: Any, G: Any, like: Vector, has_l1: bool) -> ControlRows:
        horizon = (len(like) - len(self.final)) // self.stages.shape[-1]
        general = None if G is None else StageMatrices.of(G.matrices)
        return ControlRows(
            StageMatrices.of(A.matrices), general, jnp.zeros((horizon, 0), like.dtype)
        )

    def structure(self, row_map: ControlRows, matrices: Survey) -> Control:
        return Control.of(Hessians(self.stages, self.final), row_map, matrices)


class ControlData(Data):
    """Its bounds may be soft."""

    box_penalty: Float[Array, "*#batch n"] | None
    box_quadratic_penalty: Float[Array, "*#batch n"] | None
