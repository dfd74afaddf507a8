"""The iterates of any method, for study and for plots."""

import functools
import numbers
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .._backend.broadcast import over_leading_axes
from .._backend.partitioning import any_sharding
from .._backend.vectors import indices, largest, take
from .._core.result import Result
from .._derivatives.rule import Needs, with_derivatives
from .._driver import find_optimum
from .._methods.base import History, Method
from .._model.data import Data, ranks_of, read_again, read_warm_start
from .._model.layout import Layout
from .._model.readable import Indexable
from .._model.solution import Solution, Status, WarmStart
from .._reporting.report import concrete, report, warn, warn_if_triangular
from .._routing import in_dense_form, read_dense_method
from .._solve import QP
from .._tolerances import default_tol
from .plot import draw_run


class Trace(Indexable):
    """A run, iterate by iterate.

    The arrays have a fixed capacity, of which the first `length` entries are the run. After those,
    `x`, `active` and `active_box` repeat the last iterate and `details` are NaN. `truncated` says
    that the run had more iterates than fit; `solution` is complete even then.

    `details` holds the figures that the method's docstring lists, with NaN where one does not
    apply. A badly scaled problem is rescaled before a method sees it, and so are these figures.

    >>> run = trace(QP(1.0, [-3, -1], G=[1, 1], h=3, lb=0))
    >>> run.active[: run.length].tolist()
    [[0], [1]]
    """

    length: Int[Array, "*batch"]
    x: Float[Array, "*batch capacity n"]
    active: Int[Array, "*batch capacity m"]
    active_box: Int[Array, "*batch capacity n"]
    details: dict[str, Float[Array, "*batch capacity"]]
    truncated: Bool[Array, "*batch"]
    solution: Solution
    qp: Data = eqx.field(repr=False)

    @property
    def status(self) -> Int[Array, "*batch"]:
        """That of `solution`."""
        return self.solution.status

    def _printed(self) -> dict[str, Any]:
        return dict(length=self.length, truncated=self.truncated) | self.solution._printed()

    def plot(self, ax: Any = None, view: Any = None) -> Any:
        """Draw a run in two variables over the feasible region and the objective's contours.

        Args:
            ax: the Matplotlib axes to draw on, which are returned; new ones by default.
            view: the window, `((left, right), (bottom, top))`; by default it frames the run.

        >>> run = trace(QP(1.0, [-3, -1], G=[1, 1], h=3, lb=0))
        >>> run.plot().get_title()
        'SOLVED, steps: 1'
        """
        if self.x.shape[-1] != 2 or self.x.ndim != 2:
            raise ValueError(
                "plot() draws one problem in two variables, but this trace has"
                f" {self.x.shape[-1]} variables and the batch shape {self.x.shape[:-2]}."
            )
        return draw_run(self.qp, self.x[: max(int(self.length), 1)], self.solution, ax, view)


def trace(
    qp: QP,
    solver: Method | None = None,
    warm_start: Solution | WarmStart | None = None,
    *,
    capacity: int | None = None,
) -> Trace:
    """Solve a problem, or a batch, and record each iterate with its working set.

    The iterates are `x[0], ..., x[length - 1]`. Where a method runs more than once, as on each
    proximal subproblem, the runs follow one another, and the exact answer is last. A soft row
    counts as `active` while it is in the working set or violated. Only `solution` is
    differentiable.

    Args:
        qp: the problem.
        solver: the method and its settings; `DualActiveSet()` by default.
        warm_start: an earlier solution or a guess.
        capacity: the most iterates to keep: by default `64 + 8 (n + k)` for n variables and k rows
            and bounds. A longer run sets `truncated`, and outside `jit` gives a `SolveWarning`.

    Returns:
        A `Trace` with the batch's axes.

    >>> run = trace(QP(1.0, [-3, -1], G=[1, 1], h=3, lb=0))
    >>> run.x[: run.length].tolist()
    [[3.0, 1.0], [2.5, 0.5]]
    """
    if not isinstance(qp, QP):
        raise ValueError(f"qp must be a jaxqp.QP, not {type(qp).__name__}.")
    qp, method = in_dense_form(read_again(qp)), read_dense_method("trace", solver)
    if capacity is None:
        layout = Layout.of(qp)
        capacity = 64 + 8 * (layout.n + layout.k)
    if not (isinstance(capacity, numbers.Integral) and capacity >= 1):
        raise ValueError(f"capacity must be a whole number, at least 1, not {capacity!r}.")
    warn_if_triangular(qp.Q)
    run = _trace_batch(qp, method, read_warm_start(warm_start, qp), capacity)
    truncated = concrete(run["truncated"])
    if truncated is not None and truncated.any():
        warn(f"The trace keeps only the first {capacity} iterates of the run. Raise `capacity`.")
    status = run["solution"].status
    return report(Trace(**run, qp=qp), status, throw=False, problem=qp, solver=method)


@any_sharding
@functools.partial(jax.jit, static_argnames="capacity")
def _trace_batch(
    data: Data, method: Method, warm_start: WarmStart | None, capacity: int
) -> dict[str, Any]:
    def trace_one(data: Data, warm_start: WarmStart | None) -> dict[str, Any]:
        layout = Layout.of(data)
        blank = _blank_history(layout, method, capacity, data.c.dtype)
        solution, result, history, _ = find_optimum(data, method, warm_start, blank)
        solution = with_derivatives(
            data, result, solution, Needs(method.batching, regularised=True)
        )
        run = _read_history(_with_answer(history, result), layout, capacity)
        return run | {"solution": solution}

    ranks = ranks_of(data), jax.tree.map(lambda _: 1, warm_start)
    return over_leading_axes(trace_one, (data, warm_start), ranks)


def _blank_history(layout: Layout, method: Method, capacity: int, dtype: Any) -> History:
    """One spare entry at the end takes whatever does not fit."""
    return History(
        jnp.int32(0),
        jnp.zeros((capacity + 1, layout.n), dtype),
        jnp.zeros((capacity + 1, layout.k), dtype),
        {name: jnp.zeros(capacity + 1, dtype) for name in method.details},
        jnp.ones(layout.n, dtype),
        jnp.zeros(layout.n, dtype),
    )


def _with_answer(history: History, result: Result) -> History:
    """End on the engine's answer, if the method itself stopped short of it."""
    assert history.length is not None and history.x is not None
    last = take(history.x, jnp.maximum(history.length - 1, 0))
    size = jnp.maximum(largest(history.x[0]), largest(last))
    moved = largest(result.x - last) > default_tol(last.dtype) * size
    missing = (history.length == 0) | (moved & (result.status == Status.SOLVED))
    return history.about(0).record(result.x, result.active, missing)


def _read_history(history: History, layout: Layout, capacity: int) -> dict[str, Any]:
    assert history.length is not None and history.x is not None
    assert history.side is not None and history.details is not None
    length = jnp.minimum(history.length, capacity)
    recorded, shown = indices(capacity) < length, jnp.minimum(indices(capacity), length - 1)
    _, active, active_box = layout.split(history.side[shown].astype(jnp.int32))
    return dict(
        length=length,
        x=history.x[shown],
        active=active,
        active_box=active_box,
        details={
            key: jnp.where(recorded, log[:-1], jnp.nan) for key, log in history.details.items()
        },
        truncated=history.length > capacity,
    )
