"""CvxpyLayer gives CVXPY's answers, and their finite differences.

A new shape compiles for seconds, so the QP of each model is padded to one shape for the solver.
"""

import dataclasses
import functools
import subprocess
import sys
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import sparse

import jaxqp
from jaxqp.nn import CvxpyLayer
from jaxqp.nn._cvxpy.program import evaluate
from jaxqp.nn._cvxpy.squares import Squares

cp = pytest.importorskip("cvxpy")
from .cvxpy_models import MODELS, minimise  # noqa: E402

N, P, M, K = 28, 10, 18, 12
SOLVE = "jaxqp._solve.solve_batch"
NEWER = ("covariance_as_a_parameter", "fit_with_a_prior", "bounds_attribute_with_parameters")
pytestmark = pytest.mark.filterwarnings("ignore:.*(sparse CVXPY|SCIPY backend)")


def dense(value):
    return value.toarray() if sparse.issparse(value) else np.asarray(value)


@functools.cache
def build(name):
    """The layer is built while the parameters have no values."""
    if name in NEWER and cp.__version__.startswith("1.8"):
        pytest.skip("needs CVXPY 1.9")
    problem, variables = MODELS[name]()
    values = [dense(parameter.value) for parameter in problem.parameters()]
    for parameter in problem.parameters():
        parameter.value = None
    return CvxpyLayer(problem, problem.parameters(), variables), values, problem, variables


def by_cvxpy(name, values):
    *_, problem, variables = build(name)
    for parameter, value in zip(problem.parameters(), values, strict=True):
        parameter.value = value
    tolerances = dict(tol_gap_abs=1e-12, tol_gap_rel=1e-12, tol_feas=1e-12)
    problem.solve(cp.CLARABEL, ignore_dpp=True, **tolerances)
    return [dense(variable.value) for variable in variables], problem.value


def posed(layer, *values):
    """The problem that the solver gets. Unlike `layer.qp`, it keeps a fit's rows."""
    return jaxqp.QP(**evaluate(layer._program, *layer._read(values))[0])


def pad(qp):
    def to(array, shape, fill):
        blank = jnp.broadcast_to(fill, shape)
        return blank if array is None else blank.at[tuple(map(slice, array.shape))].set(array)

    shapes = dict(c=(N,), A=(P, N), b=(P,), G=(M, N), l1=(N,), l1_origin=(N,))
    arrays = {name: to(getattr(qp, name), shape, 0.0) for name, shape in shapes.items()}
    for name, size, side in (("h", M, 1), ("h_lower", M, -1), ("ub", N, 1), ("lb", N, -1)):
        arrays[name] = to(getattr(qp, name), (size,), side * np.inf)
    if isinstance(fit := qp.Q, Squares):
        R, s, weights = to(fit.R, (K, N), 0.0), to(fit.s, (K,), 0.0), to(fit.weights, (K,), 0.0)
        return arrays | {"Q": Squares(R, s, to(fit.damping, (N,), 1.0), weights)}
    Q = qp.Q.dense() if isinstance(qp.Q, jaxqp.Diagonal | jaxqp.LowRank) else qp.Q
    return arrays | {"Q": to(Q, (N, N), np.eye(N))}


@jax.jit
def solve_padded(arrays, tangents):
    solution, change = jax.jvp(lambda arrays: jaxqp.solve(**arrays), (arrays,), (tangents,))
    return solution, dataclasses.replace(solution, x=change.x, y=change.y, z=change.z)


def direction(parameter, value, rng):
    """A change that keeps the parameter's structure."""
    change = rng.standard_normal(value.shape) * (value != 0)
    return change + change.T if parameter.ndim == 2 and parameter.is_symmetric() else change


@pytest.mark.parametrize("name", MODELS)
def test_values_and_derivatives_match_cvxpy(name, monkeypatch):
    layer, values, problem, _ = build(name)
    rng, step = np.random.default_rng(1), 1e-4
    changes = [direction(*pair, rng) for pair in zip(problem.parameters(), values, strict=True)]
    padded = jax.jit(lambda *pair: jax.jvp(lambda values: pad(posed(layer, *values)), *zip(pair)))
    n = jax.eval_shape(layer.qp, *values).c.size
    solution, change = (
        eqx.tree_at(lambda s: s.x, s, np.asarray(s.x)[:n])
        for s in solve_padded(*padded(values, changes))
    )
    assert solution.success
    monkeypatch.setattr(SOLVE, lambda *_: solution)

    expected, objective = by_cvxpy(name, values)
    ours, value = jax.jit(lambda *v: (layer(*v), layer.solve(*v).objective))(*values)
    np.testing.assert_allclose(value, objective, atol=1e-7)
    ahead, behind = (
        by_cvxpy(name, [v + t * d for v, d in zip(values, changes, strict=True)])[0]
        for t in (step, -step)
    )
    for k, slope in enumerate(layer.unpack(change)):
        np.testing.assert_allclose(ours[k], expected[k], atol=1e-6, strict=True)
        np.testing.assert_allclose(slope, (ahead[k] - behind[k]) / (2 * step), atol=2e-4)


@pytest.mark.parametrize("name", ["tracking_in_a_metric", "residual_of_ones_own"])
def test_a_fit_that_is_multiplied_out_has_the_same_gradient(name):
    layer, values, *_ = build(name)
    qp, fit = layer.qp(*values), posed(layer, *values)
    x = np.random.default_rng(0).standard_normal(qp.c.shape)
    np.testing.assert_allclose(qp.Q @ x + qp.c, fit.Q.objective(fit.c).gradient(x), rtol=1e-12)


@pytest.mark.parametrize("sense", [1, -1])
def test_dual_variables_and_their_derivatives_match_cvxpy(sense):
    """Presolve would turn these into bounds, a two-sided row and a substitution."""
    rng = np.random.default_rng(2)
    X, r, S, top = cp.Variable((2, 3)), cp.Variable(2), cp.Parameter((2, 3)), cp.Parameter()
    columns = X.sum(axis=0)
    listed = [
        2 * X >= -1,
        columns <= top,
        columns >= -0.4,
        r == X[:, 0] - X[:, 1] + 1,
        X[0, 2] + 0.5 == X[1, 1],
        cp.abs(X[1, 0]) <= 0.3,
    ]
    cost = cp.sum_squares(X - S) + cp.sum_squares(r)
    objective = cp.Minimize(cost) if sense == 1 else cp.Maximize(-cost)
    problem = cp.Problem(objective, [X <= 5, *listed])
    duals = [constraint.dual_variables[0] for constraint in listed]
    layer = CvxpyLayer(problem, [S, top], duals + [X] * (sense == 1))

    def reference(values):
        S.value, top.value = values
        problem.solve(cp.CLARABEL, tol_gap_abs=1e-12, tol_gap_rel=1e-12, tol_feas=1e-12)
        return [constraint.dual_value for constraint in listed] + [X.value] * (sense == 1)

    values = [np.array([[-9.0, 4, -3], [6, 3, -2]]), np.array(0.7)]
    changes, step = [rng.standard_normal((2, 3)), np.array(1.0)], 1e-4
    qp = jax.eval_shape(layer.qp, *values)
    padded = jax.jit(lambda *pair: jax.jvp(lambda values: pad(layer.qp(*values)), *zip(pair)))
    ours, slopes = (
        layer.unpack(dataclasses.replace(s, x=s.x[: qp.c.size], y=s.y[:3], z=s.z[: qp.h.size]))
        for s in solve_padded(*padded(values, changes))
    )
    ahead, behind = (
        reference([v + t * d for v, d in zip(values, changes, strict=True)]) for t in (step, -step)
    )
    for k, expected in enumerate(reference(values)):
        assert np.abs(expected).max() > 0.1 and ours[k].shape == np.shape(expected)
        np.testing.assert_allclose(ours[k], expected, atol=1e-6)
        np.testing.assert_allclose(slopes[k], (ahead[k] - behind[k]) / (2 * step), atol=2e-4)


def test_a_batch_in_float32_with_a_failure_exports_with_its_gradient():
    layer, (R, s), *_ = build("simplex_fit")
    R, batch = np.float32(R), np.float32([s, -s, s * np.nan])

    def loss(R, batch):
        (x,) = layer(R, batch)
        return jnp.sum(x**2), (x, layer.solve(R, batch).status)

    with jax.enable_x64(False):
        exported = jax.export.export(jax.jit(jax.grad(loss, has_aux=True)))(R, batch)
        gradient, (x, status) = exported.call(R, batch)
    assert "callback" not in exported.mlir_module()
    assert status.tolist() == [jaxqp.Status.SOLVED] * 2 + [jaxqp.Status.INVALID_INPUT]
    assert np.isnan(x[2]).all()

    def answers(R):
        return np.array([by_cvxpy("simplex_fit", [R, member])[0][0] for member in (s, -s)])

    np.testing.assert_allclose(x[:2], np.float32(answers(R)), atol=1e-5, strict=True)
    change = 1e-4 * np.random.default_rng(0).standard_normal(R.shape)
    difference = np.sum(answers(R + change) ** 2 - answers(R - change) ** 2) / 2
    np.testing.assert_allclose(np.vdot(gradient, change), difference, rtol=1e-3)


def test_only_the_matrices_that_a_parameter_enters_are_batched():
    layer, (R, s), *_ = build("simplex_fit")
    qp = layer.qp(R, np.stack([s] * 5))
    assert (qp.Q.shape, qp.c.shape, qp.A.shape, qp.G) == ((4, 4), (5, 4), (1, 4), None)
    qp = layer.qp(np.stack([R, 2 * R])[:, None], np.stack([s, 2 * s, 3 * s]))
    assert (qp.Q.shape, qp.c.shape, qp.A.shape) == ((2, 1, 4, 4), (2, 3, 4), (1, 4))
    np.testing.assert_allclose(qp.c[1, 2], -12 * R.T @ s)
    # vmap refuses out_axes=None for a result that depends on the mapped input.
    jax.vmap(lambda s: layer.qp(R, s).Q, out_axes=None)(np.stack([s] * 5))


def test_simple_limits_become_bounds_which_may_be_infinite():
    x, low, top = cp.Variable(3, nonneg=True), cp.Parameter(3), cp.Parameter()
    problem = minimise(cp.sum_squares(x), 2 * x >= low, x[1:] <= top, x[2] <= 4)
    qp = CvxpyLayer(problem, [low, top], [x]).qp(np.float32([1, -np.inf, 3]), np.inf)
    assert qp.G is None and qp.lb.dtype == np.float32
    assert (qp.lb.tolist(), qp.ub.tolist()) == ([0.5, 0, 1.5], [np.inf, np.inf, 4])


def test_opposite_rows_become_one():
    layer, values, *_ = build("two_sided_rows")
    assert layer.qp(*values).h_lower.tolist() == [-0.2] * 3 + [-np.inf] * 4


@pytest.mark.parametrize(
    ("name", "variables", "rows", "kind"),
    [
        ("lasso", 4, 0, jax.Array),
        ("priced_trades", 4, 0, jax.Array),
        ("weighted_distances", 6, 4, jax.Array),
        ("diagonal_costs", 24, 0, jaxqp.Diagonal),
        ("factor_costs", 28, 0, jaxqp.LowRank),
    ],
)
def test_structure_survives(name, variables, rows, kind):
    layer, values, *_ = build(name)
    qp = layer.qp(*values)
    assert isinstance(qp.Q, kind) and qp.l1.shape == (variables,)
    assert (0 if qp.G is None else len(qp.G)) == rows


def rebalancing(n, factors=10):
    rng = np.random.default_rng(0)
    w, returns, held = cp.Variable(n), cp.Parameter(n), cp.Parameter(n)
    F, aversion = 0.3 * rng.standard_normal((n, factors)), cp.Parameter(nonneg=True)
    risk = aversion * cp.sum_squares(F.T @ w) + rng.uniform(1, 6, n) @ cp.square(w)
    budget = cp.sum(w) == 1
    utility = returns @ w - risk - 0.02 * cp.norm1(w - held)
    problem = cp.Problem(cp.Maximize(utility), [budget, w >= 0, w <= 0.03])
    values = [0.02 * rng.standard_normal(n), rng.dirichlet(np.ones(n)), np.array(5.0)]
    return (problem, [returns, held, aversion], [w, budget.dual_variables[0]]), values


def test_a_wide_portfolio_matches_cvxpy_also_without_risk_aversion():
    (problem, parameters, (w, price)), values = rebalancing(500)
    layer = CvxpyLayer(problem, parameters, [w, price])
    qp = jax.eval_shape(layer.qp, *values)
    assert (qp.Q.F.shape, qp.A.shape, qp.G) == ((500, 10), (1, 500), None)
    assert layer.solver == jaxqp.DualActiveSet()

    def answer(*values):
        solution = layer.solve(*values)
        return (*layer.unpack(solution), solution.objective), solution

    def reference(values):
        for parameter, value in zip(parameters, values, strict=True):
            parameter.value = value
        problem.solve(cp.CLARABEL, tol_gap_abs=1e-14, tol_gap_rel=1e-14, tol_feas=1e-14)
        return w.value, problem.constraints[0].dual_value, problem.value

    with_slopes, step = jax.jit(functools.partial(jax.jvp, answer, has_aux=True)), 1e-5
    changes = [np.roll(values[0], 1), np.roll(values[1], 1), np.array(1.0)]
    for aversion in (5.0, 0.0):
        values[2] = np.array(aversion)
        ours, slopes, solution = with_slopes(values, changes)
        assert solution.success and solution.steps < 50  # a dense method adds hundreds of bounds
        ahead = reference([v + step * d for v, d in zip(values, changes, strict=True)])
        for k, expected in enumerate(reference(values)):
            np.testing.assert_allclose(ours[k], expected, atol=1e-8)
            np.testing.assert_allclose(slopes[k], (ahead[k] - expected) / step, atol=1e-4)
    assert with_slopes([*values[:2], np.array(-1.0)], changes)[2].status_name == "INVALID_INPUT"


def test_a_solver_that_is_passed_decides_the_form_of_Q():
    for n, solver, kind in (
        (60, jaxqp.DualActiveSet(), jax.ShapeDtypeStruct),
        (12, jaxqp.ProximalNewton(), jaxqp.LowRank),
        (6000, None, jaxqp.LowRank),
    ):
        model, values = rebalancing(n)
        assert isinstance(jax.eval_shape(CvxpyLayer(*model, solver=solver).qp, *values).Q, kind)


def test_a_layer_has_no_leaves_and_equals_its_twin():
    def fresh(name):
        problem, variables = MODELS[name]()
        return jax.tree.flatten(CvxpyLayer(problem, problem.parameters(), variables))

    assert fresh("lasso") == fresh("lasso") != fresh("simplex_fit")
    assert fresh("lasso")[0] == []


def test_the_settings_reach_the_solver(monkeypatch):
    _, values, problem, variables = build("simplex_fit")
    layer = CvxpyLayer(problem, problem.parameters(), variables, solver=jaxqp.Wolfe(), smoothing=2)

    def refuse(qp, start, smoothing, solver, mesh):
        raise LookupError(type(solver).__name__, float(smoothing))

    monkeypatch.setattr(SOLVE, refuse)
    with pytest.raises(LookupError, match=r"Wolfe', 2\.0"):
        layer(*values)
    with pytest.raises(LookupError, match="Wolfe', 3"):
        layer.solve(*values, smoothing=3)


def test_a_warm_start_reaches_the_solver_and_solver_args_do_not(monkeypatch):
    _, values, problem, variables = build("simplex_fit")
    layer = CvxpyLayer(problem, problem.parameters(), variables, solver_args={"eps": 1})

    def refuse(qp, start, *_):
        raise LookupError(start)

    monkeypatch.setattr(SOLVE, refuse)
    guess = jaxqp.WarmStart(x=jnp.ones(4))
    for call in (layer, layer.solve):
        for given, passed in ((guess, guess), (True, None)):
            with pytest.raises(LookupError) as caught:
                call(*values, warm_start=given, solver_args={"max_iters": 1})
            assert eqx.tree_equal(caught.value.args[0], passed)


@pytest.mark.skipif(sys.platform != "linux", reason="reads the peak memory from /proc")
def test_building_takes_memory_in_proportion_to_the_rows():
    """In a process of its own, since SciPy's workspace is invisible to tracemalloc."""
    program = """
import re, cvxpy as cp, numpy as np, jaxqp
peak = lambda: int(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1])
x, s, M = cp.Variable(5), cp.Parameter(8000), np.random.default_rng(0).random((8000, 5))
before = peak()
jaxqp.nn.CvxpyLayer(cp.Problem(cp.Minimize(cp.sum_squares(M @ x - s))), [s], [x])
assert peak() - before < 100_000, f"{peak() - before} kB"
"""
    subprocess.run([sys.executable, "-c", program], cwd=Path(__file__).parents[1], check=True)


@pytest.mark.skipif(cp.__version__.startswith("1.8"), reason="it packs no parameter")
def test_a_misread_model_is_refused_and_the_parameters_keep_their_values(monkeypatch):
    problem, variables = MODELS["symmetric_matrices"]()
    symmetric, plain = problem.parameters()
    value, plain.value = symmetric.value.copy(), None
    # As if CVXPY had renamed the private record of its packed parameters.
    monkeypatch.setattr("jaxqp.nn._cvxpy.parameters._replacements", lambda chain: {})
    with pytest.raises(RuntimeError, match="constraints and CVXPY's own differ"):
        CvxpyLayer(problem, problem.parameters(), variables)
    assert plain.value is None and np.array_equal(symmetric.value, value)


@pytest.mark.parametrize(
    "attributes",
    [
        dict(symmetric=True, nonneg=True),
        dict(diag=True, nonpos=True),
        dict(NSD=True),
        dict(sparsity=([0, 1], [1, 1])),
        dict(boolean=True),
        dict(bounds=[5, 6]),
    ],
)
def test_the_trial_value_suits_any_kind_of_parameter(attributes):
    x, S = cp.Variable((2, 2)), cp.Parameter((2, 2), **attributes)
    layer = CvxpyLayer(minimise(cp.sum_squares(x - S)), [S], [x])
    sign = -1 if attributes.keys() & {"nonpos", "NSD"} else 1
    assert layer.qp(np.diag([0.0, sign])).c.tolist() == [0, 0, 0, -2 * sign] and S.value is None


def test_too_old_a_cvxpy_is_named(monkeypatch):
    x, P, s = cp.Variable(2), cp.Parameter((2, 2), PSD=True), cp.Parameter(nonneg=True)
    problem = minimise(s * cp.quad_form(x, P))  # which every version refuses
    monkeypatch.setattr(cp, "__version__", "1.8.2")
    with pytest.raises(ValueError, match=r"needs CVXPY 1\.9, and this is 1\.8\.2"):
        CvxpyLayer(problem, [P, s], [x])
    monkeypatch.setattr(cp, "__version__", "1.7.5")
    with pytest.raises(ImportError, match=r"1\.8 or later, and this is 1\.7\.5"):
        CvxpyLayer(problem, [P, s], [x])


X, V = cp.Variable(2, name="x"), cp.Parameter(2, name="v")
FIT, H = cp.sum_squares(X - V), cp.Parameter((2, 2), hermitian=True, name="H")


@pytest.mark.parametrize(
    ("problem", "parameters", "variables", "message"),
    [
        (minimise(cp.norm(X - V)), [V], [X], r"second-order cone for Pnorm\w*\(x .*objective\."),
        (minimise(FIT, cp.sum_squares(X) <= 1), [V], [X], r"for quad_over_lin.*constraints\[0\]"),
        (minimise(FIT, X >= 0, cp.SOC(X[0], X)), [V], [X], r"SOC constraint, constraints\[1\]"),
        (minimise(FIT + cp.real(cp.quad_form(X, H))), [V, H], [X], "H is Hermitian"),
        (minimise(FIT), [V], (X >= 0).dual_variables, "not in the problem"),
        (minimise(FIT + cp.sum(cp.exp(X))), [V], [X], r"exponential cone for exp\(x\) in"),
        (minimise(FIT + cp.trace(cp.Variable((2, 2), PSD=True))), [V], [X], "semidefinite cone"),
        (minimise(FIT + cp.Variable(integer=True, name="k")), [V], [X], "k is an integer"),
        (minimise(FIT + cp.abs(cp.Variable(complex=True))), [V], [X], "complex"),
        (minimise(FIT + V[0] * V[1] * X[0]), [V], [X], "not DPP"),
        (minimise(FIT + cp.square(V) @ X), [V], [X], "not DPP"),
        (minimise(-FIT), [V], [X], "DCP"),
        (minimise(FIT), [], [X], "missing from parameters: v"),
        (minimise(FIT), [V, V], [X], "v more than once"),
        (minimise(FIT), [V, cp.Parameter(name="w")], [X], "w, which is not in the problem"),
        (minimise(FIT), [V], [2 * X], "must be a cvxpy.Variable"),
        (minimise(FIT), V, [X], "must be a list"),
        (FIT, [V], [X], "must be a cvxpy.Problem"),
    ],
)
def test_a_model_that_cannot_be_a_layer_says_why(problem, parameters, variables, message):
    with pytest.raises(ValueError, match=message):
        CvxpyLayer(problem, parameters, variables)


def test_wrong_values_are_named():
    layer = CvxpyLayer(minimise(FIT), [V], [X])
    with pytest.raises(ValueError, match="1 parameters, but was given 2"):
        layer(np.ones(2), np.ones(2))
    with pytest.raises(ValueError, match=r"\(v\) has shape \(3,\)"):
        layer(np.ones(3))
    with pytest.raises(ValueError, match=r"\(v\) is None. Pass a value"):
        layer(None)
    with pytest.raises(TypeError, match=r"DualActiveSet\(tol="):
        layer.solve(np.ones(2), tol=1)
    with pytest.raises(ValueError, match="gp=True asks for a geometric program"):
        CvxpyLayer(minimise(FIT), [V], [X], gp=True)
    with pytest.raises(ValueError, match="do not broadcast"):
        build("simplex_fit")[0](np.ones((2, 6, 4)), np.ones((3, 6)))


TIMES = np.linspace(0, 1, 30)
POWERS, SINES = np.float32(np.vander(TIMES, 8, increasing=True)), np.float32(np.sin(3 * TIMES))


def exact_fit(R, s, c=0.0):
    """The minimiser of `|Rx - s|^2 + c'x`, by a QR factorisation in float64."""
    basis, upper = np.linalg.qr(np.float64(R))
    tilt = np.linalg.solve(upper.T, np.zeros(len(upper)) + c) / 2
    return np.linalg.solve(upper, basis.T @ np.float64(s) - tilt)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("R_varies", [False, True])
@pytest.mark.parametrize("beside", ["nothing", "linear", "ridge", "no ridge", "squares"])
def test_an_ill_conditioned_fit_keeps_its_digits(beside, R_varies, dtype):
    """Every model comes to the same shapes, so each float type compiles once."""
    x, s, weight = cp.Variable(8), cp.Parameter(30), cp.Parameter(nonneg=True)
    R = cp.Parameter((30, 8)) if R_varies else np.float64(POWERS)
    cost, small, eye = cp.sum_squares(R @ x - s), 2.0**-30, np.eye(8)
    value, expected = small, exact_fit(POWERS, SINES)
    if beside == "linear":
        cost, expected = cost + weight * cp.sum(x[::2]), exact_fit(POWERS, SINES, [small, 0] * 4)
    elif beside.endswith("ridge"):
        cost, value = cost + weight * cp.sum_squares(x), small * (beside == "ridge")
        expected = exact_fit(np.r_[POWERS, value**0.5 * eye], np.r_[SINES, np.zeros(8)])
    elif beside == "squares":
        cost = cp.sum_squares(R[:10] @ x - s[:10]) + 4 * cp.sum_squares(R[10:] @ x - s[10:])
        roots = np.repeat([1, 2], [10, 20])
        expected = exact_fit(roots[:, None] * POWERS, roots * SINES)
    problem, given = minimise(cost), {s.id: SINES, weight.id: np.array(value)}
    values = [given.get(parameter.id, POWERS).astype(dtype) for parameter in problem.parameters()]
    (found,) = CvxpyLayer(problem, problem.parameters(), [x])(*values)
    assert found.dtype == dtype
    np.testing.assert_allclose(found, expected, atol=1e-6 if dtype == np.float32 else 1e-9)


def test_a_mask_outweighs_the_pull_of_a_fit():
    rng = np.random.default_rng(0)
    x, R, s, c = cp.Variable(6), cp.Parameter((4, 6)), cp.Parameter(4), cp.Parameter(6)
    problem = minimise(cp.sum_squares(R @ x - s) + c @ x, x >= 0, cp.sum(x) == 1)
    values = rng.standard_normal((200, 4, 6)), 1e3 * rng.standard_normal((200, 4))
    solution = CvxpyLayer(problem, [R, s, c], [x]).solve(*values, [1e18, 1e18, 0, 0, 0, 0])
    assert solution.success.all() and not solution.x[:, :2].any()


def test_a_wide_fit_keeps_its_digits_in_float32():
    R, ridge = np.float32(np.vander(np.linspace(0, 1, 32), 6, increasing=True).T), 2.0**-20
    x, s = cp.Variable(32), cp.Parameter(6)
    cost = cp.sum_squares(np.float64(R) @ x - s) + ridge * cp.sum_squares(x)
    layer, target = CvxpyLayer(minimise(cost), [s], [x]), np.float32(1 / np.arange(1, 7))
    assert isinstance(layer.qp(target).Q, jaxqp.LowRank)
    expected = exact_fit(np.r_[R, ridge**0.5 * np.eye(32)], np.r_[target, np.zeros(32)])
    np.testing.assert_allclose(layer(target)[0], expected, atol=1e-5)


@pytest.mark.parametrize(
    ("attribute", "good", "bad"),
    [
        ("nonneg", [[0, 1], [1, 2]], [[1, 1], [-1e-9, 1]]),
        ("pos", [[1, 1], [1, 2]], [[1, 1], [-1, 1]]),
        ("nonpos", [[0, -1], [-1, -2]], [[-1, 1], [-1, -1]]),
        ("PSD", np.outer([0.1, 0.3], [0.1, 0.3]), [[1, 2], [2, 1]]),
        ("NSD", np.zeros((2, 2)), [[-1, 0], [0, 0.01]]),
    ],
)
def test_a_value_that_breaks_its_declared_sign_is_invalid(attribute, good, bad):
    S = cp.Parameter((2, 2), name="S", **{attribute: True})
    layer = CvxpyLayer(minimise(cp.sum_squares(X - cp.diag(S))), [S], [X])
    values = np.float32([good, bad])
    with pytest.warns(jaxqp.SolveWarning, match=r"declared sign: parameters\[0\] \(S\) is"):
        solution = layer.solve(values)
    assert solution.status_name.tolist() == ["SOLVED", "INVALID_INPUT"]
    np.testing.assert_allclose(layer.unpack(solution)[0], [np.diag(values[0]), [np.nan] * 2])


def test_a_nan_in_one_members_limit_stays_out_of_a_shared_gradient():
    low, floor = cp.Parameter(2), cp.Parameter()
    layer = CvxpyLayer(minimise(cp.sum_squares(X), low <= X, floor <= X), [low, floor], [X])
    lows = np.array([[0, 3], [np.nan, 0]])
    assert jax.grad(lambda floor: layer.qp(lows, floor).lb[0].sum())(1.0) == 1


def test_a_batch_may_be_sharded_over_an_explicit_axis():
    mesh = jax.make_mesh((2,), ("batch",), axis_types=(jax.sharding.AxisType.Explicit,))
    layer = CvxpyLayer(minimise(FIT + cp.square(cp.sum(X)) + cp.square(X[1] - V[0])), [V], [X])
    values = np.array([[1.0, 2], [0, 5]])
    sharded = jax.device_put(values, jax.NamedSharding(mesh, jax.P("batch")))
    (x,), pull_back = jax.vjp(jax.jit(layer), sharded)
    gain = np.linalg.solve([[2, 1], [1, 3]], [[1, 0], [1, 1]])
    np.testing.assert_allclose(x, values @ gain.T, atol=1e-14)
    np.testing.assert_allclose(pull_back((x,))[0], values @ gain.T @ gain, atol=1e-14)


def test_bounds_apart_from_the_rows_are_not_dropped(monkeypatch):
    x = cp.Variable(2, nonneg=True)
    interface = cp.reductions.solvers.conic_solvers.clarabel_conif.CLARABEL
    monkeypatch.setattr(interface, "BOUNDED_VARIABLES", True)
    with pytest.raises(RuntimeError, match="bounds or cones apart from its rows"):
        CvxpyLayer(minimise(cp.sum_squares(x - V)), [V], [x])


def test_importing_jaxqp_imports_no_optional_package():
    check = "import sys, jaxqp.compat; assert not {'cvxpy', 'qpax', 'jaxopt'} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", check], cwd=Path(__file__).parents[1], check=True)
