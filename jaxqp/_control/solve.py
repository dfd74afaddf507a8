"""The front door for control problems."""

from typing import Any

from jax.sharding import Mesh
from jax.typing import ArrayLike

from .._backend.devices import read_mesh
from .._backend.partitioning import any_sharding
from .._batch import solve_batch
from .._methods.base import Method
from .._methods.interior_point import InteriorPoint
from .._model.data import read_warm_start
from .._model.shapes import refuse_if_too_large
from .._reporting.report import report
from .._routing import STRUCTURED_DEFAULT, read_method
from .._solve import read_barrier
from .advice import ADVICE, PROOFS, limits_in_conflict
from .condensing import condensed_guess, condensing_pays
from .dense_form import dense_problem, with_bounds_restored
from .inputs import RANKS, read_control
from .plan import Plan
from .stacking import Sizes, as_guess, as_plan, stacked

_RANKS = RANKS | dict.fromkeys(PROOFS, 2)


def solve_mpc(
    A: Any,
    B: Any,
    Q: Any,
    R: Any,
    x0: Any,
    *,
    horizon: int,
    Q_final: Any = None,
    S: Any = None,
    q: Any = None,
    r: Any = None,
    q_final: Any = None,
    offset: Any = None,
    u_lb: Any = None,
    u_ub: Any = None,
    x_lb: Any = None,
    x_ub: Any = None,
    C: Any = None,
    D: Any = None,
    h_lower: Any = None,
    h: Any = None,
    penalty: Any = None,
    quadratic_penalty: Any = None,
    row_penalty: Any = None,
    row_quadratic_penalty: Any = None,
    warm_start: Plan | None = None,
    smoothing: ArrayLike = 0.0,
    solver: Method | None = None,
    mesh: Mesh | None = None,
    throw: bool = False,
) -> Plan:
    """Solve a batch of linear-quadratic control problems, in time linear in the horizon.

        minimise    sum over k < N of  1/2 x[k]'Q x[k] + x[k]'S u[k] + 1/2 u[k]'R u[k]
                                       + q'x[k] + r'u[k]
                    plus  1/2 x[N]'Q_final x[N] + q_final'x[N]
        subject to  x[0] = x0,   x[k+1] = A x[k] + B u[k] + offset,
                    u_lb <= u[k] <= u_ub,   x_lb <= x[k+1] <= x_ub,
                    h_lower <= C x[k] + D u[k] <= h

    An array with just the axes below serves every stage. One with more has a stage axis just before
    them, of length `horizon` or 1, and any axes before that are batch axes. `x0`, `Q_final` and
    `q_final` have no stage axis. An axis that could be the stages or the batch is a `ValueError`.
    The plant may be unstable.

    Args:
        A: (nx, nx), the dynamics.
        B: (nx, nu), the inputs' effect.
        Q: (nx, nx), the states' weight. It, R and `Q_final` may be scalars or flat diagonals.
        R: (nu, nu), the inputs' weight.
        x0: (nx,), the start.
        horizon: N, the number of inputs to plan. It is static under `jit`.
        Q_final: (nx, nx), the last state's weight; by default the last stage's Q.
        S: (nx, nu), the cross term.
        q, r: (nx,) and (nu,), the linear costs.
        q_final: (nx,), the last state's; by default the last stage's q, or 0 beside a `Q_final`.
        offset: (nx,), a known disturbance.
        u_lb, u_ub: (nu,), the inputs' limits. Limits and prices may be scalars.
        x_lb, x_ub: (nx,), the limits of the states after the start.
        C, D: (rows, nx) and (rows, nu), general rows. Either may be left out.
        h_lower, h: (rows,), their limits.
        penalty, quadratic_penalty: (nx,), soften `x_lb` and `x_ub`: a violation v costs
            `penalty v + quadratic_penalty v^2 / 2`. Beside one the other is 0, and `inf` is hard.
        row_penalty, row_quadratic_penalty: (rows,), the same for the rows.
        warm_start: an earlier `Plan`, usually `plan.shifted()`. It changes only the steps.
        smoothing, mesh, throw: as in `solve`.
        solver: `ProximalNewton()` by default, or `InteriorPoint()`. Any other gets one dense QP in
            states and inputs, whose time grows with the cube of the horizon.

    Returns:
        A `Plan` with the batch's axes, differentiable in every array.

    >>> plan = solve_mpc([[1, 1], [0, 1]], [0, 1], 1, 0.1, [5, 0], horizon=4, u_lb=-1, u_ub=1)
    >>> plan.x[:, 0].round(2).tolist()
    [5.0, 5.0, 4.0, 2.0, 1.0]
    """
    given = dict(A=A, B=B, Q=Q, R=R, x0=x0, Q_final=Q_final, S=S, q=q, r=r, q_final=q_final)
    given |= dict(offset=offset, u_lb=u_lb, u_ub=u_ub, x_lb=x_lb, x_ub=x_ub, C=C, D=D)
    given |= dict(h_lower=h_lower, h=h, penalty=penalty, quadratic_penalty=quadratic_penalty)
    given |= dict(row_penalty=row_penalty, row_quadratic_penalty=row_quadratic_penalty)
    arrays, shapes, was_cut = read_control(given, horizon)
    sizes = Sizes.of(dict(shapes), int(horizon))
    arrays, data = any_sharding(stacked)(arrays, shapes, sizes)
    method = STRUCTURED_DEFAULT if solver is None else read_method(solver)
    earlier = None if warm_start is None else _checked_plan(warm_start, sizes)
    guess = None if earlier is None else any_sharding(as_guess)(earlier, sizes)
    if guess is None and solver is None and mesh is None and condensing_pays(data, sizes):
        guess = condensed_guess(data, sizes)
    guess, mu = read_warm_start(guess, data), read_barrier(smoothing, data.c.dtype)

    if method.takes_structure:
        run = method.with_finish(True) if isinstance(method, InteriorPoint) else method
        solution = solve_batch(data, guess, mu, run, read_mesh(mesh))
    else:
        refuse_if_too_large(f"The dense Q for {type(method).__name__}", data.c.shape[-1:] * 2)
        rows = sizes.horizon * sizes.rows
        refuse_if_too_large(f"The dense G for {type(method).__name__}", (rows, data.c.shape[-1]))
        dense, guess = dense_problem(data, guess)
        solution = solve_batch(dense, guess, mu, method, read_mesh(mesh))
        solution = with_bounds_restored(data, solution)
    plan = any_sharding(as_plan)(solution, arrays, sizes)
    arrays |= {name: getattr(plan.certificate, name.partition(".")[2]) for name in PROOFS}
    details: dict[str, Any] = {"ranks": _RANKS, "conflict": limits_in_conflict, "advice": ADVICE}
    return report(
        plan, plan.status, throw=throw, was_cut=was_cut, problem=arrays, solver=method, **details
    )


def _checked_plan(plan: Any, sizes: Sizes) -> Plan:
    if not isinstance(plan, Plan):
        raise ValueError(f"warm_start must be a Plan, not {type(plan).__name__}.")
    found = Sizes(plan.u.shape[-2], plan.x.shape[-1], plan.u.shape[-1], plan.active.shape[-1])
    if found != sizes:
        raise ValueError(
            "warm_start is a plan for another problem: its horizon, states, inputs and rows number"
            f" {tuple(found)}, and this problem's {tuple(sizes)}."
        )
    return plan
