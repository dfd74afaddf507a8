"""The stages that make a problem's `Structure`. Each runs once for the members that share it."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from ._backend.cholesky import takes_an_order
from ._backend.stages import Stage, is_as_shared
from ._core.guess import bound_sides
from ._core.screen import survey
from ._core.structure import Structure
from ._dense.shared import CostFactor, add_equalities, factor_cost
from ._dense.structure import Dense
from ._methods.base import History, Method
from ._model.cost import Cost, cost_of
from ._model.data import Data
from ._model.layout import Layout
from ._model.solution import WarmStart


class Task(NamedTuple):
    data: Data
    method: Method
    warm_start: WarmStart | None
    history: History

    @property
    def layout(self) -> Layout:
        return Layout.of(self.data)


def preparation(method: Method) -> tuple[Stage, ...]:
    """The stages read a `Task`."""
    if method.takes_structure:
        return (_STRUCTURE_STAGE,)
    return _COST_STAGE, _ROW_STAGES[method.exact_norms]


def dense_structure(task: Task) -> Dense:
    """The same without stages, for one problem."""
    cost = _factor_cost(None, (cost_of(task.data.Q).curvature(), task.layout, None))
    return _add_equalities(False, cost, matrices_of(task.data)[1:])


def matrices_of(data: Data) -> tuple[Any, ...]:
    return data.Q, data.A, data.G, Layout.of(data)


@jax.named_scope("prepare")
def structure_of(_: None, matrices: tuple[Any, ...]) -> Structure:
    """For a `StructuredCost`."""
    cost, A, G, layout = matrices
    ones = jnp.ones(layout.n, next(iter(cost.arrays().values())).dtype)
    rows = cost.row_map(A, G, ones, bool(layout.kinks))
    return cost.structure(rows, survey(rows, cost.objective(ones).magnitudes().times(ones)))


def _cost_inputs(task: Task) -> tuple[Cost, Layout, Any]:
    """Q, and any guess of the active bounds that a factor of it can take in for free."""
    cost, start, layout = cost_of(task.data.Q).curvature(), task.warm_start, task.layout
    if start is None or start.active_box is None or not layout.bounded:
        return cost, layout, None
    guess = start.active_box, task.data.lb, task.data.ub
    is_free = cost.takes_an_order and takes_an_order() and is_as_shared(guess, cost)
    return cost, layout, guess if is_free and task.method.takes_factors else None


@jax.named_scope("prepare")
def _factor_cost(_: None, inputs: tuple[Any, ...]) -> tuple[Cost, CostFactor]:
    curvature, layout, guess = inputs
    cost = curvature.prepared()
    zeros = jnp.zeros(layout.n, jax.tree.leaves(cost)[0].dtype)
    return cost, factor_cost(cost.objective(zeros), guess and bound_sides(zeros.dtype, *guess))


@jax.named_scope("prepare")
def _add_equalities(exact_norms: bool, carry: tuple[Cost, CostFactor], rows: Any) -> Dense:
    (cost, factor), (A, G, layout) = carry, rows
    row_map: Any = cost.row_map(A, G, factor.scaling, bool(layout.kinks))
    return Dense(cost, add_equalities(factor, row_map, layout, exact_norms))


_STRUCTURE_STAGE = Stage(structure_of, lambda task: matrices_of(task.data))
_COST_STAGE = Stage(_factor_cost, _cost_inputs)
_ROW_STAGES = {
    exact: Stage(functools.partial(_add_equalities, exact), lambda task: matrices_of(task.data)[1:])
    for exact in (True, False)
}
