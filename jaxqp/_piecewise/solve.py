"""The front door for piecewise quadratic functions: `solve_piecewise`."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax.sharding import Mesh
from jaxtyping import Array, Float, Int

from .._engine.reporting import report
from .._jax.devices import over_devices, read_mesh
from .._jax.form import Batching
from .._methods.base import Method
from .._methods.proximal_multipliers import ProximalMultipliers
from .._model.inputs import AXES, read_problem
from .._model.readable import Indexable
from .._model.solution import Certificate, Status
from .search import minimum_with_derivatives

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
        max_steps: the most changes of the working sets, with the default of the QP methods.
        tol: the largest relative error of the gradient to call solved, likewise.
        batching: as for the QP methods.
        mesh: the devices over which to spread the leading batch axis.
        throw: raise `SolveError` if a problem is not solved, instead of a `SolveWarning`.

    J. S. Sosnowski, "A method for minimization of piecewise quadratic functions with lower and
    upper bounds", IIASA Collaborative Paper CP-90-003, 1990.

    >>> found = solve_piecewise([0, 0], A=[[1, 0], [0, 1]], b=[2, -1], G=[1, 1], h=1, lb=0)
    >>> found.x.round(3).tolist()
    [1.5, 0.0]
    """
    settings = ProximalMultipliers(max_steps=max_steps, tol=tol, batching=batching)
    arrays, was_cut = read_problem(dict(c=c, A=A, b=b, G=G, h=h, lb=lb, ub=ub))
    solution = _solve_batch(arrays, settings, read_mesh(mesh))
    return report(
        solution, solution.status, throw=throw, was_cut=was_cut, advice=ADVICE, problem=arrays
    )


@functools.partial(jax.jit, static_argnames="mesh")
def _solve_batch(
    arrays: dict[str, Array], settings: Method, mesh: Mesh | None
) -> PiecewiseSolution:
    def solve_one(arrays: dict[str, Array]) -> PiecewiseSolution:
        p, m = (len(arrays.get(name, ())) for name in "AG")
        end = minimum_with_derivatives(arrays, settings)
        side, n = end.side.astype(jnp.int32), len(end.x)
        certificate = Certificate(end.ray, *(jnp.zeros(size, end.x.dtype) for size in (p, m, n)))
        return PiecewiseSolution(
            end.x, end.objective, end.status, side[p : p + m], side[-n:], end.steps, certificate
        )

    ranks = {name: len(AXES[name]) for name in arrays}
    return over_devices(solve_one, (arrays,), (ranks,), mesh)
