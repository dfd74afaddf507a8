"""The thresholds of the verdict."""

from typing import NamedTuple

from .._backend.vectors import (
    Scalar,
)
from .._model.structure import Vector
from .._tolerances import (
    default_tol,
    noise,
    target_tol,
    tie_rounding,
)


class Standard(NamedTuple):
    """What a point has to meet. All are relative."""

    tol: Scalar | float  # the error of x
    target: Scalar | float  # each residual, beside its own terms
    of_rows: Scalar | float  # the rounding that a violation may be put down to
    of_costs: Scalar | float  # the same for a slope
    floor: Scalar | float  # the share of a vector's largest entry that counts as nothing

    @staticmethod
    def of(tol: float, like: Vector) -> "Standard":
        """It follows the arithmetic, so that widened data get the verdict of float64."""
        dtype = like.dtype
        own = min(tol, default_tol(dtype, widened=True))
        return Standard(own, target_tol(tol, dtype), noise(dtype), tie_rounding(dtype), 0.0)
