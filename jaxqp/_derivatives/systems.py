"""What `smoothing` asks of a structure's linear algebra."""

from typing import Any, Protocol

from jaxtyping import Array

from .._backend.form import Batching
from .._backend.vectors import Flag
from .._core.structure import PerConstraint
from .._model.data import Data


class NewtonSystem(Protocol):
    """A structure's linear algebra for the barrier, as a pytree that keeps its last factor.

    A `step` leads from the optimum to the iterate, and multipliers are counted from `capped`.
    """

    def solved(
        self, step: Array, curvature: PerConstraint, multipliers: PerConstraint
    ) -> tuple["NewtonSystem", Array, PerConstraint]:
        """Factored anew; Newton's direction; and how that moves the constraints' values."""

    def finished(self, step: Array, multipliers: PerConstraint) -> tuple[Any, Array, Array, Flag]:
        """A `Response`; x less the optimum; all multipliers; whether rounding spares them."""


class Response(Protocol):
    """What the derivatives need of the system at the central point."""

    def to(
        self,
        data: Data,
        batching: Batching,
        curvature: Array,
        gradient: Array,
        du: Array,
        shift: Array,
    ) -> tuple[Array, PerConstraint, PerConstraint]:
        """The moves of x, the multipliers and the values, given their changes with x at rest."""
