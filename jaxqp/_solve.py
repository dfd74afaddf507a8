"""The front door: `QP` and `solve`."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import jax
from jax.sharding import Mesh
from jax.typing import ArrayLike, DTypeLike

from ._backend.devices import read_mesh
from ._backend.vectors import Scalar
from ._batch import solve_batch
from ._derivatives.smoothing import read_smoothing
from ._methods.base import Method
from ._model.calls import with_cures
from ._model.data import Data, batch_of, build, read_again, read_warm_start
from ._model.inputs import as_array, cast_on_host
from ._model.members import members_of
from ._model.solution import Solution, WarmStart
from ._reporting.report import report, warn_if_triangular
from ._routing import in_dense_form, keeps_diagonal, route
from ._routing import read_method as read_method
from ._wide.costs import Diagonal


class QP(Data):
    """A convex quadratic program, or a batch of them, as a pytree.

        minimise    1/2 x'Qx + c'x
        subject to  A x = b,    h_lower <= G x <= h,    lb <= x <= ub

    Every constraint is optional. A limit or a penalty may be a scalar, and an infinite limit is
    none. Leading axes are batch axes and broadcast against each other.

    The arrays are checked, filled out to these shapes, converted to one float type and kept under
    the same names, with None for those that are absent. To change one, use `dataclasses.replace`
    or `equinox.tree_at`; either way it is read like fresh input.

    Args:
        Q: (..., n, n), positive semidefinite where `A x = b` holds; its symmetric part is used. A
            scalar is that multiple of the identity, so 0 gives a linear program, and a flat array
            is the diagonal. A `Diagonal` or a `LowRank` keeps its structure.
        c: (..., n), the linear cost. `inf` fixes a variable at its `lb`, and `-inf` at its `ub`.
        A: (..., p, n), the rows of the equalities. A flat array is one row.
        b: (..., p), their right-hand side.
        G: (..., m, n), the rows of the inequalities. A flat array is one row.
        h: (..., m), their upper limits.
        h_lower: (..., m), their lower limits. G needs `h`, `h_lower` or both.
        lb: (..., n), the lower bounds of x.
        ub: (..., n), the upper bounds of x.
        penalty: (..., m), makes rows of G soft: each may be violated at this price per unit,
            which `objective` counts. `inf` keeps a row hard.
        quadratic_penalty: (..., m), the same at half this weight times the squared violation.
            Beside one penalty the other is 0, and `inf` in either keeps a row hard.
        l1: (..., n), adds `sum(l1 * abs(x - l1_origin))` to the objective. `z_box` includes its
            subgradient.
        l1_origin: (..., n), 0 by default.

    >>> import dataclasses
    >>> qp = QP(2, [-2, -5], G=[1, 2], h=3, lb=0)
    >>> qp.Q.tolist(), qp.lb.tolist()
    ([[2.0, 0.0], [0.0, 2.0]], [0.0, 0.0])
    >>> [round(entry, 3) for entry in dataclasses.replace(qp, h=1).solve().x.tolist()]
    [0.0, 0.5]
    """

    if TYPE_CHECKING:  # or type checkers would make up a constructor from the fields
        __init__ = Data.__init__

    def __getitem__(self, index: Any) -> "QP":
        """Members of the batch, as for a `Solution`. An array that all share stays as it is."""
        return members_of(self, self._batch(), index)

    def __len__(self) -> int:
        return self._batch()[0]

    def __iter__(self) -> Iterator["QP"]:
        return (self[i] for i in range(len(self)))

    def __bool__(self) -> bool:
        """Always true, as for any object, or Python would ask `len`."""
        return True

    def _batch(self) -> tuple[int, ...]:
        if batch := batch_of(self):
            return batch
        raise TypeError("This QP is one problem, not a batch, so it has no members.")

    @with_cures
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
            solver: the method and its settings, such as `max_steps` and `tol`. By default
                `DualActiveSet()`, or `ProximalNewton()` for a wide problem with a structured Q.
            warm_start: an earlier `Solution`, or a `WarmStart`. It changes the number of steps,
                never the optimum.
            smoothing: the solution stays exact, but its derivatives are those of the point on the
                log-barrier's central path where each slack times its multiplier has this value.
            mesh: the devices over which the leading batch axis is spread, whatever its size.
            throw: raise `SolveError` if a problem is not solved, instead of giving a
                `SolveWarning`. Under `jit` it gives a runtime error, and without it only `status`
                tells.

        Returns:
            A `Solution` with the batch's axes, differentiable in every array of the problem.

        >>> qp = QP([[2, 0], [0, 2]], [-2, -5], G=[1, 2], h=3, lb=0)
        >>> qp.solve(throw=True)
        Solution: SOLVED
          x          [0.4 1.3]
          objective  -5.45
        """
        return solve_checked(read_again(self), solver, warm_start, smoothing, mesh, throw)


@with_cures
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
    quadratic_penalty: Any = None,
    l1: Any = None,
    l1_origin: Any = None,
    solver: Method | None = None,
    warm_start: Solution | WarmStart | None = None,
    smoothing: ArrayLike = 0.0,
    mesh: Mesh | None = None,
    throw: bool = False,
) -> Solution:
    """Solve a batch of convex quadratic programs: `QP(Q, c, ...).solve(...)` in one call.

        minimise    1/2 x'Qx + c'x
        subject to  A x = b,    h_lower <= G x <= h,    lb <= x <= ub

    Every constraint is optional. A limit or a penalty may be a scalar, and an infinite limit is
    none. Leading axes are batch axes and broadcast against each other.

    Args:
        Q: (..., n, n), positive semidefinite where `A x = b` holds; its symmetric part is used. A
            scalar is that multiple of the identity, so 0 gives a linear program, and a flat array
            is the diagonal. A `Diagonal` or a `LowRank` keeps its structure.
        c: (..., n), the linear cost. `inf` fixes a variable at its `lb`, and `-inf` at its `ub`.
        A: (..., p, n), the rows of the equalities. A flat array is one row.
        b: (..., p), their right-hand side.
        G: (..., m, n), the rows of the inequalities. A flat array is one row.
        h: (..., m), their upper limits.
        h_lower: (..., m), their lower limits. G needs `h`, `h_lower` or both.
        lb: (..., n), the lower bounds of x.
        ub: (..., n), the upper bounds of x.
        penalty: (..., m), makes rows of G soft: each may be violated at this price per unit,
            which `objective` counts. `inf` keeps a row hard.
        quadratic_penalty: (..., m), the same at half this weight times the squared violation.
            Beside one penalty the other is 0, and `inf` in either keeps a row hard.
        l1: (..., n), adds `sum(l1 * abs(x - l1_origin))` to the objective. `z_box` includes its
            subgradient.
        l1_origin: (..., n), 0 by default.
        solver: the method and its settings, such as `max_steps` and `tol`. By default
            `DualActiveSet()`, or `ProximalNewton()` for a wide problem whose Q is no matrix.
        warm_start: an earlier `Solution`, or a `WarmStart`. It changes the number of steps,
            never the optimum.
        smoothing: the solution stays exact, but its derivatives are those of the point on the
            log-barrier's central path where each slack times its multiplier has this value.
        mesh: the devices over which the leading batch axis is spread, whatever its size.
        throw: raise `SolveError` if a problem is not solved, instead of giving a
            `SolveWarning`. Under `jit` it gives a runtime error, and without it only `status`
            tells.

    Returns:
        A `Solution` with the batch's axes, differentiable in every array of the problem.

    Raises:
        ValueError: if an argument has the wrong shape or type; under `jit`, while tracing.

    >>> solve([[2, 0], [0, 2]], [-2, -5], G=[1, 2], h=3, lb=0)
    Solution: SOLVED
      x          [0.4 1.3]
      objective  -5.45
    """
    given = dict(Q=Q, c=c, A=A, b=b, G=G, h=h, h_lower=h_lower, lb=lb, ub=ub, penalty=penalty)
    given |= dict(quadratic_penalty=quadratic_penalty, l1=l1, l1_origin=l1_origin)
    if keeps_diagonal(given, solver):
        given["Q"] = Diagonal(Q)
    return solve_checked(build(QP, given), solver, warm_start, smoothing, mesh, throw)


def solve_checked(
    qp: Data,
    solver: Method | None,
    warm_start: Solution | WarmStart | None,
    smoothing: ArrayLike,
    mesh: Mesh | None,
    throw: bool,
    **details: Any,
) -> Solution:
    warn_if_triangular(qp.Q)
    given, (qp, method) = qp, route(qp, solver)
    start, mu = read_warm_start(warm_start, qp), read_barrier(smoothing, qp.c.dtype)
    solution = solve_batch(qp, start, mu, method, read_mesh(mesh))
    details = {"problem": given} | details  # what a message is about
    return report(solution, solution.status, throw=throw, solver=method, **details)


def read_barrier(smoothing: Any, dtype: DTypeLike) -> Scalar | None:
    """`read_smoothing`, at no cost for the default, and with a number cast on the host."""
    if type(smoothing) is float and smoothing == 0:
        return None
    mu = as_array("smoothing", smoothing)
    return read_smoothing(
        mu if isinstance(mu, jax.Array) else cast_on_host(mu, dtype),
        jax.dtypes.canonicalize_dtype(dtype),
    )


def check_problem(caller: str, qp: Any) -> QP:
    """The problem read again and in its dense form, for a front door that takes a `QP`."""
    if not isinstance(qp, QP):
        raise ValueError(f"{caller} takes a jaxqp.QP, not {type(qp).__name__}.")
    if qp.quadratic_penalty is not None:
        raise ValueError(
            f"{caller} takes no quadratic_penalty. Add a variable for each such row's violation,"
            " with that weight in Q, or use jaxqp.solve."
        )
    return in_dense_form(read_again(qp))
