"""A checked batch from its arrays to a differentiable `Solution`."""

import functools

import jax
from jax.sharding import Mesh

from ._arrays.vectors import Scalar
from ._derivatives.rule import with_derivatives
from ._derivatives.smoothing import with_smoothing
from ._engine.driver import find_optimum
from ._engine.result import to_solution
from ._jax.devices import over_devices
from ._methods.base import Method
from ._model.data import Data, ranks_of
from ._model.layout import Layout
from ._model.soft import start_with_slacks, with_slacks, without_slacks
from ._model.solution import Solution, WarmStart


@functools.partial(jax.jit, static_argnames="mesh")
def solve_batch(
    data: Data, start: WarmStart | None, mu: Scalar | None, method: Method, mesh: Mesh | None
) -> Solution:
    def solve_one(data: Data, start: WarmStart | None, mu: Scalar | None) -> Solution:
        hard = with_slacks(data)
        result, _ = find_optimum(hard, method, start_with_slacks(start, data))
        result = with_smoothing(hard, with_derivatives(hard, result, method.batching), mu)
        return without_slacks(to_solution(result, Layout.of(hard)), data)

    ranks = ranks_of(data), jax.tree.map(lambda _: 1, start), jax.tree.map(lambda _: 0, mu)
    return over_devices(solve_one, (data, start, mu), ranks, mesh)
