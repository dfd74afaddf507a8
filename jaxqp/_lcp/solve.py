"""The front door for linear complementarity problems."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.sharding import Mesh
from jaxtyping import Array, Float, Int

from .._backend.devices import over_devices, read_mesh
from .._backend.kernel import run_kernel
from .._methods.principal_pivoting import PrincipalPivoting
from .._model.inputs import (
    as_array,
    as_floats,
    batch_shape,
    check_shape,
    refuse_if_too_large,
    to_device,
)
from .._model.readable import Indexable
from .._model.solution import Status, WarmStart
from .._reporting.report import report
from .derivatives import with_derivatives
from .search import find_answer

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
    warm_start: LCPSolution | WarmStart | None = None,
    mesh: Mesh | None = None,
    throw: bool = False,
) -> LCPSolution:
    """Solve a linear complementarity problem, or a batch of them, by principal pivoting.

        find z with    w = M z + q,    w >= 0,    z >= 0,    w'z = 0

    `SOLVED` and `INFEASIBLE` are said only after a check on the problem as given. The method is
    that of G. B. Dantzig and R. W. Cottle, "Positive (semi-) definite programming" (1967).

    Args:
        M: (..., n, n), positive semidefinite, symmetric or not. Any other matrix gives the status
            `NONCONVEX`.
        q: (..., n). Leading axes are batch axes and broadcast against those of M.
        solver: a `PrincipalPivoting`, for its `max_steps`, `tol` and `batching`.
        warm_start: an earlier `LCPSolution`, or a `WarmStart` with a guess at z as its `x`, or
            with an `active_box` of -1 where z is zero. The pivots start from that basis.
        mesh: the devices over which to spread the leading batch axis.
        throw: raise `SolveError` if a problem is not solved, instead of giving a `SolveWarning`.
            Under `jit` it gives a runtime error.

    Returns:
        An `LCPSolution` with the batch's axes, whose z and w are differentiable in M and q.

    Raises:
        ValueError: if an argument has the wrong shape or type; under `jit`, while tracing.

    >>> first = solve_lcp([[1, -1], [1, 1]], [-1, -3])
    >>> first.z.tolist(), first.w.tolist()
    ([2.0, 1.0], [0.0, 0.0])
    >>> second = solve_lcp([[1, -1], [1, 1]], [-1, -4], warm_start=first)
    >>> second.z.tolist(), int(second.steps)
    ([2.5, 1.5], 0)
    """
    solver = PrincipalPivoting() if solver is None else solver
    if not isinstance(solver, PrincipalPivoting):
        raise ValueError(f"solver must be a jaxqp.PrincipalPivoting(), not {solver!r}.")
    M, q, was_cut = _read(M, q)
    solution = _solve_batch(M, q, _read_guess(warm_start, M, q), solver, read_mesh(mesh))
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


def _read_guess(start: LCPSolution | WarmStart | None, M: Array, q: Array) -> WarmStart:
    """A guess with at most one part, which is an array of the right shape."""
    if start is not None and not isinstance(start, LCPSolution | WarmStart):
        kind = type(start).__name__
        raise ValueError(f"warm_start must be an LCPSolution or a WarmStart, not {kind}.")
    if isinstance(start, WarmStart) and start.active is not None:
        raise ValueError("warm_start.active is for rows of G. Here, give x or active_box.")
    fields = (
        {"z": "x"} if isinstance(start, LCPSolution) else {"active_box": "active_box", "x": "x"}
    )
    for field, part in fields.items():
        if getattr(start, field, None) is not None:
            name, n = f"warm_start.{field}", M.shape[-1]
            array = as_array(name, getattr(start, field))
            check_shape(name, array, (n,), f"M has {n} rows")
            batch_shape({"M": (M, 2), "q": (q, 1), name: (array, 1)})
            return WarmStart(**{part: to_device(array, array.dtype)})
    return WarmStart()


@functools.partial(jax.jit, static_argnames="mesh")
def _solve_batch(
    M: Array, q: Array, guess: WarmStart, solver: PrincipalPivoting, mesh: Mesh | None
) -> LCPSolution:
    def solve_one(M: Array, q: Array, basic: Array) -> LCPSolution:
        inputs = lax.stop_gradient((M, q, basic, solver))
        answer, status, steps = run_kernel(find_answer, inputs, solver.batching)
        z, w = with_derivatives(M, q, answer, status == Status.SOLVED)
        return LCPSolution(z, w, status, steps, answer.certificate)

    basic = jnp.zeros(q.shape[-1], bool) if guess.x is None else jnp.greater(guess.x, 0)
    basic = basic if guess.active_box is None else jnp.equal(guess.active_box, 0)
    return over_devices(solve_one, (M, q, basic), (2, 1, 1), mesh, solver.batching)
