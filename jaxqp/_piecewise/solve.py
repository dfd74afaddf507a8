"""The front door for piecewise quadratic functions: `solve_piecewise`."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.sharding import Mesh
from jaxtyping import Array, Float, Int

from .._backend.devices import over_devices, read_mesh
from .._backend.form import Batching
from .._backend.kernel import run_kernel
from .._methods.base import Method
from .._methods.proximal_multipliers import ProximalMultipliers
from .._model.data import Data, build, read_warm_start
from .._model.inputs import AXES, read_problem
from .._model.readable import Indexable
from .._model.solution import Certificate, Status, WarmStart
from .._reporting.report import report
from .derivatives import with_derivatives
from .function import Arrays
from .search import find_minimum

ADVICE = {
    Status.INFEASIBLE: "a lower bound exceeds its upper one",
    Status.MAX_STEPS: "the steps ran out. Raise `max_steps`",
}


class PiecewiseSolution(Indexable):
    """The answers of `solve_piecewise`.

    `active` is 1 for the rows of G that are in their quadratic piece, `active_box` is +1 or -1 for
    the variables fixed at their upper or lower bound, and `steps` counts the changes of both. For
    `UNBOUNDED`, `certificate.x` is a ray along which the function falls for ever. `x` and
    `objective` are differentiable; a problem that failed has a finite `x` and a zero derivative.
    """

    x: Float[Array, "*batch n"]
    objective: Float[Array, "*batch"]
    status: Int[Array, "*batch"]
    active: Int[Array, "*batch m"]
    active_box: Int[Array, "*batch n"]
    steps: Int[Array, "*batch"]
    certificate: Certificate

    def _printed(self) -> dict[str, Any]:
        return dict(x=self.x, objective=self.objective)


def solve_piecewise(
    c: Any,
    *,
    A: Any = None,
    b: Any = None,
    G: Any = None,
    h: Any = None,
    lb: Any = None,
    ub: Any = None,
    warm_start: PiecewiseSolution | WarmStart | None = None,
    max_steps: int | None = None,
    tol: float | None = None,
    batching: Batching = "auto",
    mesh: Mesh | None = None,
    throw: bool = False,
) -> PiecewiseSolution:
    """Minimise a convex piecewise quadratic function within bounds, or a batch of them.

        minimise    c'x + 1/2 |Ax - b|^2 + 1/2 |max(Gx - h, 0)|^2
        subject to  lb <= x <= ub

    Every block but `c` is optional, and A may have any rank. Leading axes are batch axes and
    broadcast. Where there are many minimisers one is returned, with the derivative that keeps
    its undetermined variables still.

    Args:
        c: (..., n), the linear cost.
        A: (..., p, n), the rows of the least squares term. A flat array is one row.
        b: (..., p), their targets.
        G: (..., m, n), the rows of the squared hinges. A flat array is one row.
        h: (..., m), the values above which they cost something.
        lb: (..., n), the lower bounds of x. This and every other limit may be a scalar.
        ub: (..., n), the upper bounds of x.
        warm_start: an earlier `PiecewiseSolution`, or a `WarmStart`. The descent starts from its
            `x`, put on the bounds that `active_box` names, with the rows that `active` names.
        max_steps: the most changes of the working sets, with the default of the QP methods.
        tol: the largest relative error of the gradient to call solved, likewise.
        batching: `"sequential"`, `"lock_step"` or `"auto"`, as for the QP methods.
        mesh: the devices over which to spread the leading batch axis.
        throw: raise `SolveError` if a problem is not solved, instead of giving a `SolveWarning`.
            Under `jit` it gives a runtime error.

    Returns:
        A `PiecewiseSolution` with the batch's axes, whose x and objective are differentiable in
        all seven arrays.

    Raises:
        ValueError: if an argument has the wrong shape or type; under `jit`, while tracing.

    J. S. Sosnowski, "A method for minimization of piecewise quadratic functions with lower and
    upper bounds", IIASA Collaborative Paper CP-90-003, 1990.

    >>> terms = dict(A=[[1, 0], [0, 1]], b=[2, -1], G=[1, 1], h=1, lb=0)
    >>> first = solve_piecewise([0, 0], **terms)
    >>> [round(entry, 3) for entry in first.x.tolist()], first.active.tolist()
    ([1.5, 0.0], [1])
    >>> second = solve_piecewise([0.5, 0], **terms, warm_start=first)
    >>> [round(entry, 3) for entry in second.x.tolist()], int(second.steps)
    ([1.25, 0.0], 0)
    """
    settings = ProximalMultipliers(max_steps=max_steps, tol=tol, batching=batching)
    arrays, was_cut = read_problem(dict(c=c, A=A, b=b, G=G, h=h, lb=lb, ub=ub))
    solution = _solve_batch(arrays, _read_guess(warm_start, arrays), settings, read_mesh(mesh))
    return report(
        solution, solution.status, throw=throw, was_cut=was_cut, advice=ADVICE, problem=arrays
    )


def _read_guess(start: PiecewiseSolution | WarmStart | None, arrays: Arrays) -> WarmStart | None:
    if start is None:
        return None
    if not isinstance(start, PiecewiseSolution | WarmStart):
        kind = type(start).__name__
        raise ValueError(f"warm_start must be a PiecewiseSolution or a WarmStart, not {kind}.")
    guess = WarmStart(start.x, start.active, start.active_box)
    return read_warm_start(guess, build(Data, arrays))


@functools.partial(jax.jit, static_argnames="mesh")
def _solve_batch(
    arrays: Arrays, guess: WarmStart | None, settings: Method, mesh: Mesh | None
) -> PiecewiseSolution:
    def solve_one(arrays: Arrays, guess: WarmStart | None) -> PiecewiseSolution:
        inputs = lax.stop_gradient((arrays, guess, settings))
        minimum, status, steps = run_kernel(find_minimum, inputs, settings.batching)
        x, objective = with_derivatives(arrays, minimum, status == Status.SOLVED, settings.batching)
        p, m = (len(arrays.get(name, ())) for name in "AG")
        side, n = minimum.side.astype(jnp.int32), len(x)
        certificate = Certificate(minimum.ray, *(jnp.zeros(size, x.dtype) for size in (p, m, n)))
        return PiecewiseSolution(
            x, objective, status, side[p : p + m], side[-n:], steps, certificate
        )

    ranks = {name: len(AXES[name]) for name in arrays}, jax.tree.map(lambda _: 1, guess)
    return over_devices(solve_one, (arrays, guess), ranks, mesh, settings.batching)
