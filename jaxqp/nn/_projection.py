"""A layer that puts hard constraints on a network's output."""

import dataclasses
from collections.abc import Iterable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike, Float

from .._methods.base import Method
from .._model.inputs import as_array, as_floats, cast_on_host, to_device
from .._model.shapes import refuse_if_too_wide
from .._model.solution import Solution
from .._reporting.report import concrete
from .._routing import DENSE_DEFAULT
from .._solve import QP, read_barrier, read_method, solve
from ._base import Layer
from ._failures import nan_unless

CONSTRAINTS = ("A", "b", "G", "h", "h_lower", "lb", "ub", "penalty", "quadratic_penalty")
FAR = 1e30  # a learned limit that is absent: weight decay would turn an infinity into NaN


@dataclasses.dataclass(frozen=True)
class _Frozen:
    """An array in a form that can be hashed and compared, as a static field must be."""

    shape: tuple[int, ...]
    content: bytes = dataclasses.field(repr=False)

    @staticmethod
    def of(array: np.ndarray) -> "_Frozen":
        return _Frozen(array.shape, array.astype(float).tobytes())

    def thaw(self) -> np.ndarray:
        return np.frombuffer(self.content).reshape(self.shape)


class Projection(Layer):
    """Maps v to the nearest x with `A x = b`, `h_lower <= G x <= h` and `lb <= x <= ub`.

    It minimises `x'x/2 - v'x`, in the dtype of v. The constraints are given as to `jaxqp.solve`,
    and `constraints` returns them. A call may pass any of them too, for that call alone, as for a
    budget that differs by sample. Without a `solver`, the shapes choose one as in `jaxqp.solve`.

    Those that are not learned are settings, like the stride of a convolution. They are not leaves,
    so neither a gradient nor weight decay can move them, and a saved model does not hold them.
    Only an array that is being traced has to be a leaf; it gets no gradient. The leaves are the
    learned arrays and then the traced ones, each in the order A, G, b, h, h_lower, lb, penalty, ub.

    Args:
        A, b, G, h, h_lower, lb, ub, penalty: the constraints, as for `jaxqp.solve`.
        learn: the names of the arrays that an optimiser may change, or True for all. Nothing
            keeps learned constraints feasible; a `penalty` gives an answer even when they are not.
        solver, smoothing: as for `jaxqp.solve`.

    >>> onto_simplex = Projection(A=[1, 1, 1], b=1, lb=0)
    >>> [round(entry, 3) for entry in onto_simplex([1.0, 0.5, -1.0]).tolist()]
    [0.75, 0.25, 0.0]
    >>> [round(entry, 3) for entry in onto_simplex([1.0, 0.5, -1.0], b=2).tolist()]
    [1.25, 0.75, 0.0]
    """

    learned: dict[str, Float[Array, "..."]]
    _traced: dict[str, Float[Array, "..."]]
    _fixed: tuple[tuple[str, _Frozen], ...] = eqx.field(static=True)
    _names_default: bool = eqx.field(static=True, repr=False)  # it was passed as `solver`

    def __init__(
        self,
        *,
        A: Any = None,
        b: Any = None,
        G: Any = None,
        h: Any = None,
        h_lower: Any = None,
        lb: Any = None,
        ub: Any = None,
        penalty: Any = None,
        learn: bool | str | Iterable[str] = False,
        solver: Method | None = None,
        smoothing: float = 0.0,
    ):
        given = dict(A=A, b=b, G=G, h=h, h_lower=h_lower, lb=lb, ub=ub, penalty=penalty)
        given = {name: value for name, value in given.items() if value is not None}
        names = _names_to_learn(learn, list(given))
        _refuse_if_too_large(given)
        arrays, _ = as_floats(given)
        known = {name: concrete(as_array(name, given[name])) for name in given if name not in names}
        read_barrier(smoothing, float)
        self.learned = {name: _finite(arrays[name]) for name in names}
        self._traced = {name: arrays[name] for name, value in known.items() if value is None}
        self._fixed = tuple((name, _Frozen.of(v)) for name, v in known.items() if v is not None)
        self.solver, self.smoothing = read_method(solver), float(smoothing)
        self._names_default = bool(solver == DENSE_DEFAULT)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A pickle may be older than a field."""
        vars(self).update({"_names_default": False} | state)

    @property
    def constraints(self) -> dict[str, Float[ArrayLike, "..."]]:
        """The arrays that were given, by name, with their present values."""
        fixed = {name: frozen.thaw() for name, frozen in self._fixed}
        return {**fixed, **lax.stop_gradient(self._traced), **self.learned}

    def qp(self, input: Float[ArrayLike, "*batch n"], **constraints: Any) -> QP:
        """The problem that the layer solves for this input, with its Q as a matrix."""
        return QP(1.0, **self._arrays(input, constraints))

    def solve(self, input: Float[ArrayLike, "*batch n"], **options: Any) -> Solution:
        """The whole solution. Constraints, and the options of `QP.solve`, override the layer's."""
        constraints = {name: options.pop(name) for name in CONSTRAINTS if name in options}
        is_free = self.solver == DENSE_DEFAULT and not self._names_default
        options = {
            "solver": None if is_free else self.solver,
            "smoothing": self.smoothing,
        } | options
        if type(self).qp is not Projection.qp:  # a subclass poses its own problem
            return self.qp(input, **constraints).solve(**options)
        return solve(1.0, **self._arrays(input, constraints), **options)

    def __call__(
        self, input: Float[ArrayLike, "*batch n"], *, key: Any = None, **constraints: Any
    ) -> Float[Array, "*batch n"]:
        """The nearest point, or NaN with a zero derivative where none is found.

        `key` is ignored: `equinox.nn.Sequential` passes one to each layer.
        """
        solution = self.solve(input, **_only_constraints(constraints))
        return nan_unless(solution.success, solution.x)

    def _arrays(self, input: Any, constraints: dict[str, Any]) -> dict[str, Any]:
        """None takes one of the layer's own constraints away."""
        v = as_floats({"input": input})[0]["input"]
        arrays = self.constraints | _only_constraints(constraints)
        _refuse_if_too_large(arrays)
        present = {name: as_array(name, a) for name, a in arrays.items() if a is not None}
        return {"c": -v} | {name: _cast(array, v.dtype) for name, array in present.items()}


def _only_constraints(given: dict[str, Any]) -> dict[str, Any]:
    if unknown := sorted(given.keys() - CONSTRAINTS):
        raise TypeError(f"{unknown[0]} is no constraint of a Projection: those are {CONSTRAINTS}.")
    return given


def _refuse_if_too_large(constraints: dict[str, Any]) -> None:
    """Before a matrix is copied, or made dense."""
    for name in "AG":
        shape: Any = getattr(constraints.get(name), "shape", ())
        if len(shape) > 1:
            refuse_if_too_wide(shape[-1], shape[-2])


def _cast(array: Any, dtype: DTypeLike) -> Any:
    """What is on the host stays there, where `QP` fills out a scalar without compiling."""
    return to_device(array, dtype) if isinstance(array, jax.Array) else cast_on_host(array, dtype)


@jax.jit
def _finite(array: Float[Array, "..."]) -> Float[Array, "..."]:
    return jnp.clip(array, -FAR, FAR)


def _names_to_learn(learn: bool | str | Iterable[str], given: list[str]) -> list[str]:
    if isinstance(learn, bool):
        return given if learn else []
    names = [learn] if isinstance(learn, str) else list(learn)
    for name in names:
        if name not in given:
            raise ValueError(f"learn names {name!r}, but the arrays given are {given}.")
    return names
