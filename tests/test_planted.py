"""The default solver on thousands of hard problems with known answers."""

import numpy as np
import pytest

import jaxqp

from . import oracle, planted

pytestmark = pytest.mark.filterwarnings("ignore::jaxqp.SolveWarning")


def solve(cases, dtype=np.float64):
    return jaxqp.solve(**planted.batch([case.problem for case in cases], dtype))


@pytest.mark.parametrize(("n", "p", "m", "count"), [(2, 0, 5, 2000), (12, 3, 14, 1000)])
def test_no_lie_and_hardly_a_refusal(n, p, m, count):
    cases = planted.mixed(n, count, n=n, p=p, m=m)
    found = oracle.tally(cases, solve(cases))
    assert found["lied"] == 0 and found["refused"] <= count / 1000


def test_problems_that_are_easily_misjudged():
    rays_with_rounding_in_a_small_unit = [2806, 4233, 4811, 12809]
    all_force_taken_by_bounds = [2701, 2738, 11007, 12889]
    no_cost_at_all = [2723]
    cases = planted.mixed(0, 12890)
    picked = rays_with_rounding_in_a_small_unit + all_force_taken_by_bounds + no_cost_at_all
    cases = [cases[i] for i in picked]
    assert oracle.verdicts(cases, solve(cases)) == ["right"] * len(picked)


def test_float32():
    gently_unbounded = planted.mixed(1, 2745, orders=0)[-1]
    cases = [gently_unbounded, *planted.mixed(3, 999, orders=2)]
    found = oracle.tally(cases, solve(cases, np.float32), tol=1e-2)
    assert found["lied"] == 0 and found["right"] >= 950


def test_beales_cycling_example():
    G = [[0.25, -60, -0.04, 9], [0.5, -90, -0.02, 3], [0, 0, 1, 0]]
    solution = jaxqp.solve(np.zeros((4, 4)), [-0.75, 150, -0.02, 6], G=G, h=[0, 0, 1], lb=0)
    assert solution.success
    np.testing.assert_allclose(solution.x, [0.04, 0, 1, 0], atol=1e-14)
