"""The drop-in modules return what the real packages do, for the same calls.

Every problem has 4 variables and 3 rows, and most have one equality, so that few programs compile.
"""

import functools
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import linprog

import jaxqp
from jaxqp.compat import _least_violation, jaxopt, qpax

ROOT, A, G = np.split(np.random.default_rng(0).standard_normal((8, 4)), [4, 5])
Q, X = ROOT @ ROOT.T + np.eye(4), np.array([1, -1, 0.3, -0.2])
C = -(Q @ X + [-0.7] @ A + [0.9, 0.6, 0] @ G)
B, H = A @ X, G @ X + [0, 0, 1]
PROBLEM = dict(params_obj=(Q, C), params_eq=(A, B), params_ineq=(G, H))
LIMITS = np.add(H, [-np.inf, 1, -1]), np.add(H, [-1, 2, np.inf])
BOX = dict(params_obj=(Q, C), params_eq=G, params_ineq=LIMITS)

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning")
real = pytest.importorskip


def assert_same(ours, theirs, atol=1e-5):
    """The same fields, keys, shapes and values."""
    ours, theirs = jax.tree.leaves_with_path(ours), jax.tree.leaves_with_path(theirs)
    assert [(path, np.shape(v)) for path, v in ours] == [(path, np.shape(v)) for path, v in theirs]
    for (_, mine), (_, other) in zip(ours, theirs, strict=True):
        np.testing.assert_allclose(mine, other, atol=atol)


@pytest.mark.parametrize("h", [H, H + np.array([0, np.inf, 0])])
def test_solve_qp_whatever_the_iteration_limit(h):
    problem = dict(Q=Q, q=C, A=A, b=B, G=G, h=h, return_bad_step=True)
    *ours, iters, bad = qpax.solve_qp(**problem, max_iter=1, solver_tol=1.0)
    *theirs, _, their_bad = real("qpax").solve_qp(**problem, solver_tol=1e-7)
    assert_same([*ours, bad], [*theirs, their_bad])
    assert ours[-1].dtype == iters.dtype == int


def test_solve_qp_elastic():
    problem = dict(Q=Q, q=C, G=G, h=H - np.array([2, 0, 0]), penalty=0.8)
    ours = qpax.solve_qp_elastic(**problem)
    assert ours[1].max() > 0.1 and ours[3].max() > 0.1
    assert_same(ours[:-1], real("qpax").solve_qp_elastic(**problem, solver_tol=1e-8)[:-1])


@pytest.mark.parametrize(
    ("name", "arrays", "options"),
    [
        ("solve_qp_primal", (Q, C, A, B, G, H), {}),
        ("solve_qp_elastic_primal", (Q, C, G, H - 1), {"penalty": 0.8, "target_kappa": 0.05}),
    ],
)
def test_gradients_are_smoothed_as_in_qpax(name, arrays, options):
    """qpax's default backend counts the multiplier twice in the gradient for G; its other not."""

    def gradient(module):
        solve = functools.partial(getattr(module, name), backend="i", solver_tol=1e-9, **options)
        return jax.jit(jax.grad(lambda arrays: solve(*arrays) @ jnp.arange(4.0)))(arrays)

    assert_same(gradient(qpax), gradient(real("qpax")))


def test_osqp_whatever_the_iteration_limit():
    theirs = real("jaxopt").OSQP(tol=1e-8)
    expected, their_state = theirs.run(**PROBLEM)
    params, state = jaxopt.OSQP(maxiter=1, tol=1.0).run(**PROBLEM)
    assert_same(params, expected)
    assert state._fields == their_state._fields and state.status == 1 and state.error < 1e-12
    assert_same(jaxopt.OSQP().init_params(X, **PROBLEM), theirs.init_params(X, **PROBLEM))
    wrong = jax.tree.map(lambda leaf: leaf - 0.7, expected)
    assert_same(*(s.l2_optimality_error(wrong, **PROBLEM) for s in (jaxopt.OSQP(), theirs)))


def test_osqp_with_pytrees_and_matvecs():
    def join(x):
        return jnp.append(x["matrix"].ravel(), x["scalar"])

    def split(vector):
        return {"matrix": vector[:3].reshape(3, 1), "scalar": vector[3]}

    settings = dict(
        matvec_Q=lambda root, x: split(root @ (root.T @ join(x)) + join(x)),
        matvec_A=lambda _, x: A @ join(x),
        matvec_G=lambda G, x: (G[:1] @ join(x), G[1:] @ join(x)),
    )
    problem = dict(
        params_obj=(ROOT, split(C)), params_eq=(None, B), params_ineq=(G, (H[:1], H[1:]))
    )
    planted = split(X), np.array([-0.7]), (np.array([0.9]), np.array([0.6, 0]))
    assert_same(tuple(jaxopt.OSQP(**settings).run(**problem).params), planted)


def test_box_osqp_and_its_helpers():
    ours, theirs = jaxopt.BoxOSQP(), real("jaxopt").BoxOSQP(tol=1e-8)
    start = ours.init_params(X, **BOX)
    assert_same(start, theirs.init_params(X, **BOX))
    (params, state), (expected, their_state) = ours.run(start, **BOX), theirs.run(**BOX)
    assert params.dual_eq.min() < -0.1 and params.dual_eq.max() > 0.1
    assert_same((params, state[1:5]), (expected, their_state[1:5]))
    assert state._fields == their_state._fields
    assert ours.run(params, **BOX).state.iter_num < state.iter_num
    first = ours.init_state(start, **BOX)
    assert_same(first[:6], theirs.init_state(start, **BOX)[:6])
    assert_same(ours.update(start, first, **BOX).params, expected)
    wrong = jax.tree.map(lambda leaf: leaf - 0.7, expected)
    assert_same(ours.l2_optimality_error(wrong, **BOX), theirs.l2_optimality_error(wrong, **BOX))


def test_box_osqp_with_fun_and_a_matrix_for_each_leaf():
    def fun(x, params):
        x = jnp.concatenate(x)
        return jnp.sum((params @ x - 1) ** 2) + x @ x

    limits = [-np.ones(2), np.ones(1)], [-0.5 * np.ones(2), 2 * np.ones(1)]
    problem = dict(params_obj=ROOT, params_eq=[G[:2, :3], G[2:, 3:]], params_ineq=limits)
    results = []
    for solver in (jaxopt.BoxOSQP(fun=fun), real("jaxopt").BoxOSQP(fun=fun, tol=1e-8)):
        start = solver.init_params([jnp.zeros(3), jnp.zeros(1)], **problem)
        results.append(solver.run(start, **problem).params)
    assert_same(*results)


def test_two_axes_of_c_are_a_matrix_where_jaxopt_reads_them_so_and_otherwise_a_batch():
    Q, c, A = np.diag([1.0, 2]), np.array([[1.0, -2], [3, 4]]), np.tri(2)
    start = jaxopt.BoxOSQP().init_params(c, (Q, c), A, (-9.0, 9.0))
    assert_same(start.primal[1], np.cumsum(c, axis=0))
    box = -9 * np.ones(2), 9 * np.ones(2)
    start = jaxopt.BoxOSQP().init_params(c, (Q, c), A, box)
    assert_same(start.primal[1], np.cumsum(c, axis=1))


def test_failures_have_each_library_s_code():
    opposed = np.vstack([G[0], -G[0], G[2]]), -np.ones(3)
    infeasible = PROBLEM | dict(params_ineq=opposed)
    unbounded = PROBLEM | dict(params_obj=(0 * Q, G[0]))
    codes = real("jaxopt").BoxOSQP
    with pytest.warns(jaxqp.SolveWarning):
        assert qpax.solve_qp(Q, C, A, B, *opposed)[4] == 0
        assert jaxopt.OSQP().run(**infeasible).state.status == codes.PRIMAL_INFEASIBLE
        assert jaxopt.OSQP().run(**unbounded).state.status == codes.DUAL_INFEASIBLE
        with pytest.raises(ValueError, match="Primal infeasible"):
            jaxopt.OSQP(jit=False).run(**infeasible)


def least_total_violation(G, h):
    """By HiGHS, with a variable for the violation of each row, and two rows for the equality."""
    rows, limits = np.vstack([A, -A, G]), np.r_[B, -B, h]
    bounds = [(None, None)] * 4 + [(0, None)] * 5
    return linprog([0] * 4 + [1] * 5, np.c_[rows, -np.eye(5)], limits, bounds=bounds).fun


@pytest.mark.filterwarnings("ignore::jaxqp.SolveWarning")
def test_rows_in_conflict_give_the_best_point_of_least_violation():
    """The second row is the cheaper one to violate, so the answer is that of the first alone."""
    rows, h = np.vstack([G[0], -0.01 * G[0], G[2]]), -np.ones(3)
    x, *_, converged, _ = qpax.solve_qp(Q, C, A, B, rows, h)
    violation = np.abs(A @ x - B).sum() + np.maximum(rows @ x - h, 0).sum()
    assert converged == 0 and violation == pytest.approx(least_total_violation(rows, h))
    expected = real("quadprog").solve_qp(Q, -C, -np.r_[A, G[::2]].T, -np.r_[B, h[::2]], meq=2)[0]
    assert_same(x, expected, atol=1e-9)
    assert_same(qpax.solve_qp_primal(Q, C, A, B, rows, h), expected, atol=1e-9)
    params, state = jaxopt.OSQP().run(**PROBLEM | dict(params_ineq=(rows, h)))
    assert_same((params.primal, state.status, state.error >= 1.01), (expected, 3, True), atol=1e-9)


def test_least_violation_under_jit_and_vmap_has_no_derivative_and_is_free_when_unused(monkeypatch):
    solve, turns = jaxqp.QP.solve, []

    def counted(qp, **options):
        if qp.penalty is not None:
            jax.debug.callback(lambda: turns.append(1))
        return solve(qp, **options)

    def total(c, G, h):
        x, *_, converged, _ = qpax.solve_qp(Q, c, A, B, G, h)
        return x.sum(), (x, converged)

    monkeypatch.setattr(jaxqp.QP, "solve", counted)
    _least_violation._search.__wrapped__.clear_cache()
    program = jax.jit(jax.vmap(jax.grad(total, (0, 1, 2), has_aux=True), (None, 0, 0)))
    before = jax.block_until_ready(program(C, np.stack([G] * 3), np.stack([H] * 3)))
    assert not turns

    rows = np.stack([G, [G[0], G[1], -3 * G[0] - G[1] / 2], [3 * A[0], G[1], G[2]]])
    limits = np.stack([H, -np.ones(3), [3 * B[0] - 1, 0, 0]])
    gradients, (x, converged) = after = jax.block_until_ready(program(C, rows, limits))
    assert turns and converged.tolist() == [1, 0, 0]
    assert_same(*(jax.tree.map(lambda leaf: leaf[0], each) for each in (before, after)), atol=0)
    for k in (1, 2):
        violation = np.abs(A @ x[k] - B).sum() + np.maximum(rows[k] @ x[k] - limits[k], 0).sum()
        assert violation == pytest.approx(least_total_violation(rows[k], limits[k]))
        assert not any(gradient[k].any() for gradient in gradients)


def test_relax_qp_and_its_derivative_beside_a_failure():
    def theirs(c, h):
        start = real("qpax").solve_qp(Q, c, A, B, G, h)[:4]
        return real("qpax").relax_qp(Q, c, A, B, G, h, *start, solver_tol=1e-11, target_kappa=0.1)

    exact = qpax.QPState(*qpax.solve_qp(*qpax.QPData(Q, C, A, B, G, H))[:4])

    def loss(c, h):
        results = qpax.relax_qp(Q, c, A, B, G, h, *exact, target_kappa=0.1)
        return results[0][:, 0].sum(), results

    gradient, ours = jax.jit(jax.grad(loss, has_aux=True))(C, np.stack([H, H * np.nan]))
    theirs = jax.jit(theirs)
    assert_same(tuple(leaf[0] for leaf in ours[:5]), theirs(C, H)[:5], atol=1e-9)
    assert_same(tuple(leaf[1] for leaf in ours[:5]), (*exact, 0))
    slopes = [(theirs(C + d, H)[0] - theirs(C - d, H)[0])[0] / 2e-4 for d in 1e-4 * np.eye(4)]
    assert_same(gradient, np.array(slopes))


def test_relax_qp_finds_no_point_between_opposed_rows():
    rows = np.float32(np.random.default_rng(0).standard_normal((200, 6, 4)))
    rows, h = np.concatenate([rows, -rows], axis=1), np.float32([[-1], [1]] * 100) * np.ones(12)
    arrays = Q, C, A, 0 * B, rows, h, X, np.ones(12), np.ones(12), B
    x, *_, converged, _ = qpax.relax_qp(*map(np.float32, arrays))
    assert converged.tolist() == [0, 1] * 100 and np.isfinite(x).all()


@pytest.mark.parametrize(
    ("name", "arguments"),
    [
        ("EqualityConstrainedQP", (None, (Q, C), (A, B))),
        ("BoxCDQP", (np.zeros(4), (Q, C), (-np.ones(4) / 2, np.ones(4) / 2))),
        ("CvxpyQP", (None, *PROBLEM.values())),
    ],
)
def test_jaxopt_s_other_solvers(name, arguments):
    settings = {"solver": "CLARABEL"} if name == "CvxpyQP" else {"tol": 1e-9}
    ours, theirs = (getattr(module, name)(**settings) for module in (jaxopt, real("jaxopt")))
    (params, state), (expected, their_state) = ours.run(*arguments), theirs.run(*arguments)
    assert_same(params, expected)
    assert getattr(state, "_fields", None) == getattr(their_state, "_fields", None)
    wrong = jax.tree.map(lambda leaf: leaf - 0.7, expected)
    assert_same(*(solver.l2_optimality_error(wrong, *arguments[1:]) for solver in (ours, theirs)))


def test_every_form_of_import_gives_the_same_classes():
    program = """
import sys, jaxqp.compat.jaxopt.base
from jaxqp.compat.jaxopt.base import KKTSolution, OptStep
sys.modules["jaxopt"] = jaxqp.compat.jaxopt
import jaxopt, jaxopt.base
from jaxopt import OSQP, base
assert base.KKTSolution is KKTSolution is jaxopt.KKTSolution and jaxopt.base.OptStep is OptStep
assert isinstance("auto", jaxopt.base.AutoOrBoolean) and OSQP is jaxqp.compat.jaxopt.OSQP
"""
    subprocess.run([sys.executable, "-c", program], cwd=Path(__file__).parents[1], check=True)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: qpax.relax_qp(Q, C, A, B, G, H, X, H, H, B, target_kappa=0), "positive"),
        (lambda: qpax.relax_qp(Q, C, A, B, G, H, X, H, B, H), "z has shape"),
        (lambda: qpax.solve_qp(Q, C, A, B, G, H, backend="x"), "backend"),
        (lambda: jaxopt.OSQP(fun=max, matvec_Q=max), "only one"),
        (lambda: jaxopt.OSQP(fun=max).run(**PROBLEM), "init_params"),
        (lambda: jaxopt.OSQP().run(**PROBLEM | dict(params_eq=A)), r"pair \(A, b\)"),
        (lambda: jaxopt.OSQP().run(None, ({"x": Q}, {"y": C})), "a matrix for each leaf"),
        (lambda: jaxopt.OSQP(matvec_A=jnp.dot).run(None, (Q, C), (A, H)), "b has shapes"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
