"""Every status, and how a failure reaches the user."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxqp
from jaxqp import Status

from . import oracle

inf = np.inf
GOOD = dict(Q=np.eye(2), c=[1, -1], G=[[1, 1], [-1, -1]], h=[1, 1], lb=[-inf] * 2, ub=[inf] * 2)
CASES = {
    "opposite rows": (dict(h=[1, -2]), Status.INFEASIBLE),
    "a violated zero row": (dict(G=[[0, 0], [1, 0]], h=[-1, 0]), Status.INFEASIBLE),
    "a tiny contradiction": (dict(c=[1e-9, 0], h=[1e-9, -2e-9]), Status.INFEASIBLE),
    "crossed bounds": (dict(lb=[1, 0], ub=[0, 0]), Status.INFEASIBLE),
    "a flat descent": (dict(Q=np.ones((2, 2))), Status.UNBOUNDED),
    "a slight flat descent": (dict(Q=np.zeros((2, 2)), c=[1e-12, 0]), Status.UNBOUNDED),
    "a saddle": (dict(Q=[[1, 2], [2, 1]]), Status.NONCONVEX),
    "a small saddle": (dict(Q=[[1e-9, 0], [0, -1e-12]]), Status.NONCONVEX),
    "a saddle by rounding": (dict(Q=[[1, 1], [1, 1 - 1e-15]], c=[1, 1]), Status.SOLVED),
    "NaN in a limit": (dict(h=[np.nan, 1]), Status.INVALID_INPUT),
    "NaN in an idle row": (dict(G=[[np.nan, 1], [1, 1]], h=[inf, 1]), Status.INVALID_INPUT),
    "infinity in c": (dict(c=[inf, 0]), Status.INVALID_INPUT),
    "an upper limit of -inf": (dict(ub=[-inf, 0]), Status.INVALID_INPUT),
}


def problem(**changes):
    return {key: np.array(value, float) for key, value in (GOOD | changes).items()}


@pytest.mark.filterwarnings("ignore::jaxqp.SolveWarning")
@pytest.mark.parametrize("name", CASES)
def test_each_fault_is_named_for_what_it_is(name):
    changes, status = CASES[name]
    solution = jaxqp.solve(**problem(**changes))
    proof = solution.certificate
    assert solution.status == status
    assert np.isfinite(solution.x).all()
    if status == Status.INFEASIBLE and name != "crossed bounds":
        assert oracle.proves_infeasible(problem(**changes), proof.y, proof.z, proof.z_box)
    if status == Status.UNBOUNDED:
        unit_cost = problem(**changes)["c"] / np.abs(problem(**changes)["c"]).max()
        assert oracle.proves_unbounded(problem(**changes | dict(c=unit_cost)), proof.x)


@pytest.mark.parametrize("scale", [1e-12, 1e-6, 1e6])
def test_accuracy_does_not_depend_on_scale(scale):
    plain = problem(c=[-3, -2])
    scaled = {key: value * scale for key, value in plain.items()}
    assert_allclose(jaxqp.solve(**scaled, throw=True).x, [1, 0], atol=1e-14)


def test_one_warning_lists_the_failures_and_neighbours_do_not_change():
    limits = np.array([[1.0, 1], [1, -2], [np.nan, 1], [1, -3], [0, 1]])
    with pytest.warns(jaxqp.SolveWarning) as caught:
        mixed = jaxqp.solve(**problem(c=[-3, -2], h=limits))
    (warning,) = caught
    assert warning.filename == __file__
    for part in ("3 of 5", "INFEASIBLE at index 1, 3", "INVALID_INPUT at index 2", "`penalty`"):
        assert part in str(warning.message)
    clean = jaxqp.solve(**problem(c=[-3, -2], h=limits[[0, 0, 0, 0, 4]]))
    assert_array_equal(mixed.x[::4], clean.x[::4])


def test_throw_raises_eagerly_and_under_jit():
    with pytest.raises(jaxqp.SolveError, match="INFEASIBLE"):
        jaxqp.solve(**problem(h=[1, -2]), throw=True)
    solve = jax.jit(lambda given: jaxqp.solve(**given, throw=True).x)
    assert_allclose(solve(problem()), [-1, 1])
    with pytest.raises((RuntimeError, ValueError), match="INFEASIBLE"):  # JAX picks the type
        solve(problem(h=[1, -2])).block_until_ready()


def test_running_out_of_steps():
    solver = jaxqp.DualActiveSet(max_steps=2)
    with pytest.warns(jaxqp.SolveWarning, match="MAX_STEPS.*max_steps"):
        solution = jaxqp.solve(np.eye(4), np.ones(4), lb=0, solver=solver)
    assert solution.status == Status.MAX_STEPS and solution.steps == 2


@pytest.mark.usefixtures("on_cpu")
def test_an_unreachable_tolerance_is_inaccurate_and_the_cut_to_float32_is_explained():
    rng = np.random.default_rng(0)
    root, solver = rng.standard_normal((6, 6)), jaxqp.DualActiveSet(tol=1e-15)
    with jax.enable_x64(False), pytest.warns(jaxqp.SolveWarning, match="(?s)INACCURATE.*x64"):
        solution = jaxqp.solve(root @ root.T, rng.standard_normal(6), solver=solver)
    assert solution.x.dtype == np.float32
