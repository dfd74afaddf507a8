"""`sensitivity`: how an optimum responds to each cost and limit, and for how long."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._arrays.vectors import ratio_test
from .._derivatives.rule import Needs, with_derivatives
from .._engine.driver import find_optimum
from .._engine.reporting import concrete, report, warn_if_triangular
from .._engine.result import Result
from .._engine.scaling import equilibrate
from .._homotopy.step import Line, heading_of, rooms_of, set_out
from .._homotopy.updates import Gauge
from .._jax.broadcast import over_leading_axes
from .._jax.form import full_precision
from .._linalg.face import refine
from .._methods.base import Method
from .._model.data import Data, arrays_of, ranks_of
from .._model.layout import Layout, stack
from .._model.readable import Indexable
from .._model.solution import Solution, Status
from .._model.stacked import Stacked
from .._solve import QP, check_problem, read_method
from .table import tabulate


class Sensitivity(Indexable):
    """The local behaviour of an optimum. It prints as a table.

    Attributes:
        qp, solution: the problem and its solution.
        dx_dc, dx_db, dx_dh, dx_dh_lower, dx_dlb, dx_dub: Jacobians, with a row per variable.
        c_range, b_range, h_range, h_lower_range, lb_range, ub_range: from and to which value each
            entry can move, alone, with the same working set. Within that, its Jacobian is exact.
        degenerate: per problem, whether some cost or limit is at an end of its range, so that a
            derivative is one-sided or does not exist. The Jacobians are then those of the working
            set in `solution`.

    A problem that was not solved has zero Jacobians and NaN ranges.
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
        return self.solution.status

    def __repr__(self) -> str:
        has_values = isinstance(self.degenerate, jax.Array) and concrete(self.status) is not None
        return tabulate(self) if has_values else eqx.tree_pformat(self)


def sensitivity(qp: QP, *, solver: Method | None = None, throw: bool = False) -> Sensitivity:
    """Solve a problem, or a batch, and find the Jacobians of x and the range of each datum.

    >>> report = sensitivity(QP([[1.0]], [-3.0], ub=1.0))
    >>> report.c_range.tolist(), report.ub_range.tolist()
    ([[-inf, -1.0]], [[-inf, 3.0]])

    Args:
        qp: the problem, without a `penalty`.
        solver: the method and its settings.
        throw: raise `SolveError` if a problem is not solved, instead of a `SolveWarning`.
    """
    qp, method = check_problem("sensitivity", qp), read_method(solver)
    warn_if_triangular(qp.Q)
    found = Sensitivity(qp, **_analyse(qp, method))
    return report(found, found.status, throw=throw, problem=qp, solver=method)


@jax.jit
def _analyse(qp: QP, method: Method) -> dict[str, Any]:
    def analyse_one(data: Data) -> dict[str, Any]:
        solution, result, *_ = find_optimum(data, method)
        solution = with_derivatives(data, result, solution, Needs(method.batching))
        ranges = _ranges(lax.stop_gradient(data), result)
        return {"solution": solution} | _jacobians(data, result, solution, method) | ranges

    return over_leading_axes(analyse_one, (qp,), (ranks_of(qp),))


def _jacobians(data: Data, result: Result, solution: Solution, method: Method) -> dict[str, Array]:
    """By the shared derivative rule, so they can be differentiated in turn."""
    arrays, (n, p, m) = arrays_of(data), _sizes(Layout.of(data))
    sizes = dict(c=n, b=p, h=m, h_lower=m, lb=n, ub=n)

    def minimiser(vectors: dict[str, Array]) -> Float[Array, " n"]:
        return with_derivatives(
            Data(**arrays | vectors), result, solution, Needs(method.batching)
        ).x

    found = jax.jacrev(minimiser)({name: arrays[name] for name in sizes if name in arrays})
    absent = {name: jnp.zeros((n, size), data.c.dtype) for name, size in sizes.items()}
    return {f"dx_d{name}": jacobian for name, jacobian in (absent | found).items()}


def _sizes(layout: Layout) -> tuple[int, int, int]:
    return layout.n, layout.p, layout.m


@full_precision
def _ranges(data: Data, result: Result) -> dict[str, Array]:
    problem, layout, side = stack(data), Layout.of(data), result.basis.side
    x, multipliers = refine(problem, result.basis, result.x, result.multipliers, passes=1)
    of_costs, of_limits, slack = _allowances(problem, layout, result, x, multipliers)

    # A limit that is not held can move away without end, and up to its constraint's value.
    endless, values = jnp.full_like(side, jnp.inf), problem.values(x)
    equality = jnp.arange(problem.k) < layout.p
    upper_from = jnp.where(slack[: problem.k] > 0, values, problem.upper)
    lower_to = jnp.where(slack[problem.k :] > 0, values, problem.lower)
    upper = jnp.where(
        (side > 0) | equality, problem.upper + of_limits, jnp.stack([upper_from, endless])
    )
    lower = jnp.where(side < 0, problem.lower + of_limits, jnp.stack([-endless, lower_to]))
    # Rounding must not carry a range past the constraint's other limit.
    upper = jnp.where(equality, upper, jnp.maximum(upper, problem.lower))
    lower = jnp.minimum(lower, problem.upper)

    (b, h, ub), (_, h_lower, lb) = layout.split(upper), layout.split(lower)
    if not layout.bounded:
        infinite = jnp.full_like(x, jnp.inf)
        lb, ub = jnp.stack([-infinite, x]), jnp.stack([x, infinite])
    ranges = dict(c=problem.c + of_costs, b=b, h=h, h_lower=h_lower, lb=lb, ub=ub)
    touching = (slack == 0) & ~jnp.tile(equality, 2)
    stuck = jnp.any(of_costs == 0) | jnp.any((of_limits == 0) & equality)
    solved = result.status == Status.SOLVED
    found = {f"{name}_range": jnp.where(solved, ends.T, jnp.nan) for name, ends in ranges.items()}
    return found | {"degenerate": solved & (jnp.any(touching) | stuck)}


def _allowances(
    problem: Stacked, layout: Layout, result: Result, x: Array, multipliers: Array
) -> tuple[Float[Array, "2 n"], Float[Array, "2 k"], Float[Array, " 2k"]]:
    """How far each cost and each held limit can fall and rise, and the rooms at the optimum."""
    basis, gauge = result.basis, Gauge.of(problem, equilibrate(problem).units)
    still = Line(problem, jnp.zeros_like(x), jnp.zeros_like(basis.side), jnp.zeros_like(basis.side))
    zero, equality = jnp.zeros_like(x[0]), jnp.arange(problem.k) < layout.p
    rooms = rooms_of(still, gauge, set_out(zero, problem, x, multipliers, basis, gauge))

    def allowance(rates: Float[Array, " n+k"]) -> Array:
        dc, dlimit = rates[: problem.n], rates[problem.n :]
        dlower = jnp.where((basis.side < 0) | equality, dlimit, 0)
        dupper = jnp.where((basis.side > 0) | equality, dlimit, 0)
        heading = heading_of(Line(problem, dc, dlower, dupper), gauge, basis, rooms, zero + jnp.inf)
        length, _ = ratio_test(rooms.left, heading.falling, heading.falling > 0)
        return jnp.where(heading.sliding, 0, length)

    signs, each = jnp.array([[-1], [1]], x.dtype), jnp.eye(problem.n + problem.k, dtype=x.dtype)
    allowances = signs * jax.vmap(jax.vmap(allowance))(signs[..., None] * each)
    return allowances[:, : problem.n], allowances[:, problem.n :], rooms.left
