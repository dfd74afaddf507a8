"""Recording a run, and drawing it."""

import sys

import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxqp

from . import plane

SOLVER = jaxqp.PrimalActiveSet()
START = plane.guess([2, 0], [0, 0, -1], [0, -1])


@pytest.fixture(scope="module")
def example():
    return jaxqp.trace(jaxqp.QP(**plane.EXAMPLE_16_4), SOLVER, START)


def test_entries_after_the_run_repeat_its_end(example):
    assert example.length == 6 and not example.truncated
    assert np.all(example.x[5:] == example.x[5])
    assert np.all(example.active[5:] == example.solution.active)
    assert np.isnan(example.details["violation"][6:]).all()


def test_a_batch_under_jit_says_which_runs_did_not_fit(example):
    def short(c):
        return jaxqp.trace(jaxqp.QP(**plane.EXAMPLE_16_4 | dict(c=c)), SOLVER, START, capacity=4)

    trace = jax.jit(jax.vmap(short))(np.array([[-2.0, -5], [-5, 9]]))
    assert_array_equal(trace.truncated, [True, False])
    assert_array_equal(trace.length, [4, 1])
    assert_allclose(trace.x[0], example.x[:4], atol=1e-14)
    assert_allclose(trace.solution.x, [[1.4, 1.7], [2, 0]], atol=1e-14)
    with pytest.raises(ValueError, match="one problem in two variables"):
        trace.plot()


def test_soft_rows_hide_their_slacks_and_a_full_trace_warns():
    qp = jaxqp.QP(np.eye(2), [-3, -3], G=[[1, 0], [0, 1]], h=1, penalty=[0.5, np.inf])
    with pytest.warns(jaxqp.SolveWarning, match="Raise `capacity`"):
        trace = jaxqp.trace(qp, SOLVER, capacity=2)
    assert trace.x.shape == trace.active_box.shape == (2, 2)
    assert_allclose(trace.solution.x, [2.5, 1])
    assert sum(line.get_linestyle() == "--" for line in trace.plot().lines) == 1
    plt.close()


def test_the_plot_shows_the_path_and_the_region(example):
    ax = example.plot()
    (path,) = (line for line in ax.lines if line.get_label() == "iterates")
    assert_allclose(path.get_xydata(), example.x[:6])
    corners = {tuple(corner) for corner in ax.patches[0].get_xy().round(9)}
    assert corners == {(0, 0), (2, 0), (4, 1), (2, 2), (0, 1)}
    plt.close()


def test_plotting_without_matplotlib_names_the_extra(example, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match="`plot` extra"):
        example.plot()


def test_bad_arguments_are_named():
    with pytest.raises(ValueError, match="qp must be"):
        jaxqp.trace(plane.EXAMPLE_16_4, SOLVER)
    with pytest.raises(ValueError, match="capacity must be"):
        jaxqp.trace(jaxqp.QP(**plane.EXAMPLE_16_4), SOLVER, capacity=0)
