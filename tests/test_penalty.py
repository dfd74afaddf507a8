"""Soft rows, judged by the optimality conditions of the L1 problem as the user wrote it."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxqp
from jaxqp import Status

from . import oracle, planted

COUNT = 100
pytestmark = pytest.mark.filterwarnings("ignore::jaxqp.SolveWarning")


@functools.cache
def _conflicting():
    rng = np.random.default_rng(0)
    problem = planted.batch([planted.regular(rng, rank=(5, 2, 0)[i % 3])[0] for i in range(COUNT)])
    problem["penalty"] = rng.uniform(0.2, 4, (COUNT, 6))
    problem["penalty"][::2, 3] = np.inf
    problem["h_lower"][::3, 4] = -np.inf
    # Row 1 asks for what row 0 forbids, and some of row 2's limits cross.
    problem["G"][:, 1] = problem["G"][:, 0]
    problem["h_lower"][:, 1], problem["h"][:, 1] = problem["h"][:, 0] + 1, problem["h"][:, 0] + 2
    problem["h_lower"][::4, 2] = problem["h"][::4, 2] + 0.5
    return problem


def conflicting(dtype=np.float64):
    """QPs and LPs whose hard forms are all infeasible."""
    return {key: value.astype(dtype) for key, value in _conflicting().items()}


def assert_soft_optimal(problem, solution, tol):
    """A violated row is at its price, so the hard KKT conditions hold with its limits moved."""
    x, z, weights = np.asarray(solution.x, float), np.asarray(solution.z), problem["penalty"]
    values = np.einsum("bmn,bn->bm", problem["G"], x)
    lower, upper = np.sort([problem["h_lower"], problem["h"]], axis=0)
    assert np.all(np.abs(z) <= weights * (1 + tol))
    upper = np.where(z >= weights * (1 - tol), np.maximum(upper, values), upper)
    lower = np.where(-z >= weights * (1 - tol), np.minimum(lower, values), lower)
    oracle.assert_optimal(problem | {"h": upper, "h_lower": lower}, solution, tol)

    violations = np.maximum(values - problem["h"], 0) + np.maximum(problem["h_lower"] - values, 0)
    price = np.sum(np.where(np.isinf(weights), 0, weights) * violations, axis=1)
    cost = np.einsum("bi,bij,bj->b", x, problem["Q"], x) / 2 + np.sum(problem["c"] * x, axis=1)
    np.testing.assert_allclose(solution.objective, cost + price, rtol=10 * tol, atol=10 * tol)
    assert np.all(solution.active * z >= np.abs(z))


@jax.jit
def solve_and_move(problem, direction, start):
    def solve(problem):
        solution = jaxqp.solve(**problem, warm_start=start)
        return [getattr(solution, name) for name in (*oracle.FIELDS, "objective")], solution

    _, tangents, solution = jax.jvp(solve, (problem,), (direction,), has_aux=True)
    return solution, tangents


def run(problem, direction=None, start=None):
    """One compiled program for the whole file. The usual start is an empty working set."""
    direction = direction or {key: np.ones_like(value) for key, value in problem.items()}
    x, active, box = np.zeros((COUNT, 5)), np.zeros((COUNT, 6), "i4"), np.zeros((COUNT, 5), "i4")
    if start is not None:
        x, active, box = map(np.asarray, (start.x, start.active, start.active_box))
    return solve_and_move(problem, direction, jaxqp.WarmStart(x, active, box))


def test_infeasible_rows_are_violated_at_their_price():
    solution, _ = run(conflicting())
    assert_soft_optimal(conflicting(), solution, 1e-9)
    assert solution.active_box.shape == solution.certificate.z_box.shape == (COUNT, 5)
    assert max(residual.max() for residual in jax.tree.leaves(solution.residuals)) < 1e-9


@pytest.mark.parametrize("scale", [0.01, 1, 100])
def test_float32(scale):
    problem = conflicting(np.float32)
    problem["penalty"] *= scale
    solution = jaxqp.solve(**problem)
    assert solution.x.dtype == solution.objective.dtype == np.float32
    assert_soft_optimal(problem, solution, 5e-4)


def test_large_weights_in_conflict_cost_float32_no_digits():
    """The two prices cancel between the rows, so x is the nearest point to -c on that strip."""
    problem = {key: np.zeros_like(value) for key, value in conflicting(np.float32).items()}
    for key, value in dict(Q=np.eye(5), h=-1, penalty=1e6, ub=np.inf).items():
        problem[key][:] = value
    problem["c"][:, :2], problem["G"][:, :2, :2] = [1, 2], [[3, 7], [-3, -7]]
    problem["h_lower"][:], problem["lb"][:] = -np.inf, -np.inf
    solution = jaxqp.solve(**problem)
    assert solution.success.all()
    np.testing.assert_allclose(solution.x[0], [-5 / 29, -2 / 29, 0, 0, 0], rtol=2e-7)


def test_a_row_that_is_never_violated_costs_no_step():
    problem = conflicting()
    for key, value in dict(Q=np.eye(5), A=0, b=0, h=1e3, h_lower=-1e3, ub=1e3, lb=-1e3).items():
        problem[key][:] = value
    solution, _ = run(problem)
    np.testing.assert_allclose(solution.x, -problem["c"], atol=1e-12)
    assert not solution.steps.any()

    # One row that is violated at any price costs at most a step, and ends with its weight as z.
    problem["h_lower"][:, 0], problem["h"][:, 0] = 900, 901
    solution, _ = run(problem)
    assert np.all(solution.steps <= 1) and np.all(solution.active == -np.eye(6)[0])
    np.testing.assert_array_equal(solution.z[:, 0], -problem["penalty"][:, 0])


@pytest.mark.parametrize("weight", [1e3, 1e20, np.inf])
def test_a_weight_above_the_multipliers_gives_the_hard_solution(weight):
    rng = np.random.default_rng(1)
    problems, x = zip(*(planted.regular(rng) for _ in range(COUNT)), strict=True)
    solution, _ = run(planted.batch(problems) | {"penalty": np.full((COUNT, 6), weight)})
    np.testing.assert_allclose(solution.x, x, atol=1e-9)


def test_a_weight_of_zero_removes_the_row():
    free, _ = run(conflicting() | {"penalty": np.zeros((COUNT, 6))})
    absent, _ = run(conflicting() | {"G": np.zeros((COUNT, 6, 5)), "penalty": np.ones((COUNT, 6))})
    solved = np.asarray(free.success)
    np.testing.assert_allclose(free.x[solved], absent.x[solved], atol=1e-9)
    assert solved.all()


def test_derivatives_in_every_array_and_in_the_weights():
    problem = conflicting()
    direction = oracle.random_like(np.random.default_rng(2), problem)
    direction["Q"] = direction["Q"] @ direction["Q"].mT
    direction["Q"][np.arange(COUNT) % 3 > 0] = 0  # a singular Q would turn nonconvex

    def values(problem):
        return [getattr(run(problem)[0], name) for name in (*oracle.FIELDS, "objective")]

    expected = oracle.central_difference(values, problem, direction, 1e-7)
    for got, difference in zip(run(problem, direction)[1], expected, strict=True):
        np.testing.assert_allclose(got, difference, rtol=1e-4, atol=1e-4)


def test_an_optimal_warm_start_costs_no_steps_and_a_stale_one_does_no_harm():
    cold, _ = run(conflicting())
    warm, _ = run(conflicting(), start=cold)
    assert cold.steps.min() > 0 and warm.steps.max() == 0
    stale, _ = run(conflicting(), start=jax.tree.map(lambda leaf: jnp.roll(leaf, 1, 0), cold))
    for solution in (warm, stale):
        np.testing.assert_allclose(solution.x, cold.x, atol=1e-9)


def test_failures_are_named_and_proved_in_the_users_terms():
    problem = conflicting()
    problem["penalty"][:3, 0] = np.nan, -1, -np.inf
    problem["penalty"][3, :2] = np.inf
    for key, value in dict(Q=0, A=0, b=0, c=100, lb=-np.inf, penalty=1).items():
        problem[key][4] = value
    solution, tangents = run(problem)
    statuses = [Status.INVALID_INPUT] * 3 + [Status.INFEASIBLE, Status.UNBOUNDED]
    assert solution.status[:5].tolist() == statuses
    assert np.isfinite(solution.x).all()
    assert all(not tangent[:5].any() for tangent in tangents)
    np.testing.assert_array_equal(solution.x[5:], run(conflicting())[0].x[5:])

    proof = solution.certificate
    member = {key: value[3] for key, value in problem.items()}
    assert oracle.proves_infeasible(member, proof.y[3], proof.z[3], proof.z_box[3])
    assert not proof.z[3, 2:].any()
    ray = np.asarray(proof.x[4])
    assert ray.min() == -1 and ray.max() <= 1e-12
    assert 100 * ray.sum() + np.abs(problem["G"][4] @ ray).sum() < 0
