"""jaxopt's other QP solvers: for equalities alone, for bounds alone, and through CVXPY."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int, PyTree

from ..._backend.form import full_precision
from ..._model.solution import WarmStart
from ..._solve import QP
from ...nn._failures import nan_unless
from ._dense import Matvec, pair
from ._osqp import OSQP, _gap, _norm
from ._results import KKTSolution, OptStep


@dataclasses.dataclass(eq=False)
class EqualityConstrainedQP:
    """Minimises `x'Qx/2 + c'x` with `A x = b`. As in jaxopt, the state is None.

    A problem that is not solved gets NaN, with a zero derivative.

    Args:
        matvec_Q, matvec_A, fun: as for `OSQP`. jaxopt's other settings have no effect.
    """

    matvec_Q: Matvec | None = None
    matvec_A: Matvec | None = None
    fun: Callable[[PyTree, Any], Any] | None = None
    solve: Callable[..., Any] | None = None
    refine_regularization: float = 0.0
    refine_maxiter: int = 10
    maxiter: int = 1000
    tol: float = 1e-5
    implicit_diff_solve: Callable[..., Any] | None = None
    jit: bool = True

    def __post_init__(self) -> None:
        self._general = OSQP(self.matvec_Q, self.matvec_A, self.fun)

    def run(
        self, init_params: KKTSolution | None = None, params_obj: Any = None, params_eq: Any = None
    ) -> OptStep:
        """Solve. The arguments are those of `OSQP.run`."""
        return _without_state(self._general.run(init_params, params_obj, params_eq))

    def l2_optimality_error(
        self, params: KKTSolution, params_obj: Any, params_eq: Any
    ) -> Float[Array, "*batch"]:
        """The 2-norm of the errors in stationarity and in `A x = b`."""
        return _kkt_error(self._general, params, params_obj, params_eq, None)


@dataclasses.dataclass(eq=False)
class CvxpyQP:
    """`OSQP`'s problem, without CVXPY. As in jaxopt, the state is None.

    Outside `jit`, an infeasible or unbounded problem raises `ValueError`. Any other failure, and
    under `jit` every one, gives NaN with a zero derivative. No setting has an effect.
    """

    solver: str = "OSQP"
    implicit_diff_solve: Callable[..., Any] | None = None

    def run(
        self, init_params: Any, params_obj: Any, params_eq: Any = None, params_ineq: Any = None
    ) -> OptStep:
        """Solve. `init_params` is ignored, and the rest is as for `OSQP.run`."""
        return _without_state(OSQP(jit=False).run(None, params_obj, params_eq, params_ineq))

    def l2_optimality_error(
        self, params: KKTSolution, params_obj: Any, params_eq: Any, params_ineq: Any
    ) -> Float[Array, "*batch"]:
        """The 2-norm of the errors in stationarity, in `A x = b` and in complementarity."""
        return _kkt_error(OSQP(), params, params_obj, params_eq, params_ineq)


class BoxCDQPState(NamedTuple):
    """The changes of the working set, and the largest residual, which is infinite on a failure."""

    iter_num: Int[Array, "*batch"]
    error: Float[Array, "*batch"]


@dataclasses.dataclass(eq=False)
class BoxCDQP:
    """Minimises `x'Qx/2 + c'x` with `l <= x <= u`. jaxopt's settings have no effect."""

    maxiter: int = 500
    tol: float = 1e-4
    verbose: bool | int = False
    implicit_diff: bool = True
    implicit_diff_solve: Callable[..., Any] | None = None
    jit: bool = True
    unroll: bool | str = "auto"

    def run(
        self, init_params: Float[ArrayLike, "*#batch n"] | None, params_obj: Any, params_ineq: Any
    ) -> OptStep:
        """`(x, state)`, from a guess at x, `(Q, c)` and `(l, u)`."""
        start = None if init_params is None else WarmStart(init_params)
        solution = _bounded(params_obj, params_ineq).solve(warm_start=start)
        error = jnp.maximum(solution.residuals.primal, solution.residuals.dual)
        error = jnp.where(solution.success, error, jnp.inf)
        return OptStep(solution.x, BoxCDQPState(solution.steps.astype(int), error))

    def init_state(self, init_params: Any, params_obj: Any, params_ineq: Any) -> BoxCDQPState:
        """The state before the first `update`, with an infinite error."""
        dtype = _bounded(params_obj, params_ineq).c.dtype
        return BoxCDQPState(jnp.zeros((), int), jnp.full((), jnp.inf, dtype))

    def update(
        self,
        params: Float[ArrayLike, "*#batch n"],
        state: BoxCDQPState,
        params_obj: Any,
        params_ineq: Any,
    ) -> OptStep:
        """One iteration, which here is a whole solve that starts from `params`."""
        x, reached = self.run(params, params_obj, params_ineq)
        return OptStep(x, reached._replace(iter_num=state.iter_num + 1))

    @full_precision
    def l2_optimality_error(
        self, params: Float[Array, "*#batch n"], params_obj: Any, params_ineq: Any
    ) -> Float[Array, "*batch"]:
        """The length of a projected gradient step from `params`."""
        qp = _bounded(params_obj, params_ineq)
        moved = jnp.clip(params - jnp.matvec(qp.Q, params) - qp.c, qp.lb, qp.ub)
        return jnp.linalg.norm(moved - params, axis=-1)


def _without_state(step: OptStep) -> OptStep:
    return OptStep(nan_unless(step.state.status == OSQP.SOLVED, step.params), None)


@full_precision
def _kkt_error(
    solver: OSQP, params: KKTSolution, params_obj: Any, params_eq: Any, params_ineq: Any
) -> Float[Array, "*batch"]:
    """Unlike `OSQP`'s measure, this counts an equality's error whatever its multiplier."""
    qp, packings = solver._dense(params[0], params_obj, solver._blocks(params_eq, params_ineq))
    x = packings["x"].pack("params.primal", params[0])
    stationarity, errors = jnp.matvec(qp.Q, x) + qp.c, []
    for name, matrix, limit, dual in (("A", qp.A, qp.b, params[1]), ("G", qp.G, qp.h, params[2])):
        if matrix is not None and limit is not None:
            y = packings[name].pack("params", dual)
            stationarity += jnp.vecmat(y, matrix)
            errors.append(_gap(jnp.matvec(matrix, x), limit) * (1 if name == "A" else y))
    return _norm(stationarity, *errors)


def _bounded(params_obj: Any, params_ineq: Any) -> QP:
    lower, upper = pair("params_ineq", params_ineq, "(l, u)")
    return QP(*pair("params_obj", params_obj, "(Q, c)"), lb=lower, ub=upper)
