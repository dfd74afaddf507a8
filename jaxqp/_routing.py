"""Which method solves a problem that names none, and the form in which a method gets its Q."""

from collections.abc import Mapping, Sequence
from typing import Any, TypeVar

import jax

from ._core.structure import StructuredCost
from ._methods.base import Method
from ._methods.dual_active_set import DualActiveSet
from ._methods.interior_point import InteriorPoint
from ._methods.proximal_newton import ProximalNewton
from ._model.cost import Cost
from ._model.data import Data
from ._model.layout import Layout
from ._model.shapes import Shape, rows_among, structure_pays

Problem = TypeVar("Problem", bound=Data)
DENSE_DEFAULT, STRUCTURED_DEFAULT = DualActiveSet(), ProximalNewton()


def read_method(solver: Method | None) -> Method:
    if solver is None:
        return DENSE_DEFAULT
    if not isinstance(solver, Method):
        raise ValueError(f"solver must be a method such as jaxqp.DualActiveSet(), not {solver!r}.")
    return solver


def read_dense_method(caller: str, solver: Method | None) -> Method:
    """For a front door that works on a dense factor, or records its iterates."""
    method = read_method(solver)
    if method.takes_structure:
        raise ValueError(
            f"{caller} works on the dense form, so it cannot use {type(method).__name__}."
        )
    return method


def keeps_diagonal(given: Mapping[str, Any], solver: Method | None) -> bool:
    """Whether a scalar or flat Q is to stay a diagonal. Reading the input names any mistake."""
    Q = given["Q"]
    if Q is None or isinstance(Q, Cost) or len(_shape_of(Q)) > 1:
        return False
    if solver is not None:
        return read_method(solver).takes_structure
    shapes = {name: _shape_of(given[name]) for name in "cAG" if given.get(name) is not None}
    n, rows = (1, *shapes.get("c", ()))[-1], rows_among(shapes)
    return isinstance(n, int) and isinstance(rows, int) and structure_pays(n, rows)


def _shape_of(value: Any) -> Shape:
    if hasattr(value, "shape"):
        return tuple(value.shape)
    if not isinstance(value, Sequence) or isinstance(value, str):
        return ()
    return (len(value), *_shape_of(value[0])) if value else (0,)


def route(data: Problem, solver: Method | None) -> tuple[Problem, Method]:
    Q, method = data.Q, read_method(solver)
    if isinstance(method, InteriorPoint):
        data, default = route(data, None)
        return data, method.with_finish(default.takes_structure)
    if not isinstance(Q, StructuredCost):
        if method.takes_structure:
            raise ValueError(
                f"{type(method).__name__} needs a Q with structure: a scalar or a flat array in"
                " jaxqp.solve, or a jaxqp.Diagonal or jaxqp.LowRank."
            )
        return data, method
    layout = Layout.of(data)
    if solver is None and structure_pays(layout.n, layout.p + layout.m + Q.rank):
        return data, STRUCTURED_DEFAULT
    return data if method.takes_structure else in_dense_form(data), method


def in_dense_form(data: Problem) -> Problem:
    if not isinstance(data.Q, StructuredCost):
        return data
    dense = object.__new__(type(data))
    vars(dense).update(vars(data), Q=_matrix_of(data.Q))
    return dense


@jax.jit
def _matrix_of(cost: Cost) -> jax.Array:
    return cost.dense()
