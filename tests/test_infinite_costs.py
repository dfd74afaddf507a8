"""An infinite cost that presses a variable against a finite bound fixes it there."""

import itertools

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxqp
from jaxqp import Status

inf = np.inf
SIMPLEX = dict(A=np.ones(3), b=1, lb=0)
both_types = pytest.mark.parametrize("dtype", [np.float32, np.float64])


@both_types
@pytest.mark.parametrize("solver", [jaxqp.DualActiveSet(), jaxqp.ProximalNewton()])
def test_a_masked_score_gets_no_weight_and_no_gradient(dtype, solver):
    def first_weight(scores, lb):
        arrays = dict(A=np.ones(3, dtype), b=1, lb=lb, solver=solver)
        solution = jaxqp.solve(jaxqp.Diagonal(np.ones(3, dtype)), -scores, **arrays)
        return solution.x[:, 0].sum(), solution

    scores = np.array([[2, -inf, 1.5], [-1, -inf, -1.5], [-inf] * 3, [2, inf, 1.5]], dtype)
    gradient = jax.jit(jax.grad(first_weight, (0, 1), has_aux=True))
    (of_scores, of_lb), solution = gradient(scores, np.zeros(3, dtype))
    assert solution.status.tolist() == [0, 0, Status.INFEASIBLE, Status.INVALID_INPUT]
    assert solution.x.dtype == dtype
    assert all(np.isfinite(leaf[:3]).all() for leaf in jax.tree.leaves(solution))
    assert_allclose(solution.x[:2], [[0.75, 0, 0.25]] * 2, rtol=1e-6)
    assert_allclose(solution.objective[:2], [-1.5625, 1.4375], rtol=1e-6)
    assert_allclose(solution.z_box[:2], [[0, -1.25, 0], [0, 1.75, 0]], atol=1e-6)
    assert_array_equal(solution.active_box[:2], [[0, -1, 0]] * 2)
    assert_allclose(of_scores, [[0.5, 0, -0.5]] * 2 + [[0, 0, 0]] * 2, atol=1e-6)
    assert_allclose(of_lb, [0, -1, 0], atol=1e-6)


@both_types
def test_a_cost_bars_a_pair_in_a_matching_or_forces_it(dtype):
    costs = np.random.default_rng(0).uniform(1, 2, (4, 3, 3)).astype(dtype)
    costs[0, 0, :2], costs[1, 1, 1], costs[2, 2, 0], costs[3, 0, 0] = inf, inf, -inf, inf
    A = np.vstack([np.kron(np.eye(3), np.ones(3)), np.kron(np.ones(3), np.eye(3))]).astype(dtype)
    solution = jaxqp.solve(0, costs.reshape(4, 9), A=A, b=1, lb=0, ub=1, throw=True)
    matchings = np.array([np.eye(3)[list(order)] for order in itertools.permutations(range(3))])
    totals = np.einsum("bij,mij->bm", np.clip(costs, -100, 100), matchings)
    assert_allclose(solution.x.reshape(4, 3, 3), matchings[totals.argmin(1)], atol=1e-6)


def test_smoothing_sees_the_problem_without_that_variable():
    def first(c, ub):
        return jaxqp.solve(0, c, **SIMPLEX, ub=ub, smoothing=0.1).x[:, 0].sum()

    c, ub = np.array([[1, inf, 2], [1, 0, 2]]), np.array([[inf] * 3, [inf, 0, inf]])
    masked, fixed = jax.jit(jax.grad(first))(c, ub)
    assert_allclose(masked, fixed, atol=1e-12)
    assert_allclose(masked, [-0.08, 0, 0.08], atol=0.005)


def test_bounds_that_cross_stay_infeasible_and_messages_blame_only_a_cost_without_a_bound():
    with pytest.warns(jaxqp.SolveWarning, match="INFEASIBLE"):
        jaxqp.solve(1, [0, inf, 0], **SIMPLEX, ub=[1, -1, 1])
    with pytest.warns(jaxqp.SolveWarning, match="c holds an infinity.*a finite `ub`"):
        jaxqp.solve(1, [0, -inf, 0], **SIMPLEX, ub=inf)
    with pytest.warns(jaxqp.SolveWarning, match="INVALID_INPUT: c holds a NaN. Check"):
        jaxqp.solve(1, [np.nan, inf, 0], **SIMPLEX, ub=inf)


def test_an_input_is_held_at_its_limit_but_a_soft_limit_holds_nothing():
    r, q = np.zeros((2, 3, 1)), np.zeros((2, 3, 1))
    r[0, 1], q[1, 1] = inf, inf
    limits = dict(u_lb=-1, x_lb=-9, penalty=1)
    with pytest.warns(jaxqp.SolveWarning, match=r"INVALID_INPUT at index \[?1"):
        plan = jaxqp.solve_mpc(0, 1, 1, 1, [0], horizon=3, q=q, r=r, q_final=[0], **limits)
    assert plan.status.tolist() == [Status.SOLVED, Status.INVALID_INPUT]
    assert_allclose(plan.u[0, :, 0], [0, -1, 0], atol=1e-12)


def test_an_edit_masks_and_unmasks():
    solved = jaxqp.SolvedQP(jaxqp.QP(1, [-2, -2, -1.5], **SIMPLEX))
    masked = solved.update(c=[-2, inf, -1.5])
    assert_allclose(masked.solution.x, [0.75, 0, 0.25], atol=1e-12)
    assert_allclose(masked.update(c=[-2, -3, -1.5]).solution.x, [0, 1, 0], atol=1e-12)


def test_along_a_path_the_variable_follows_its_bound():
    qp = jaxqp.QP(1, [1, inf, 1.5], **SIMPLEX)
    path = jaxqp.solve_path(qp, dc=[0, -9, 0], dlb=[0, 1, 0], throw=True)
    assert_allclose(path([0.25, 0.75]).x, [[0.625, 0.25, 0.125], [0.25, 0.75, 0]], atol=1e-12)


def test_ranges_are_those_of_a_variable_that_follows_its_bound():
    found = jaxqp.sensitivity(jaxqp.QP(1, [1, inf, 1.5], **SIMPLEX))
    assert_allclose(found.dx_dlb[:, 1], [-0.5, 1, -0.5])
    ranges = found.c_range[1], found.lb_range[1], found.ub_range[1]
    assert_allclose(ranges, [[inf, inf], [-inf, 0.5], [0, inf]])
    assert not found.degenerate


def test_a_piecewise_function():
    found = jaxqp.solve_piecewise([inf, 0], A=[[1, 1], [0, 1]], b=[4, 1], lb=1, throw=True)
    assert_allclose(found.x, [1, 2])
    assert_allclose(found.objective, 1)
