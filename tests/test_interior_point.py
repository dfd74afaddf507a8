"""The interior point method, named and unasked, on every structure."""

import jax
import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import linprog

import jaxqp
from jaxqp import Status

from . import oracle, planted

pytestmark = pytest.mark.filterwarnings("ignore::jaxqp.SolveWarning")
INTERIOR = jaxqp.InteriorPoint()
STAGES = 288


@jax.jit
def battery(prices):
    limits = dict(u_lb=0, u_ub=5, x_lb=0, x_ub=13.5)
    A, B, x0 = (np.array(v, prices.dtype) for v in ([[1]], [[0.2375, -0.263]], [5]))
    r = prices[:, None] * np.array([1, -1], prices.dtype)
    return jaxqp.solve_mpc(A, B, 0, 0, x0, horizon=STAGES, r=r, **limits)


def by_simplex(prices):
    eye = scipy.sparse.eye_array(STAGES)
    A = scipy.sparse.hstack(
        [-0.2375 * eye, 0.263 * eye, eye - scipy.sparse.eye_array(STAGES, k=-1)]
    )
    bounds = np.c_[np.zeros(3 * STAGES), np.repeat([5, 5, 13.5], STAGES)]
    c = np.r_[prices, -prices, np.zeros(STAGES)]
    return linprog(c, A_eq=A, b_eq=5 * np.eye(STAGES)[0], bounds=bounds).fun


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_default_plans_three_days_of_a_battery_in_few_steps(dtype):
    k = np.arange(STAGES)
    prices = ((2 + np.sin(k * np.pi / 24) + 0.3 * np.sin(k**2)) / 32).astype(dtype)
    plan = battery(prices)
    assert plan.success and plan.steps < 40 and plan.u.dtype == dtype
    assert_allclose(plan.objective, by_simplex(prices), rtol=1e-6)
    assert np.isin(plan.u, [0, 5]).mean() > 0.8  # a variable at its bound is exactly there


def test_the_derivative_of_a_plans_cost_in_its_prices_is_the_plan():
    prices = np.random.default_rng(0).uniform(0.1, 0.3, STAGES)
    gradient, plan = jax.grad(lambda p: ((plan := battery(p)).objective, plan), has_aux=True)(
        prices
    )
    assert_allclose(gradient, plan.u[:, 0] - plan.u[:, 1], atol=1e-9)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("batching", ["sequential", "lock_step"])
def test_an_assignment_is_a_permutation(dtype, batching):
    k, costs = 10, np.random.default_rng(0).random((8, 100)).astype(dtype)
    A = np.vstack([np.kron(np.eye(k), np.ones(k)), np.kron(np.ones(k), np.eye(k))]).astype(dtype)
    solution = jaxqp.solve(0, costs, A=A, b=1, lb=0, solver=jaxqp.InteriorPoint(batching=batching))
    assert solution.success.all() and solution.steps.max() < 40
    expected = [linprog(c, A_eq=A, b_eq=np.ones(2 * k)).x for c in costs]
    assert_allclose(solution.x, expected, atol=1e-5)


def test_the_default_fits_targets_under_both_kinds_of_price():
    """A lasso with large targets, and soft rows in conflict at a high price."""
    rng, n, m = np.random.default_rng(0), 120, 24
    G, targets = rng.standard_normal((2, m, n)), rng.standard_normal((2, m)) * [[1e5], [30]]
    problem = dict(c=np.zeros((2, n)), G=G, h=targets, h_lower=targets, l1=np.ones((2, n)))
    prices = dict(penalty=[0, 1e6], quadratic_penalty=[1, 0])
    problem |= {name: np.outer(price, np.ones(m)) for name, price in prices.items()}
    problem |= dict(lb=np.outer([-np.inf, 0], np.ones(n)), ub=np.outer([np.inf, 1], np.ones(n)))
    d = np.outer([0, 1], np.ones(n))
    solution = jaxqp.solve(jaxqp.Diagonal(d), **problem)
    assert solution.success.all() and solution.steps.max() < 100
    for i, s in enumerate(jax.device_get(solution)):
        one = {name: array[i] for name, array in problem.items()} | dict(Q=np.diag(d[i]))
        assert oracle.penalised_kkt_error(one, s.x, s.y, s.z, s.z_box) <= 1e-8


def test_planted_dense_problems_with_their_certificates():
    cases = planted.mixed(0, 500, n=6, p=2, m=8)
    solution = jaxqp.solve(**planted.batch([case.problem for case in cases]), solver=INTERIOR)
    found = oracle.tally(cases, solution)
    assert found["lied"] == 0 and found["refused"] <= 2
    assert {Status.INFEASIBLE, Status.UNBOUNDED} < set(solution.status.tolist())


def test_it_has_the_derivatives_of_the_other_methods_and_keeps_to_its_steps():
    problem, _ = planted.regular(np.random.default_rng(0))

    def jacobian(solver):
        return jax.jacrev(lambda c: jaxqp.solve(**problem | dict(c=c), solver=solver).x)(
            problem["c"]
        )

    assert_allclose(jacobian(INTERIOR), jacobian(None), atol=1e-9)
    cut_short = jaxqp.solve(**problem, solver=jaxqp.InteriorPoint(max_steps=1))
    assert_array_equal([cut_short.status, cut_short.steps], [Status.MAX_STEPS, 1])
