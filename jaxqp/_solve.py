"""The front door: `QP` and `solve`."""

from typing import TYPE_CHECKING, Any

from jax.sharding import Mesh
from jax.typing import ArrayLike

from ._batch import solve_batch
from ._derivatives.smoothing import read_smoothing
from ._engine.reporting import report, warn_if_triangular
from ._jax.devices import read_mesh
from ._methods.base import Method
from ._methods.dual_active_set import DualActiveSet
from ._model.data import Data, read_again, read_warm_start
from ._model.solution import Solution, WarmStart


class QP(Data):
    """A convex quadratic program, or a batch of them, as a pytree.

        minimise    1/2 x'Qx + c'x
        subject to  A x = b,    h_lower <= G x <= h,    lb <= x <= ub

    Every constraint is optional, and a limit may be a scalar or infinite. Leading axes are batch
    axes and broadcast against each other. Q's symmetric part is used. `penalty` makes rows of G
    soft: each may be violated at that price per unit, and `inf` keeps it hard.
    """

    if TYPE_CHECKING:  # or type checkers would make up a constructor from the fields
        __init__ = Data.__init__

    def solve(
        self,
        *,
        solver: Method | None = None,
        warm_start: Solution | WarmStart | None = None,
        smoothing: ArrayLike = 0.0,
        mesh: Mesh | None = None,
        throw: bool = False,
    ) -> Solution:
        """Solve every problem of the batch.

        Args:
            solver: the method and its settings; `DualActiveSet()` by default.
            warm_start: an earlier solution or a guess. It changes the steps, not the optimum.
            smoothing: the solution stays exact, but its derivatives are those of the point on the
                log-barrier's central path where each slack times its multiplier has this value.
            mesh: the devices over which the leading batch axis is spread, whatever its size.
            throw: raise `SolveError` if a problem is not solved, instead of a `SolveWarning`.
                Under `jit` it gives a runtime error.
        """
        method = read_method(solver)
        warn_if_triangular(self.Q)
        start, mu = read_warm_start(warm_start, self), read_smoothing(smoothing, self.c.dtype)
        solution = solve_batch(self, start, mu, method, read_mesh(mesh))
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
    smoothing: ArrayLike = 0.0,
    mesh: Mesh | None = None,
    throw: bool = False,
) -> Solution:
    """Solve a batch of convex quadratic programs: `QP(Q, c, ...).solve(...)` in one call.

    >>> solve([[2, 0], [0, 2]], [-2, -5], G=[1, 2], h=3, lb=0).x.round(3).tolist()
    [0.4, 1.3]
    """
    qp = QP(Q, c, A=A, b=b, G=G, h=h, h_lower=h_lower, lb=lb, ub=ub, penalty=penalty)
    return qp.solve(
        solver=solver, warm_start=warm_start, smoothing=smoothing, mesh=mesh, throw=throw
    )


def check_problem(caller: str, qp: Any) -> QP:
    """The problem read again, for a front door that takes no penalty."""
    if not isinstance(qp, QP):
        raise ValueError(f"{caller} takes a jaxqp.QP, not {type(qp).__name__}.")
    if qp.penalty is not None:
        raise ValueError(
            f"{caller} does not take a QP with a penalty. Give each soft row a slack variable"
            " s >= 0 of your own, with the row's weight as its cost and G x - s <= h."
        )
    return read_again(qp)


def read_method(solver: Method | None) -> Method:
    if solver is None:
        return DualActiveSet()
    if not isinstance(solver, Method):
        raise ValueError(f"solver must be a method such as jaxqp.DualActiveSet(), not {solver!r}.")
    return solver
