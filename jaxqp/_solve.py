"""The front door: `QP` and `solve`."""

from typing import Any

import jax

from ._engine.derivatives import with_derivatives
from ._engine.driver import find_optimum
from ._engine.reporting import report, warn_if_triangular
from ._engine.result import to_solution
from ._jax.broadcast import over_leading_axes
from ._methods.base import Method
from ._methods.dual_active_set import DualActiveSet
from ._model.data import Data, Layout, ranks_of, read_warm_start
from ._model.soft import start_with_slacks, with_slacks, without_slacks
from ._model.solution import Solution, WarmStart


class QP(Data):
    """A convex quadratic program, or a batch of them, as a pytree.

        minimise    1/2 x'Qx + c'x
        subject to  A x = b,    h_lower <= G x <= h,    lb <= x <= ub

    Every constraint is optional, and a limit may be a scalar or infinite. Leading axes are batch
    axes and broadcast against each other. Q's symmetric part is used. `penalty` makes rows of G
    soft: each may be violated at that price per unit, and `inf` keeps it hard.
    """

    def solve(
        self,
        *,
        solver: Method | None = None,
        warm_start: Solution | WarmStart | None = None,
        throw: bool = False,
    ) -> Solution:
        """Solve every problem of the batch.

        Args:
            solver: the method and its settings; `DualActiveSet()` by default.
            warm_start: an earlier solution or a guess. It changes the steps, not the optimum.
            throw: raise `SolveError` if a problem is not solved, instead of a `SolveWarning`.
                Under `jit` it gives a runtime error.
        """
        method = read_method(solver)
        warn_if_triangular(self.Q)
        solution = _solve_batch(self, method, read_warm_start(warm_start, self))
        return report(solution, solution.status, throw=throw, was_cut=self._cut_to_float32.holds)


def solve(
    Q: Any,
    c: Any,
    *,
    A: Any = None,
    b: Any = None,
    G: Any = None,
    h: Any = None,
    h_lower: Any = None,
    lb: Any = None,
    ub: Any = None,
    penalty: Any = None,
    solver: Method | None = None,
    warm_start: Solution | WarmStart | None = None,
    throw: bool = False,
) -> Solution:
    """Solve a batch of convex quadratic programs: `QP(Q, c, ...).solve(...)` in one call.

    >>> solve([[2, 0], [0, 2]], [-2, -5], G=[1, 2], h=3, lb=0).x.round(3).tolist()
    [0.4, 1.3]
    """
    qp = QP(Q, c, A=A, b=b, G=G, h=h, h_lower=h_lower, lb=lb, ub=ub, penalty=penalty)
    return qp.solve(solver=solver, warm_start=warm_start, throw=throw)


def read_method(solver: Method | None) -> Method:
    if solver is None:
        return DualActiveSet()
    if not isinstance(solver, Method):
        raise ValueError(f"solver must be a method such as jaxqp.DualActiveSet(), not {solver!r}.")
    return solver


@jax.jit
def _solve_batch(data: Data, method: Method, warm_start: WarmStart | None) -> Solution:
    def solve_one(data: Data, warm_start: WarmStart | None) -> Solution:
        hard = with_slacks(data)
        result, _ = find_optimum(hard, method, start_with_slacks(warm_start, data))
        result = with_derivatives(hard, result, method.batching)
        return without_slacks(to_solution(result, Layout.of(hard)), data)

    ranks = ranks_of(data), jax.tree.map(lambda _: 1, warm_start)
    return over_leading_axes(solve_one, (data, warm_start), ranks)
