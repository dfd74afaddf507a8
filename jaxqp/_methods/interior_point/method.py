"""The method that users name, and the two that finish for it."""

from ..._model.stacked import Stacked
from ..base import History, Method, Outcome, Start
from ..dual_active_set import DualActiveSet
from ..proximal_newton import ProximalNewton


class InteriorPoint(Method):
    """Mehrotra's primal-dual method with an exact finish, for a problem of any structure.

    It takes 10 to 30 steps whatever the number of constraints that bind, which suits a linear or
    nearly linear cost. Its last point names a face. From there `ProximalNewton`, or for a dense
    problem `DualActiveSet`, takes the few steps to the exact optimum. It ignores a warm start.

    `ProximalNewton` turns to it unasked wherever its own steps would be many.

    Args:
        max_steps: the most steps of both kinds; by default `200 + 40 (n + k)` for n variables and
            k rows and bounds.
        tol: the largest relative error to call solved: by default 2e-9 in float64 and 2e-4 in
            float32.
        batching: `"sequential"`, `"lock_step"`, or `"auto"` for the first on a CPU only.

    >>> import jaxqp
    >>> solver = jaxqp.InteriorPoint()
    >>> print(jaxqp.solve(0, [3, 1, 2], A=[1, 1, 1], b=1.5, lb=0, ub=1, solver=solver).x)
    [0.  1.  0.5]
    """

    takes_structure = True

    def with_finish(self, is_structured: bool) -> Method:
        """What the engine runs in its place."""
        finish = _ThenNewton if is_structured else _ThenActiveSet
        return finish(max_steps=self.max_steps, tol=self.tol, batching=self.batching)

    def run(self, problem: Stacked, start: Start, history: History) -> tuple[Outcome, History]:
        return self.with_finish(start.factors is None).run(problem, start, history)


class _ThenNewton(ProximalNewton):
    interior = "first"


class _ThenActiveSet(DualActiveSet):
    interior = "first"
