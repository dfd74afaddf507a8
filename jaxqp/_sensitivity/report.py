"""`sensitivity`: how an optimum responds to each cost and limit, and for how long."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._backend.broadcast import over_leading_axes
from .._backend.kernel import run_kernel
from .._backend.partitioning import any_sharding
from .._core.result import Result
from .._derivatives.rule import Needs, with_derivatives
from .._driver import find_optimum
from .._homotopy.precision import with_working_basis
from .._methods.base import Method
from .._model.data import Data, arrays_of, ranks_of
from .._model.layout import Layout
from .._model.readable import Indexable
from .._model.solution import Solution
from .._reporting.report import concrete, report, warn_if_triangular
from .._routing import read_dense_method
from .._solve import QP, check_problem
from .ranging import ranges_of
from .table import tabulate


class Sensitivity(Indexable):
    """The local behaviour of an optimum. It prints as a table.

    Attributes:
        qp, solution: the problem and its solution.
        dx_dc, dx_db, dx_dh, dx_dh_lower, dx_dlb, dx_dub: Jacobians, with a row per variable.
        c_range, b_range, h_range, h_lower_range, lb_range, ub_range: from and to which value each
            entry can move, alone, with the same working set. Within that, its Jacobian is exact.
        degenerate: per problem, whether some cost or limit is at an end of its range, so that a
            derivative is one-sided or does not exist. The Jacobians in the limits are then those
            of the working set in `solution`, and `dx_dc` is what `jax.jacobian` gives.

    A problem that was not solved has zero Jacobians and NaN ranges.

    >>> report = sensitivity(QP([[1.0]], [-3.0], ub=1.0))
    >>> report.dx_dub.tolist(), bool(report.degenerate)
    ([[1.0]], False)
    """

    qp: QP
    solution: Solution
    dx_dc: Float[Array, "*batch n n"]
    dx_db: Float[Array, "*batch n p"]
    dx_dh: Float[Array, "*batch n m"]
    dx_dh_lower: Float[Array, "*batch n m"]
    dx_dlb: Float[Array, "*batch n n"]
    dx_dub: Float[Array, "*batch n n"]
    c_range: Float[Array, "*batch n 2"]
    b_range: Float[Array, "*batch p 2"]
    h_range: Float[Array, "*batch m 2"]
    h_lower_range: Float[Array, "*batch m 2"]
    lb_range: Float[Array, "*batch n 2"]
    ub_range: Float[Array, "*batch n 2"]
    degenerate: Bool[Array, "*batch"]

    @property
    def status(self) -> Int[Array, "*batch"]:
        """That of `solution`."""
        return self.solution.status

    def __repr__(self) -> str:
        has_values = isinstance(self.degenerate, jax.Array) and concrete(self.status) is not None
        return tabulate(self) if has_values else eqx.tree_pformat(self)


def sensitivity(qp: QP, *, solver: Method | None = None, throw: bool = False) -> Sensitivity:
    """Solve a problem, or a batch, and find the Jacobians of x and the range of each datum.

    While one entry of c stays within its `c_range`, the same rows bind, the same soft rows are
    violated, and `x(c + d) = x + dx_dc @ d` exactly. The same goes for each limit.

    Args:
        qp: the problem, whose rows of G may be soft.
        solver: the method and its settings.
        throw: raise `SolveError` if a problem is not solved, instead of a `SolveWarning`.

    Returns:
        A `Sensitivity` with the batch's axes.

    >>> report = sensitivity(QP([[1.0]], [-3.0], ub=1.0))
    >>> report.c_range.tolist(), report.ub_range.tolist()
    ([[-inf, -1.0]], [[-inf, 3.0]])
    """
    qp, method = check_problem("sensitivity", qp), read_dense_method("sensitivity", solver)
    warn_if_triangular(qp.Q)
    # Outside `jit` the solve compiles no more of the engine than these problems need.
    solution, result, *_ = find_optimum(qp, method)
    found = Sensitivity(qp, **_analyse(qp, solution, result, method))
    return report(found, found.status, throw=throw, problem=qp, solver=method)


@any_sharding
@jax.jit
def _analyse(qp: QP, solution: Solution, result: Result, method: Method) -> dict[str, Any]:
    def analyse_one(data: Data, solution: Solution, result: Result) -> dict[str, Any]:
        result, ranges = run_kernel(_factor_and_range, (data, result), method.batching)
        solution = with_derivatives(data, result, solution, Needs(method.batching))
        return {"solution": solution} | _jacobians(data, result, solution, method) | ranges

    found = jax.tree.map(lambda leaf: leaf.ndim - result.status.ndim, (solution, result))
    return over_leading_axes(analyse_one, (qp, solution, result), (ranks_of(qp), *found))


def _factor_and_range(inputs: tuple[Data, Result]) -> tuple[Result, dict[str, Array]]:
    data, result = inputs
    result = with_working_basis(result, data)
    return result, ranges_of(data, result)


def _jacobians(data: Data, result: Result, solution: Solution, method: Method) -> dict[str, Array]:
    """By the shared derivative rule, so they can be differentiated in turn."""
    arrays, layout = arrays_of(data), Layout.of(data)
    # On a working set they depend on the matrices alone.
    arrays |= {name: lax.stop_gradient(arrays[name]) for name in arrays.keys() - set("QAG")}
    n, p, m = layout.n, layout.p, layout.m
    sizes = dict(c=n, b=p, h=m, h_lower=m, lb=n, ub=n)

    def jacobians(names: list[str], needs: Needs) -> dict[str, Array]:
        def minimiser(vectors: dict[str, Array]) -> Float[Array, " n"]:
            return with_derivatives(Data(**arrays | vectors), result, solution, needs).x

        return jax.jacrev(minimiser)({name: arrays[name] for name in names if name in arrays})

    # A limit that moves may set an implied equality free, so limits go by the working set alone.
    limits = [name for name in sizes if name != "c"]
    found = jacobians(["c"], Needs(method.batching))
    found |= jacobians(limits, Needs(method.batching, degenerate=False))
    absent = {name: jnp.zeros((n, size), data.c.dtype) for name, size in sizes.items()}
    return {f"dx_d{name}": jacobian for name, jacobian in (absent | found).items()}
