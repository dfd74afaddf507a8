"""What is particular to `Wolfe` and `PrincipalPivoting`: their steps, and their window of rows."""

import functools

import jax
import numpy as np
import pytest
from scipy.optimize import linprog

import jaxqp

from . import oracle, planted

pytestmark = pytest.mark.filterwarnings("ignore::jaxqp.SolveWarning")

TABLE_7, STALLING, LINEAR, RANDOM = 0, 1, 2, slice(3, None)


def textbook_problems():
    """Problems of the form `G x <= h, x >= 0` in small whole numbers, so full of ties."""
    rng, count = np.random.default_rng(0), 400
    Q, c = np.eye(2) * rng.choice([2.0, 4.0], (count, 1, 2)), rng.integers(-8, 4, (count, 2))
    G, h = rng.integers(-1, 3, (count, 2, 2)), rng.integers(-2, 6, (count, 2))
    for i, problem in {
        TABLE_7: (np.diag([2, 8]), [-8, -16], [[1, 1], [1, 0]], [5, 3]),
        STALLING: (np.diag([2, 2]), [1, 2], [[-1, 0], [-1, 2]], [-2, -2]),
        LINEAR: (0, [-2, -1], [[1, 1], [1, 0]], [5, 3]),
    }.items():
        Q[i], c[i], G[i], h[i] = problem
    return dict(Q=Q, c=c, G=G, h=h, lb=np.zeros((count, 2)))


@functools.cache
def traces(method):
    return jax.tree.map(np.asarray, jaxqp.trace(jaxqp.QP(**textbook_problems()), method()))


def run(method, i):
    """The iterates of one problem, its details by name, and its solution."""
    trace = traces(method)
    details = {name: log[i, : trace.length[i]].tolist() for name, log in trace.details.items()}
    return trace.x[i, : trace.length[i]], details, jax.tree.map(lambda a: a[i], trace.solution)


def test_wolfe_reproduces_table_7():
    x, details, solution = run(jaxqp.Wolfe, TABLE_7)
    np.testing.assert_allclose(details["artificial_sum"], [32, 14, 2, 2, 0], atol=1e-12)
    np.testing.assert_allclose(x, [[0, 0], [0, 2], [3, 2], [3, 2], [3, 2]], atol=1e-12)
    assert details["phase"] == [0] * 5
    # The artificials of the two rows leave on the second and third pivots.
    assert (
        traces(jaxqp.Wolfe).active[TABLE_7, :5].tolist() == [[0, 0]] * 2 + [[1, 0]] + [[1, 1]] * 2
    )
    np.testing.assert_allclose(solution.z, [0, 2], atol=1e-12)
    assert solution.success and solution.steps == 4


def test_two_phases_finish_where_the_textbook_rule_stalls():
    """y1 and y2 replace their artificials, and then bar x1, which alone could meet the rows."""
    x, details, solution = run(jaxqp.Wolfe, STALLING)
    assert details["phase"] == [0, 0, 0, 1, 2]
    np.testing.assert_allclose(details["artificial_sum"], [7, 6, 4, 0, 0], atol=1e-12)
    np.testing.assert_allclose(x[-1], [2, 0], atol=1e-12)
    assert solution.success


def test_the_sum_of_artificials_never_rises_within_a_phase():
    details = traces(jaxqp.Wolfe).details
    same_phase = np.diff(details["phase"][RANDOM]) == 0
    assert np.diff(details["artificial_sum"][RANDOM])[same_phase].max() <= 1e-12


def test_each_major_cycle_ends_with_fewer_violations():
    for i in range(len(traces(jaxqp.PrincipalPivoting).length)):
        _, details, solution = run(jaxqp.PrincipalPivoting, i)
        at_ends = list(
            dict(zip(details["major_cycle"], details["violations"], strict=True)).values()
        )
        if solution.success:
            assert np.all(np.diff(at_ends) < 0) and at_ends[-1] == 0


def test_principal_pivoting_takes_a_linear_program_as_it_is():
    x, _, solution = run(jaxqp.PrincipalPivoting, LINEAR)
    assert len(x) == solution.steps + 1  # one attempt, with no proximal term
    assert np.unique(x, axis=0).tolist() == [[0, 0], [3, 0], [3, 2]]


@pytest.mark.parametrize("method", [jaxqp.Wolfe, jaxqp.PrincipalPivoting])
def test_the_last_iterate_is_the_optimum_or_there_is_a_proof(method):
    trace, problems = traces(method), textbook_problems()
    for i in range(len(trace.length))[RANDOM]:
        x, _, found = run(method, i)
        problem, proof = {key: value[i] for key, value in problems.items()}, found.certificate
        if found.success:
            assert len(x) == found.steps + 1
            assert oracle.kkt_error(problem, x[-1], found.y, found.z, found.z_box) < 1e-12
        else:
            assert oracle.proves_infeasible(problem, proof.y, proof.z, proof.z_box)


@pytest.mark.parametrize("method", [jaxqp.Wolfe, jaxqp.PrincipalPivoting])
def test_a_tall_problem_is_solved_through_a_window_of_rows(method):
    count, n, m = 120, 6, 300
    cases = planted.mixed(0, count, n=n, p=1, m=m)
    hard = planted.batch([case.problem for case in cases])
    empty = jaxqp.WarmStart(active=np.zeros((count, m), np.int32))
    solution = jaxqp.solve(**hard, solver=method(), warm_start=empty)
    assert oracle.tally(cases, solution) == {"right": count}

    # Linear programs on which the rows nearest the start leave the objective unbounded.
    rng = np.random.default_rng(1)
    G, c = rng.standard_normal((count, m, n)), rng.standard_normal((count, n))
    h = 1 + 20 * np.maximum(-np.einsum("bij,bj->bi", G, c) + 1, 0)
    linear = {key: np.zeros_like(value) for key, value in hard.items()} | dict(G=G, c=c, h=h)
    for key, limit in dict(h_lower=-np.inf, lb=-np.inf, ub=np.inf).items():
        linear[key] += limit
    solution = jaxqp.solve(**linear, solver=method(), warm_start=empty)
    oracle.assert_optimal(linear, solution)
    assert solution.objective[0] == pytest.approx(
        linprog(c[0], G[0], h[0], bounds=(None, None)).fun
    )

    optimal = jaxqp.WarmStart(active=solution.active)
    again = jaxqp.solve(**linear, solver=method(), warm_start=optimal)
    assert again.success.all() and not again.steps.any()
