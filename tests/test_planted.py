"""The default solver on thousands of hard problems with known answers."""

import json
from pathlib import Path

import jax
import numpy as np
import pytest
import scipy.linalg

import jaxqp

from . import oracle, planted

pytestmark = pytest.mark.filterwarnings("ignore::jaxqp.SolveWarning")


def solve(cases, dtype=np.float64):
    return jaxqp.solve(**planted.batch([case.problem for case in cases], dtype))


def misjudged(*reasons):
    """Stored problems, each with the factors by which a well-scaled one was turned into it."""
    stored = json.loads(Path(__file__).with_name("misjudged.json").read_text())
    return [as_planted(**case) for case in stored if case.pop("why") in reasons]


def as_planted(status, plain_x, **numbers):
    problem = {key: np.array(value, float) for key, value in numbers.items()}
    x, a, g, cost = (problem.pop(f"scale_of_{part}") for part in ("x", "A", "G", "cost"))
    scales = dict(Q=cost * np.outer(x, x), c=cost * x, A=np.outer(a, x), G=np.outer(g, x))
    scales |= dict(b=a, h=g, h_lower=g, lb=1 / x, ub=1 / x)
    plain = {key: problem[key] / scales[key] for key in problem}
    units = dict(x=x, y=a / cost, z=g / cost, z_box=1 / (x * cost))
    return planted.Planted(problem, status, np.array(plain_x, float), plain, units)


@pytest.mark.parametrize(("n", "p", "m", "count"), [(2, 0, 5, 2000), (12, 3, 14, 1000)])
def test_no_lie_and_hardly_a_refusal(n, p, m, count):
    cases = planted.mixed(n, count, n=n, p=p, m=m)
    found = oracle.tally(cases, solve(cases))
    assert found["lied"] == 0 and found["refused"] <= count / 1000


def test_problems_that_are_easily_misjudged():
    cases = misjudged(
        "rays with rounding in a small unit",
        "all force taken by bounds",
        "no cost at all",
        "huge multipliers on dependent rows",
    )
    assert oracle.verdicts(cases, solve(cases)) == ["right"] * 10


def test_multipliers_that_were_huge_errors_excuse_no_residual():
    cases = misjudged("multipliers that swell and are then taken for zero")
    assert oracle.verdicts(cases, solve(cases)) == ["right"] * 2


def test_a_variable_without_a_cost_hides_no_wrong_multiplier_and_fakes_no_proof():
    cases = planted.mixed(4, 5111, n=2, p=0, m=5)
    cases = [cases[at] for at in (218, 1763, 3533, 5110)]
    assert oracle.verdicts(cases, solve(cases)) == ["right"] * 4


def is_bounded_by_rounding(case):
    """Rounding raised Q's rank, but left it convex where the equalities hold.

    The stored numbers may then have a minimum.
    """
    Q, _, normals, lower, upper = oracle.stacked(jax.tree.map(np.float32, case.problem))
    roots = np.sqrt(np.where(np.diag(Q) > 0, np.diag(Q), 1))
    Q = Q / np.outer(roots, roots)
    along = scipy.linalg.null_space(normals[lower == upper] / roots, 1e-6)
    curves_more = np.sum(abs(np.linalg.eigvalsh(Q)) > 1e-13) > np.linalg.matrix_rank(
        case.plain["Q"]
    )
    is_convex = np.all(np.linalg.eigvalsh(along.T @ Q @ along) > -1e-10)
    return case.status == "UNBOUNDED" and is_convex and curves_more


def rests_on_rounding(case, solution, i):
    """The answer needs rows that are dependent but for rounding, as they stay in float32."""
    used = np.concatenate([solution.y[i], solution.z[i], solution.z_box[i]]) != 0
    normals = oracle.stacked(case.plain)[2][used]
    return np.linalg.matrix_rank(normals) < len(normals)


def test_float32():
    """About the origin: far from it, rounding the data would itself move the planted answer."""
    cases = [*misjudged("gently unbounded"), *planted.mixed(3, 999, orders=2, shift=1)]
    narrow = solve(cases, np.float32)
    found = oracle.verdicts(cases, narrow, tol=1e-3)
    # Where rounding took the planted ray away, the judge is float64 on the same numbers.
    stored = planted.batch([case.problem for case in cases], np.float32)
    stored = {key: np.asarray(value, float) for key, value in stored.items()}
    wide = jaxqp.solve(**stored)
    for i in np.flatnonzero([is_bounded_by_rounding(case) for case in cases]):
        if narrow.success[i]:
            answer = (getattr(narrow, field)[i] for field in oracle.FIELDS)
            assert oracle.kkt_error({key: v[i] for key, v in stored.items()}, *answer) <= 1e-3
            found[i] = "right"
        if wide.success[i] and not rests_on_rounding(cases[i], wide, i):
            assert narrow.status[i] == wide.status[i]
            np.testing.assert_allclose(narrow.objective[i], wide.objective[i], rtol=1e-3)
    assert found[0] == "right" and "lied" not in found and found.count("right") >= 950


def test_beales_cycling_example():
    G = [[0.25, -60, -0.04, 9], [0.5, -90, -0.02, 3], [0, 0, 1, 0]]
    solution = jaxqp.solve(np.zeros((4, 4)), [-0.75, 150, -0.02, 6], G=G, h=[0, 0, 1], lb=0)
    assert solution.success
    np.testing.assert_allclose(solution.x, [0.04, 0, 1, 0], atol=1e-14)
