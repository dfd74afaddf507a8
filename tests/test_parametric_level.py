"""Sodini's method: the paper's run, its stopping tests, and the starts that it does not assume."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxqp

from . import oracle, plane, planted

pytestmark = pytest.mark.filterwarnings("ignore::jaxqp.SolveWarning")

Q = [[3, 1], [1, 1]]
REGION = dict(G=[[2, 2], [-1, 1], [0, -1]], h_lower=[3, -2, -2], lb=0)


def run(problem):
    """The trace of a problem that must be solved, its iterates, and its details."""
    trace = jax.tree.map(np.asarray, jaxqp.trace(jaxqp.QP(**problem), jaxqp.ParametricLevel()))
    oracle.assert_optimal(problem, trace.solution)
    return trace, trace.x[: trace.length], {k: v[: trace.length] for k, v in trace.details.items()}


def test_sodinis_three_legs():
    trace, path, details = run(plane.problem(Q, [-2, -1], **REGION))
    assert_allclose(path, [[4, 2], [2, 2], [3 / 4, 3 / 4], [1 / 2, 1]])
    assert plane.working_sets(trace) == [{3}, set(), {1}, {1}]
    assert_allclose(details["beta"][:3], [3 / 4, 2 / 3, 2])
    assert_allclose(details["mu0"], [-7, -4, -3 / 2, -1])
    assert_allclose(details["theta"][:3], [4, 15 / 4, 1 / 4])
    assert_allclose(details["level"], [-10, -6, -9 / 4, -2])
    assert_allclose(trace.solution.z, [-1 / 4, 0, 0])


def test_an_optimal_first_vertex_needs_no_leg():
    _, path, _ = run(plane.problem(Q, [-40, -20], **REGION))
    assert_allclose(path, [[4, 2]])


def test_a_vertex_on_the_way_is_passed_by_a_pivot_or_ends_the_run():
    box = dict(lb=[1, 1], ub=[4, 2])
    ended, path, details = run(plane.problem(np.diag([1, 0.01]), [-0.5, -1], **box))
    assert_allclose(path, [[4, 2], [1, 2]])
    assert plane.working_sets(ended) == [{5}, {4, 5}]
    # The leg ends with mu0 below -1, and the vertex's next basis has it above: Theorem 2.2.
    assert details["mu0"][0] + details["beta"][0] * details["theta"][0] < -1

    passed, path, details = run(plane.problem(np.diag([1, 0.2]), [-0.5, -0.3], **box))
    assert_allclose(path, [[4, 2], [1, 2], [1, 1.5]])
    assert plane.working_sets(passed) == [{5}, {4}, {4}]
    assert details["mu0"][0] + details["beta"][0] * details["theta"][0] < details["mu0"][1] < -1


@pytest.mark.parametrize(
    "problem",
    [
        plane.problem(Q, [-2, -1], lb=[-1, -3]),
        plane.problem(Q, [0, -1], **REGION),
        plane.problem(Q, [0, 0], lb=[-1, -3], ub=[2, 5]),
    ],
    ids=["unbounded LP", "many LP optima", "c = 0"],
)
def test_any_vertex_serves_as_the_start(problem):
    _, path, details = run(problem)
    _, _, normals, lower, upper = oracle.stacked(problem)
    values = normals @ path[0]
    assert np.sum(np.isclose(values, lower) | np.isclose(values, upper)) == 2
    assert len(path) > 1 and np.all(np.diff(details["level"]) >= 0)


def test_a_region_without_a_vertex_starts_at_the_minimum_on_its_boundary():
    _, path, _ = run(plane.problem(np.eye(2), [-1, 0], [[1, 1]], h=3))
    assert_allclose(path, [[2, 1], [1, 0]], atol=1e-14)
    _, path, _ = run(plane.problem(np.eye(2), [-1, 0]))
    assert_allclose(path, [[1, 0]])


def test_hard_problems_from_arbitrary_guesses_and_then_from_their_answers():
    count, rng = 400, np.random.default_rng(4)
    cases = planted.mixed(4, count)
    qp = jaxqp.QP(**planted.batch([case.problem for case in cases]))
    sides = (rng.integers(-1, 2, (count, size), np.int32) for size in (8, 6))
    guess = jaxqp.WarmStart(rng.standard_normal((count, 6)), *sides)
    solution = qp.solve(solver=jaxqp.ParametricLevel(), warm_start=guess)
    assert oracle.tally(cases, solution) == {"right": count}

    regular = planted.batch([planted.regular(rng, n=6, p=2, m=8)[0] for _ in range(count)])
    qp = jaxqp.QP(**regular)
    first = qp.solve(solver=jaxqp.ParametricLevel(), warm_start=solution)
    again = qp.solve(solver=jaxqp.ParametricLevel(), warm_start=first)
    oracle.assert_optimal(regular, again)
    assert first.steps.any() and not again.steps.any()
