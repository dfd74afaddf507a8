"""Input as people write it gives the same `QP` as the clean form, or an error that names it."""

import warnings

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import jaxqp

CLEAN = dict(
    Q=np.array([[2.0, 1.0], [1.0, 2.0]]),
    c=np.array([-4.0, 1.0]),
    G=np.array([[1.0, 2.0]]),
    h=np.array([1.0]),
    lb=np.array([0.0, 0.0]),
)


@pytest.mark.parametrize(
    "written",
    [
        {key: value.tolist() for key, value in CLEAN.items()},
        {key: value.astype(int) for key, value in CLEAN.items()},
        dict(Q=scipy.sparse.csc_matrix(CLEAN["Q"]), G=scipy.sparse.csr_array(CLEAN["G"])),
        dict(Q=CLEAN["Q"].astype(np.float32), c=jnp.asarray(CLEAN["c"], jnp.float16)),
        dict(G=[1, 2], h=1, lb=0),
        dict(c=[jnp.float64(-4), 1], h=np.float32(1)),
        dict(A=None, b=None, ub=None),
    ],
    ids=["lists", "integers", "sparse", "precisions", "short", "mixed", "none"],
)
def test_other_spellings_give_the_same_problem(written):
    assert eqx.tree_equal(jaxqp.QP(**CLEAN | written), jaxqp.QP(**CLEAN))


def test_empty_blocks_huge_limits_and_an_asymmetric_cost_change_nothing():
    written = dict(Q=[[2, 3], [-1, 2]], A=np.zeros((0, 2)), b=[], h_lower=-1e20, ub=[np.inf, 1e30])
    solution = jaxqp.solve(**CLEAN | written)
    np.testing.assert_allclose(solution.x, [1, 0], atol=1e-14)
    np.testing.assert_allclose(solution.z, [2])
    assert solution.y.shape == (0,)


def test_scalars_follow_the_dtype_of_the_arrays():
    qp = jaxqp.QP(np.eye(2, dtype=np.float32), [1, 2], lb=0.0, ub=np.float64(1e300))
    assert qp.c.dtype == qp.lb.dtype == qp.ub.dtype == np.float32


@pytest.mark.parametrize(
    ("written", "message"),
    [
        (dict(Q=np.ones((2, 3))), r"Q has shape \(2, 3\): expected \(\.\.\., n, n\)"),
        (dict(Q=None), "Q is required"),
        (dict(c=np.ones(3)), r"c has shape \(3,\).*expected \(2,\)"),
        (dict(c=np.ones((2, 1))), "c has shape.*Flatten the column"),
        (dict(G=np.ones((1, 3))), r"G has shape \(1, 3\).*expected \(1, 2\)"),
        (dict(h=np.ones(2)), r"h has shape \(2,\).*G has 1 rows"),
        (dict(lb=np.ones(3)), "lb has shape"),
        (dict(A=np.ones((1, 2))), "A was given without b"),
        (dict(b=[1.0]), "b was given without A"),
        (dict(h=None), "G was given without h or h_lower"),
        (dict(c=np.ones((3, 2)), h=np.ones((4, 1))), r"c has \(3,\), h has \(4,\)"),
        (dict(c=[1j, 0]), "c must hold real numbers"),
        (dict(G=[[1, 2], [3]]), "G must be a rectangular array"),
        (dict(solver="dual"), "solver must be a method"),
        (dict(warm_start=np.zeros(2)), "warm_start must be a Solution or a WarmStart"),
        (dict(warm_start=jaxqp.WarmStart(active=[0, 1])), "warm_start.active has shape"),
    ],
)
def test_mistakes_are_named(written, message):
    with pytest.raises(ValueError, match=message):
        jaxqp.solve(**CLEAN | written)


@pytest.mark.parametrize("setting", [dict(max_steps=-1), dict(tol=0), dict(batching="fast")])
def test_bad_settings_are_named(setting):
    with pytest.raises(ValueError, match=next(iter(setting))):
        jaxqp.DualActiveSet(**setting)


def test_a_huge_sparse_problem_is_refused_before_it_is_made_dense():
    with pytest.raises(ValueError, match=r"Q has shape \(1000000, 1000000\), which is too large"):
        jaxqp.solve(scipy.sparse.eye(10**6), np.zeros(10**6))


def test_a_triangular_cost_gets_a_warning():
    with pytest.warns(jaxqp.SolveWarning, match="Q is triangular"):
        jaxqp.solve(**CLEAN | dict(Q=np.triu(CLEAN["Q"])))
    with warnings.catch_warnings(action="error"):
        jaxqp.solve(**CLEAN | dict(Q=np.eye(2)))
