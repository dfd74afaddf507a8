"""Jacobians and ranges, against cold solves inside and outside each range."""

import jax
import numpy as np
import pytest

import jaxqp

from . import planted, soft

pytestmark = pytest.mark.filterwarnings("ignore::jaxqp.SolveWarning")

COUNT = 60
VECTORS = ("c", "b", "h", "h_lower", "lb", "ub")


@pytest.fixture(scope="module")
def analysed():
    rng = np.random.default_rng(0)
    problems = [planted.regular(rng, 6, 2, 8, rng.integers(7))[0] for _ in range(COUNT)]
    problem = planted.batch(problems)
    problem["penalty"] = soft.penalties(rng, COUNT, 8) * rng.uniform(1, 2, (COUNT, 8)) + 0.1
    swap = (problem["penalty"] < np.inf) & (rng.random((COUNT, 8)) < 0.2)
    h, h_lower = problem["h"], problem["h_lower"]
    problem |= dict(h=np.where(swap, h_lower, h), h_lower=np.where(swap, h, h_lower))
    return problem, jaxqp.sensitivity(jaxqp.QP(**problem))


def solved_with(problem, name, i, values):
    vector = problem[name].copy()
    vector[:, i] = values
    return jaxqp.solve(**problem | {name: vector})


def working_set(problem, solution):
    """For each limit, whether it is slack, met or violated."""
    x = np.asarray(solution.x)
    values = np.einsum("bij,bj->bi", problem["G"], x)
    gaps = problem["h"] - values, values - problem["h_lower"], problem["ub"] - x, x - problem["lb"]
    gaps = np.hstack(gaps)
    return np.sign(gaps) * (np.abs(gaps) > 1e-9)


def keeps_working_set(problem, report, name, i, change):
    vector = problem[name].copy()
    vector[:, i] += change
    cold = jaxqp.solve(**(moved := problem | {name: vector}))
    same = (working_set(moved, cold) == working_set(problem, report.solution)).all(axis=1)
    return cold, same & np.asarray(cold.success)


@pytest.mark.parametrize("name", VECTORS)
def test_the_working_set_holds_just_inside_a_range_and_not_outside(analysed, name):
    problem, report = analysed
    assert report.success.all() and not report.degenerate.any()
    ranges, jacobian = np.asarray(getattr(report, f"{name}_range")), getattr(report, f"dx_d{name}")
    for i in range(ranges.shape[1]):
        for end, sign in ((0, -1), (1, 1)):
            allowance = ranges[:, i, end] - problem[name][:, i]
            finite = np.isfinite(allowance)
            assert (sign * allowance > 0).all()
            change = np.where(finite, 0.999 * allowance, sign * 100)
            inside, kept = keeps_working_set(problem, report, name, i, change)
            assert kept.all()
            predicted = report.solution.x + change[:, None] * jacobian[:, :, i]
            np.testing.assert_allclose(inside.x, predicted, rtol=1e-7, atol=1e-7)
            assert not keeps_working_set(problem, report, name, i, change * 1.002)[1][finite].any()


def test_degenerate_points_are_flagged_and_their_ranges_hold():
    rng = np.random.default_rng(1)
    cases = [planted.hard(rng, orders=0) for _ in range(COUNT)]
    problem = planted.batch([case.problem for case in cases])
    problem["penalty"] = np.full((COUNT, 8), np.inf)  # the same shapes, so the same programs
    report = jax.tree.map(np.asarray, jaxqp.sensitivity(jaxqp.QP(**problem)))
    at_an_end = np.zeros(COUNT, bool)
    for name in VECTORS:
        ranges, jacobian = getattr(report, f"{name}_range"), getattr(report, f"dx_d{name}")
        values = problem[name]
        assert ((ranges[..., 0] <= values) & (values <= ranges[..., 1])).all()
        at_an_end |= ((ranges == values[..., None]).any(axis=2) & np.isfinite(values)).any(axis=1)
        start = np.where(np.isfinite(values), values, 0)
        target = np.clip(start + rng.standard_normal(start.shape), ranges[..., 0], ranges[..., 1])
        for i in range(values.shape[1]):
            change = (target - start)[:, i]
            cold = solved_with(problem, name, i, target[:, i])
            x = report.solution.x + change[:, None] * jacobian[:, :, i]
            c = problem["c"] + (name == "c") * change[:, None] * np.eye(6)[i % 6]
            objective = np.einsum("bi,bij,bj->b", x, problem["Q"], x) / 2 + (c * x).sum(axis=1)
            np.testing.assert_allclose(objective, cold.objective, rtol=1e-7, atol=1e-7)
    np.testing.assert_array_equal(report.degenerate, at_an_end)
    assert report.degenerate.sum() > COUNT / 2


def production(h=(4.0, 12.0, 18.0)):
    """The textbook's LP: the most of 3 x1 + 5 x2, with x1, 2 x2 and 3 x1 + 2 x2 limited."""
    qp = jaxqp.QP(np.zeros((2, 2)), [-3, -5], G=[[1, 0], [0, 2], [3, 2]], h=h, lb=0)
    return jaxqp.sensitivity(qp)


def test_the_ranges_and_table_of_a_textbook_lp():
    report = production()
    np.testing.assert_allclose(report.c_range, [[-7.5, 0], [-np.inf, -2]], atol=1e-12)
    np.testing.assert_allclose(report.h_range, [[2, np.inf], [6, 18], [12, 24]])
    np.testing.assert_allclose(report.ub_range, [[2, np.inf], [6, np.inf]])
    assert report.dx_db.shape == (2, 0) and report.b_range.shape == (0, 2)
    assert not report.degenerate
    rows = [line.split() for line in str(report).splitlines()]
    assert ["SOLVED,", "objective", "-36"] in rows
    assert ["x[1]", "6", "-5", "-inf", "-2"] in rows
    assert ["h[0]", "4", "2", "2", "0", "2", "inf"] in rows
    assert ["h[1]", "12", "12", "0", "-1.5", "6", "18", "binding"] in rows


def test_soft_rows_in_the_table_in_float32():
    with jax.enable_x64(False):
        qp = jaxqp.QP(1.0, [-3, -1], G=[[1, 1], [0, 1]], h=[3, 0.5], penalty=[0.25, 2])
        report = jaxqp.sensitivity(qp)
    assert report.h_range.dtype == np.float32 and not report.degenerate
    rows = [line.split() for line in str(report).splitlines()]
    assert ["h[0]", "3", "3.25", "-0.25", "-0.25", "-inf", "3.25", "violated"] in rows
    assert ["h[1]", "0.5", "0.5", "0", "-0.25", "0.25", "0.75", "binding"] in rows


def test_a_report_is_differentiable_in_the_cost():
    def total(c):
        report = jaxqp.sensitivity(jaxqp.QP(1.0, c, G=[1, 1], h=3))
        return report.solution.objective + report.dx_dc.sum() + report.dx_dh.sum()

    assert jax.eval_shape(jax.grad(total), np.ones(2)).shape == (2,)


def test_a_degenerate_vertex_shows_in_the_table():
    report = production(h=(2.0, 12.0, 18.0))
    assert report.degenerate and "degenerate" in str(report)
    assert str(report).count("one-sided\n") >= 3


def test_a_failure_has_no_ranges():
    with pytest.warns(jaxqp.SolveWarning, match="INFEASIBLE"):
        report = production(h=(-1.0, 12.0, 18.0))
    assert np.isnan(report.h_range).all() and not report.dx_dh.any() and not report.degenerate
    assert str(report).startswith("INFEASIBLE")


def test_a_batch_prints_its_first_members(analysed):
    text = str(analysed[1])
    assert "Problem 2: SOLVED" in text and text.endswith(f"and {COUNT - 3} more problems")
