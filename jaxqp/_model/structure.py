"""What a structure supplies: an objective, rows, and the `Cost` that stands for Q in the input.

The checks, the derivative rule and the result are written against these, and never ask which kind
they have. Every product is a `lax.dot`: `@` would record float64 as its type, which JAX cuts to
float32 if it transposes or batches the product after a local `enable_x64` has ended.
"""

from collections.abc import Callable
from typing import Protocol

from jaxtyping import Array, Float

from .._backend.cholesky import Order, Padded
from .._backend.precise import Doubled
from .._backend.vectors import Scalar

Vector = Float[Array, " n"]


class Objective(Protocol):
    """A convex quadratic function of one problem's x, as a pytree."""

    @property
    def c(self) -> Vector:
        """The gradient at zero."""

    @property
    def slopes(self) -> Vector:
        """What is left of the gradient along a direction without curvature."""

    def times(self, v: Vector) -> Vector:
        """`Q v`."""

    def gradient(self, x: Vector) -> Vector: ...

    def precise_gradient(self, x: Vector) -> Doubled: ...

    def scaled(self, factor: Scalar | float) -> "Objective":
        """With its linear term times this."""

    def with_c(self, c: Vector) -> "Objective":
        """With the same Q, and this gradient at zero."""

    def value(self, x: Vector) -> Scalar: ...

    def curvature_rounding(self, of_entries: Scalar | float) -> Scalar | float:
        """The error of a curvature, relative to Q's diagonal, given that of the entries."""

    def diagonal(self) -> Vector: ...

    def magnitudes(self) -> "Objective":
        """The same with every term positive, which gives the sizes that errors are relative to."""


class DenseObjective(Objective, Protocol):
    """One that a dense method can factor."""

    @property
    def is_convex(self) -> bool:
        """Whether it is so by construction."""

    @property
    def least_pivot(self) -> float:
        """The share of its diagonal entry below which a pivot is taken for zero."""

    def matrix(self) -> Float[Array, "n n"]: ...

    def padded(self, size: int) -> "DenseObjective":
        """With more variables, on which it does not depend."""

    def inverse_factor(
        self, weights: Vector | None = None, least_pivot: float = 0.0, order: Order | None = None
    ) -> Padded:
        """J with `J (Q + diag(weights)) J' = I`, which is not finite unless there is one."""


class Rows(Protocol):
    """The m rows of one problem, as a pytree."""

    @property
    def shape(self) -> tuple[int, int]: ...

    def times(self, x: Vector) -> Float[Array, " m"]: ...

    def transposed_times(self, multipliers: Float[Array, " m"]) -> Vector: ...

    def precise_times(self, x: Vector) -> Doubled: ...

    def precise_transposed_times(self, multipliers: Float[Array, " m"]) -> Doubled: ...

    def entrywise(self, function: Callable[[Array], Array]) -> "Rows":
        """With a function that keeps 0 and 1, such as `abs`, applied to each entry."""
