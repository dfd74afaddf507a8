"""Results print, give up their members, name their statuses and pass through `jax.export`."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import export
from numpy.testing import assert_array_equal

import jaxqp
from jaxqp import Status

from .methods import METHODS


def solution_with(status):
    """Every entry of a leaf differs, and n = 2 could be mistaken for a batch axis."""
    status = np.array(status, np.int32)

    def leaf(*core):
        shape = status.shape + core
        return jax.device_put(0.5 + np.arange(np.prod(shape, dtype=int)).reshape(shape))

    residuals = jaxqp.Residuals(leaf(), leaf(), leaf())
    proof = jaxqp.Certificate(leaf(2), leaf(0), leaf(2), leaf(2))
    values, sets = (leaf(2), leaf(), leaf(0), leaf(2), leaf(2)), (leaf(2), leaf(2), leaf())
    return jaxqp.Solution(*values, jax.device_put(status), *sets, residuals, proof)


ONE, ROW, GRID = (solution_with(s) for s in (0, [0, 1, 0, 4], [[0, 1, 2], [0, 5, 0]]))
BATCH = jaxqp.QP(np.eye(2), np.arange(6.0).reshape(3, 2), G=[1, 2], h=3)
DOORS = {
    "LCPSolution": lambda qp: jaxqp.solve_lcp(qp.Q, qp.c),
    "PiecewiseSolution": lambda qp: jaxqp.solve_piecewise(qp.c, G=qp.G, h=qp.h),
    "Trace": jaxqp.trace,
    "Path": lambda qp: jaxqp.solve_path(qp, dc=1.0),
    "SolvedQP": jaxqp.SolvedQP,
    "Sensitivity": jaxqp.sensitivity,
}


@pytest.fixture(scope="module", params=DOORS)
def result(request):
    """The true structure of each result, filled with zeros, so that nothing is compiled."""
    shapes = jax.eval_shape(DOORS[request.param], BATCH)
    assert type(shapes) is getattr(jaxqp, request.param) and "float64" in repr(shapes)
    return jax.tree.map(lambda leaf: jax.device_put(np.zeros(leaf.shape, leaf.dtype)), shapes)


def test_one_solution_prints_its_status_and_values():
    assert str(ONE) == repr(ONE) == "Solution: SOLVED\n  x          [0.5 1.5]\n  objective  0.5"


def test_a_batch_prints_its_counts_and_first_failures():
    text = str(solution_with([0] * 980 + [1] * 19 + [4]))
    assert "1000 problems, 980 SOLVED, 19 INFEASIBLE, 1 INVALID_INPUT" in text
    assert "INFEASIBLE at index 980, 981," in text and "and 11 more" in text
    assert len(text.splitlines()) < 15
    assert "MAX_STEPS at index (1, 1)" in str(GRID) and "0 problems" in str(ROW[:0])


@pytest.mark.parametrize(
    "change", [lambda _: None, lambda _: 0, np.shape, lambda leaf: np.asarray(leaf) + 100]
)
def test_other_leaves_print_as_a_tree(change):
    assert repr(jax.tree.map(change, ROW)).startswith("Solution(")


def test_printing_and_names_while_tracing():
    def look(solution):
        assert "x=f64[4,2]" in repr(solution)
        with pytest.raises(TypeError, match="Under jit"):
            _ = solution.status_name

    jax.eval_shape(look, ROW)


@pytest.mark.parametrize(
    "index",
    [
        1,
        -1,
        np.int64(0),
        (1, -2),
        slice(None, None, -1),
        (..., 2),
        (slice(None), [2, 0]),
        (jnp.array([0, 1]), jnp.array([2, 1])),
        np.array([[True, False, True], [False, True, False]]),
        [],
        None,
    ],
    ids=str,
)
def test_an_index_acts_on_the_batch_axes_as_in_numpy(index):
    places = np.arange(6).reshape(2, 3)[index]
    expected = jax.tree.map(lambda v: np.asarray(v).reshape(6, *v.shape[2:])[places], GRID)
    jax.tree.map(lambda a, b: assert_array_equal(a, b, strict=True), GRID[index], expected)


@pytest.mark.parametrize("index", [4, -5, (0, 0), [0, 4], jnp.array(4), [True, False], 0.5, "x"])
def test_a_bad_index_raises(index):
    with pytest.raises(IndexError, match=r"batch has shape \(4,\)"):
        ROW[index]


def test_a_traced_index():
    assert_array_equal(jax.jit(lambda i: ROW[i].x)(2), ROW.x[2])


def test_iteration_and_truth():
    assert [member.status_name for member in ROW] == ROW.status_name.tolist()
    assert ROW.status_name.tolist() == ["SOLVED", "INFEASIBLE", "SOLVED", "INVALID_INPUT"]
    assert ONE and ROW and ROW[:0] and ROW[1]
    for use in (iter, len, lambda solution: solution[0]):
        with pytest.raises(TypeError, match="one problem"):
            use(ONE)


def test_status_takes_an_array():
    assert Status(ROW[1].status) is Status.INFEASIBLE and Status(2) is Status.UNBOUNDED
    with pytest.raises(ValueError, match="status_name"):
        Status(ROW.status)


def through_export(tree):
    exported = export.export(jax.jit(lambda tree: tree))(tree)
    return export.deserialize(exported.serialize()).call(tree)


def test_every_result_prints_indexes_and_exports(result):
    assert "SOLVED" in str(result) and result.status_name.tolist() == ["SOLVED"] * 3
    assert eqx.tree_equal(through_export(result), result)
    if not isinstance(result, jaxqp.SolvedQP):
        assert [member.status_name for member in result] == ["SOLVED"] * 3
        assert "SOLVED" in str(result[-1])


def test_a_member_keeps_the_arrays_that_its_batch_shares():
    zeros = np.zeros(3, np.int32)
    run = jaxqp.Trace(zeros, zeros, zeros, zeros, {}, zeros, solution_with(zeros), BATCH)
    assert eqx.tree_equal(run[1].qp, dataclasses.replace(BATCH, c=[2, 3]))


def test_problems_guesses_methods_and_layers_export():
    methods = [method(max_steps=9, tol=1e-5) for method in METHODS]
    layer = jaxqp.nn.Projection(lb=0, ub=[1, 2], learn="ub", solver=jaxqp.Wolfe())
    trees = BATCH, ROW, jaxqp.WarmStart(x=jnp.ones(2)), methods, layer
    assert eqx.tree_equal(through_export(trees), trees)
