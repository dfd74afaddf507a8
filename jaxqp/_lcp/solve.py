"""The front door for linear complementarity problems."""

import functools
from typing import Any

import jax
from jax.sharding import Mesh
from jaxtyping import Array, Float, Int

from .._engine.reporting import report
from .._jax.devices import over_devices, read_mesh
from .._methods.principal_pivoting import PrincipalPivoting
from .._model.inputs import as_floats, batch_shape, check_shape, refuse_if_too_large
from .._model.readable import Indexable
from .._model.solution import Status
from .search import solve_one_lcp

LCP_ADVICE = {
    Status.INFEASIBLE: (
        "no z >= 0 has M z + q >= 0. The nonzero entries of `certificate` are the rows in"
        " conflict; raise q in one of them"
    ),
    Status.NONCONVEX: "M + M.T has a negative eigenvalue, so M is not semidefinite. Check its sign",
    Status.INVALID_INPUT: "M or q holds a NaN or an infinity. Check what computed it",
    Status.MAX_STEPS: "the pivots ran out. Pass solver=PrincipalPivoting(max_steps=...) with more",
}


class LCPSolution(Indexable):
    """The answers to a batch of linear complementarity problems.

    `z` and `w` are differentiable in M and q; a problem that failed has zeros there, and a zero
    derivative. `steps` counts pivots. For `INFEASIBLE`, `certificate` is a y with a largest entry
    of 1 and `y >= 0`, `M'y <= 0`, `q'y < 0`; otherwise it is zero.
    """

    z: Float[Array, "*batch n"]
    w: Float[Array, "*batch n"]
    status: Int[Array, "*batch"]
    steps: Int[Array, "*batch"]
    certificate: Float[Array, "*batch n"]

    def _printed(self) -> dict[str, Any]:
        return dict(z=self.z, w=self.w)


def solve_lcp(
    M: Any,
    q: Any,
    *,
    solver: PrincipalPivoting | None = None,
    mesh: Mesh | None = None,
    throw: bool = False,
) -> LCPSolution:
    """Find z with `w = M z + q >= 0`, `z >= 0` and `w'z = 0`, by principal pivoting.

    The method is that of G. B. Dantzig and R. W. Cottle, "Positive (semi-) definite programming"
    (1967). `SOLVED` and `INFEASIBLE` are said only after a check on the problem as given.

    Args:
        M: positive semidefinite, symmetric or not, of shape (..., n, n). Any other matrix gives
            the status `NONCONVEX`.
        q: of shape (..., n). Leading axes are batch axes and broadcast against those of M.
        solver: a `PrincipalPivoting`, for its `max_steps`, `tol` and `batching`.
        mesh: the devices over which to spread the leading batch axis.
        throw: raise `SolveError` if a problem is not solved, instead of a `SolveWarning`.
            Under `jit` it gives a runtime error.

    >>> solve_lcp([[1, -1], [1, 1]], [-1, -3]).z.tolist()
    [2.0, 1.0]
    """
    solver = PrincipalPivoting() if solver is None else solver
    if not isinstance(solver, PrincipalPivoting):
        raise ValueError(f"solver must be a jaxqp.PrincipalPivoting(), not {solver!r}.")
    M, q, was_cut = _read(M, q)
    solution = _solve_batch(M, q, solver, read_mesh(mesh))
    context: dict[str, Any] = dict(was_cut=was_cut, advice=LCP_ADVICE, problem=dict(M=M, q=q))
    return report(solution, solution.status, throw=throw, **context)


def _read(M: Any, q: Any) -> tuple[Array, Array, bool]:
    refuse_if_too_large("M", getattr(M, "shape", ()))
    arrays, was_cut = as_floats({"M": M, "q": q})
    M, q = arrays["M"], arrays["q"]
    M = M.reshape(1, 1) if M.shape in ((), (1,)) else M
    if M.ndim < 2 or M.shape[-1] != M.shape[-2] or not M.shape[-1]:
        raise ValueError(f"M has shape {M.shape}: expected (n, n) or (..., n, n), with n >= 1.")
    n = M.shape[-1]
    q = q.reshape(1) if n == 1 and not q.ndim else q
    check_shape("q", q, (n,), f"M has {n} rows")
    batch_shape({"M": (M, 2), "q": (q, 1)})
    return M, q, was_cut


@functools.partial(jax.jit, static_argnames="mesh")
def _solve_batch(M: Array, q: Array, solver: PrincipalPivoting, mesh: Mesh | None) -> LCPSolution:
    def solve_one(M: Array, q: Array) -> LCPSolution:
        answer = solve_one_lcp(M, q, solver)
        return LCPSolution(answer.z, answer.w, answer.status, answer.steps, answer.certificate)

    return over_devices(solve_one, (M, q), (2, 1), mesh)
