"""Ordinary problems on which large terms could excuse a false claim or a wrong slope."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxqp
from jaxqp import Status

pytestmark = pytest.mark.filterwarnings("ignore::jaxqp.SolveWarning")
both_types = pytest.mark.parametrize("dtype", [np.float32, np.float64])
FORMS = ["sequential", "lock_step"]


@both_types
@pytest.mark.parametrize("batching", FORMS)
def test_no_objective_hides_a_conflict(dtype, batching):
    """x - y is at most `gap` and at least one more, however far the costs push both."""
    curvature, slope, gap = (v.ravel() for v in np.meshgrid([0, 1e-12, 1e-6, 1], [1, 1e6], [0, 1]))
    problem = dict(Q=curvature[:, None, None] * np.eye(2), c=-slope[:, None] * np.ones(2))
    problem |= dict(G=[[1, -1], [-1, 1]], h=np.c_[gap, -1 - gap], lb=0)
    problem = {key: np.asarray(value, dtype) for key, value in problem.items()}
    solution = jaxqp.solve(**problem, solver=jaxqp.DualActiveSet(batching=batching))
    assert_array_equal(solution.status, Status.INFEASIBLE)


@both_types
def test_the_slope_of_a_weak_input(dtype):
    def first_input(x0):
        A, B = np.ones((1, 1), dtype), np.full((1, 1), 1e-6, dtype)
        return jaxqp.solve_mpc(A, B, 0, 1, x0, horizon=1, x_lb=1).u[0, 0]

    assert_allclose(jax.grad(first_input)(np.zeros(1, dtype)), -1e6, rtol=1e-5)


def test_the_slopes_of_a_portfolio_with_slight_specific_risk():
    rng, n = np.random.default_rng(0), 40
    F, c = rng.standard_normal((n, 3)), rng.standard_normal(n)

    def solve(c):
        Q = jaxqp.LowRank(F, diagonal=1e-8)
        return jaxqp.solve(Q, c, A=np.ones(n), b=1, lb=0, solver=jaxqp.ProximalNewton()).x

    held = np.flatnonzero(solve(c) > 0)
    ones, Q = np.ones((len(held), 1)), F[held] @ F[held].T + 1e-8 * np.eye(len(held))
    expected = -np.linalg.inv(np.block([[Q, ones], [ones.T, 0]]))[:-1, :-1]
    assert len(held) > 1
    assert_allclose(jax.jacfwd(solve)(c)[np.ix_(held, held)], expected, rtol=1e-6, atol=1e-9)


def cart(fence, start, dtype, **options):
    """A second a stage, and brakes of 3 m/s²."""
    plant = dict(A=[[1, 1], [0, 1]], B=[[0.5], [1]], Q=np.diag([0, 1]), R=[[1]], q=[0, -20])
    limits = dict(x_ub=[fence, np.inf], u_lb=-3, u_ub=3)
    arrays = {key: np.asarray(value, dtype) for key, value in (plant | limits).items()}
    return jaxqp.solve_mpc(**arrays, x0=start, horizon=4, **options)


def test_a_far_origin_changes_no_slope_in_float32():
    def slopes(fence, dtype):
        start = np.array([fence - 20, 6], dtype)
        return jax.jacfwd(lambda start: cart(fence, start, dtype).u)(start)

    assert np.abs(slopes(0, np.float64)).max() > 0.1
    assert_allclose(slopes(1e5, np.float32), slopes(0, np.float64), atol=1e-5)


@pytest.mark.parametrize("batching", FORMS)
def test_a_far_cart_that_is_too_fast_does_not_pass_through_its_fence(batching):
    starts, solver = (
        np.float32([[5e5 - 10, 12], [5e5 - 40, 12]]),
        jaxqp.ProximalNewton(batching=batching),
    )
    plan = cart(5e5, starts, np.float32, solver=solver)
    assert plan.status[0] in (Status.INFEASIBLE, Status.INACCURATE)
    assert plan.status[1] == Status.SOLVED


@both_types
def test_masked_routes_leave_the_other_costs_their_digits(dtype):
    costs = np.array([[6, 1e30, 9], [1e30, 9, 1e30], [1e30, 1e30, 7]], dtype)
    A = np.vstack([np.kron(np.eye(3), np.ones(3)), np.kron(np.ones(3), np.eye(3))]).astype(dtype)
    solution = jaxqp.solve(0, costs.ravel(), A=A, b=np.full(6, 0.3, dtype), lb=0, throw=True)
    assert_allclose(solution.objective, 6.6, rtol=1e-6)


@both_types
def test_equal_limits_make_a_plan_convex(dtype):
    problem = dict(A=[[1]], B=[[1, 1]], Q=[[1]], R=np.diag([1, -9]), x0=[1], u_lb=[-5, 0])
    problem = {key: np.asarray(value, dtype) for key, value in problem.items()}
    plan = jaxqp.solve_mpc(**problem, u_ub=np.array([[[5, 0]], [[5, 1]]], dtype), horizon=1)
    assert_array_equal(plan.status, [Status.SOLVED, Status.NONCONVEX])
    assert_allclose(plan.u[0], [[-0.5, 0]], atol=1e-6)
