"""`solve_path`: the exact solution of a problem whose costs and limits move along a line."""

import functools
import numbers
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._backend.broadcast import over_leading_axes
from .._backend.kernel import run_kernel
from .._backend.partitioning import any_sharding
from .._backend.vectors import Scalar, take
from .._core.result import Result
from .._driver import find_optimum
from .._homotopy.line import swapped_rows
from .._homotopy.precision import with_working_basis
from .._methods.base import Method
from .._model.data import Data, arrays_of, ranks_of
from .._model.inputs import as_array
from .._model.layout import Layout
from .._model.readable import Indexable
from .._model.solution import Certificate, Solution, Status, status_of
from .._reporting.report import concrete, report, warn, warn_if_triangular
from .._routing import read_dense_method
from .._solve import QP, check_problem
from .._tolerances import default_tol, target_tol
from .evaluate import solution_on
from .parametric_qp import ParametricQP, read_parametric
from .pieces import Piece, Traced, trace_pieces
from .plot import plot_path


class Path(Indexable):
    """A piecewise-linear solution. `path(t)` evaluates it.

    In a batch every leaf has the batch's axes, so `vmap` can give each path a t of its own. The
    table of pieces is working state, and not a format to store.

    Attributes:
        pieces: how many linear pieces it has.
        breakpoints: the first `pieces + 1` increase from the start to where the path ends, and
            the rest repeat the end. They are not differentiable.
        status: SOLVED if the path reached the end of its interval, else why it stopped.
        certificate: if it stopped INFEASIBLE or UNBOUNDED, the proof for every later t.
        steps: the changes of the working set after the solve at the start.

    >>> path = solve_path(QP([[1.0]], [0.0], ub=1.0), t=(0.0, 3.0), dc=[-1.0])
    >>> print(path.pieces, path.status_name)
    2 SOLVED
    """

    pieces: Int[Array, "*batch"]
    breakpoints: Float[Array, "*batch capacity"]
    status: Int[Array, "*batch"]
    certificate: Certificate
    steps: Int[Array, "*batch"]
    _parametric: ParametricQP = eqx.field(repr=False)
    _table: Piece = eqx.field(repr=False)
    _scaling: Float[Array, "*batch n"] = eqx.field(repr=False)
    _started: Bool[Array, "*batch"] = eqx.field(repr=False)
    _method: Method = eqx.field(repr=False)

    def _printed(self) -> dict[str, Any]:
        pieces, breakpoints = concrete(self.pieces), concrete(self.breakpoints)
        if pieces is None or breakpoints is None or not breakpoints.ndim:
            return dict(pieces=self.pieces)
        return dict(pieces=pieces, breakpoints=breakpoints[..., : int(pieces.max(initial=0)) + 1])

    def __call__(self, t: Any) -> Solution:
        """The solution at t: `x(t) = x_i + (t - t_i) dx_i` on piece i, and its multipliers alike.

        It is differentiable in t and in the data. At a breakpoint it belongs to the piece that
        starts there. Off the path, x is that of the nearest end and the status is not SOLVED: it
        is the path's own beyond an early end, and INVALID_INPUT outside the interval.

        Args:
            t: a scalar or an array, whose axes come after those of the batch.

        >>> path = solve_path(QP([[1.0]], [0.0], ub=1.0), t=(0.0, 3.0), dc=[-1.0])
        >>> print(path([0.5, 2.0]).x[:, 0])
        [0.5 1. ]
        """
        solution = _evaluate(self, as_array("t", t))
        status = concrete(solution.status)
        if status is not None and (status != Status.SOLVED).any():
            warn(
                f"{np.count_nonzero(status)} of {status.size} values of t are off the path, which"
                " runs from breakpoints[0] to breakpoints[pieces]. They get its nearest end."
            )
        return solution

    def plot(self, field: str = "x", *, labels: Any = None, ax: Any = None) -> Any:
        """Draw a field of the solution against t, with the breakpoints marked; returns the axes.

        Args:
            field: "x", "y", "z", "z_box" or "objective".
            labels: a name for each line.
            ax: the Matplotlib axes to draw on; new ones by default.

        >>> path = solve_path(QP([[1.0]], [0.0], ub=1.0), t=(0.0, 3.0), dc=[-1.0])
        >>> path.plot("z_box").get_ylabel()
        'z_box'
        """
        return plot_path(self, field, labels, ax)


def solve_path(
    qp: QP,
    t: Any = (0.0, 1.0),
    *,
    dc: Any = None,
    db: Any = None,
    dh: Any = None,
    dh_lower: Any = None,
    dlb: Any = None,
    dub: Any = None,
    max_pieces: int | None = None,
    solver: Method | None = None,
    throw: bool = False,
) -> Path:
    """Solve a problem whose costs and limits move with t, for every t in an interval at once.

        minimise    1/2 x'Qx + (c + t dc)'x
        subject to  A x = b + t db
                    h_lower + t dh_lower <= G x <= h + t dh
                    lb + t dlb <= x <= ub + t dub

    After one solve at the start, each piece costs O(n^2). Both ends of each piece are checked.
    After Tone, "Postoptimization of quadratic programming" (1976), section 7.

    Args:
        qp: the problem at t = 0, whose rows of G may be soft.
        t: the start and the end of the interval. The end may be infinite.
        dc, db, dh, dh_lower, dlb, dub: the rates, zero by default. Each may be a scalar or have
            leading batch axes, as may both ends of `t`.
        max_pieces: the path stops with MAX_STEPS after this many; by default `100 + 4 (n + k)` for
            n variables and k rows and bounds.
        solver: the method for the start. Its `tol`, `max_steps` and `batching` govern the path.
        throw: raise `SolveError` if a path ends early, instead of a `SolveWarning`.

    Returns:
        A `Path` with the batch's axes.

    >>> path = solve_path(QP([[1.0]], [0.0], ub=1.0), t=(0.0, 3.0), dc=[-1.0])
    >>> path.breakpoints[: path.pieces + 1].tolist(), path(0.5).x.tolist()
    ([0.0, 1.0, 3.0], [0.5])
    """
    qp = check_problem("solve_path", qp)
    warn_if_triangular(qp.Q)
    layout = Layout.of(qp)
    max_pieces = 100 + 4 * (layout.n + layout.k) if max_pieces is None else max_pieces
    if not isinstance(max_pieces, numbers.Integral) or max_pieces < 1:
        raise ValueError(f"max_pieces must be a whole number, at least 1, not {max_pieces!r}.")
    parametric = read_parametric(qp, t, dict(c=dc, b=db, h=dh, h_lower=dh_lower, lb=dlb, ub=dub))
    method = read_dense_method("solve_path", solver)
    # Outside `jit` the solve compiles no more of the engine than these problems need.
    first = _at_start(parametric)
    start = find_optimum(first, method)[1]
    path = _trace_batch(parametric, first, start, method, int(max_pieces))
    return report(path, path.status, throw=throw, problem=qp, solver=method)


@any_sharding
@jax.jit
def _at_start(parametric: ParametricQP) -> QP:
    return QP(**arrays_of(lax.stop_gradient(parametric.at(parametric.start))))


@any_sharding
@functools.partial(jax.jit, static_argnames="max_pieces")
def _trace_batch(
    parametric: ParametricQP, first: Data, start: Result, method: Method, max_pieces: int
) -> Path:
    def trace_one(parametric: ParametricQP, first: Data, start: Result) -> Path:
        inputs = parametric, first, start, method, _Capacity(max_pieces)
        traced, scaling, started = run_kernel(_trace, inputs, method.batching)
        count, breakpoints, table, status, steps, farkas, ray = traced
        proof = Certificate(ray, *Layout.of(parametric.qp).split_multipliers(farkas))
        return Path(
            count, breakpoints, status, proof, steps, parametric, table, scaling, started, method
        )

    found = jax.tree.map(lambda leaf: leaf.ndim - start.status.ndim, start)
    ranks = parametric.ranks(), ranks_of(first), found
    return over_leading_axes(trace_one, (parametric, first, start), ranks)


class _Capacity(eqx.Module):
    pieces: int = eqx.field(static=True)


def _trace(
    inputs: tuple[ParametricQP, Data, Result, Method, _Capacity],
) -> tuple[Traced, Float[Array, " n"], Bool[Array, ""]]:
    parametric, first, start, method, capacity = inputs
    start = start._replace(status=jnp.where(parametric.valid, start.status, Status.INVALID_INPUT))
    start, span = with_working_basis(start, first), jnp.stack([parametric.start, parametric.end])
    line, swapped = parametric.line(), swapped_rows(first)
    traced = trace_pieces(line, start, swapped, span, method, capacity.pieces)
    return traced, start.scaling, start.status == Status.SOLVED


@any_sharding
@jax.jit
def _evaluate(path: Path, t: Array) -> Solution:
    def at_all(path: Path) -> Solution:
        at_one = functools.partial(_solution_at, path)
        return over_leading_axes(at_one, (t.astype(path.breakpoints.dtype),), (0,))

    ranks = jax.tree.map(lambda leaf: leaf.ndim - path.status.ndim, path)
    return over_leading_axes(at_all, (path,), (ranks,))


def _solution_at(path: Path, t: Scalar) -> Solution:
    parametric, first, last = path._parametric, path.breakpoints[0], path.breakpoints[-1]
    # A breakpoint carries rounding, so an end that the caller worked out may lie just beyond it.
    reach = jnp.maximum(jnp.abs(first), jnp.where(last < jnp.inf, jnp.abs(last), 0))
    slack = target_tol(default_tol(t.dtype), t.dtype) * reach
    asked = jnp.isfinite(t) & (t >= first - slack) & (t <= parametric.end + slack)
    reached = path._started & (t <= last + slack)
    status = status_of((~asked, Status.INVALID_INPUT), (~reached, path.status), (True, 0))
    nearest = jnp.where((t > last) & (last < jnp.inf), last, jnp.nan_to_num(first))
    t = jnp.where(status == Status.SOLVED, t, nearest)

    number = jnp.clip(jnp.sum(path.breakpoints <= t) - 1, 0, jnp.maximum(path.pieces - 1, 0))
    piece = jax.tree.map(lambda column: take(column, number), path._table)
    return solution_on(parametric, piece, t, status, path._scaling, path._method)
