"""The drop-in modules return what the real packages do, for the same calls.

Every problem has 4 variables and 3 rows, and most have one equality, so that few programs compile.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxqp
from jaxqp.compat import jaxopt, qpax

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


@pytest.mark.parametrize(
    ("call", "message"),
    [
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
