"""`solve_least_squares`, against planted answers, SciPy and finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import lsq_linear

import jaxqp

from . import oracle

pytestmark = pytest.mark.filterwarnings("ignore::jaxqp.SolveWarning")
ROWS, N = 12, 6


def ill_conditioned(rng, condition, dtype=np.float64, count=40):
    """A nearly consistent system. Two bounds bind, and others are near enough to mislead."""
    left = np.linalg.qr(rng.standard_normal((count, ROWS, N)))[0]
    right = np.linalg.qr(rng.standard_normal((count, N, N)))[0]
    R = (left * np.geomspace(1, 1 / condition, N) @ right).astype(dtype)
    x = rng.uniform(0.5, 1, (count, N)).astype(dtype)
    lb = x - np.array([0, 0, 0.01, 0.01, 0.01, 1], dtype)
    return dict(R=R, s=np.einsum("brn,bn->br", R.astype(float), x).astype(dtype), lb=lb), x


@pytest.mark.parametrize("batching", ["sequential", "lock_step"])
@pytest.mark.parametrize(
    ("dtype", "condition", "error"), [(np.float64, 1e7, 1e-7), (np.float32, 1e4, 1e-3)]
)
def test_the_error_grows_with_the_condition_and_not_its_square(dtype, condition, error, batching):
    problem, x = ill_conditioned(np.random.default_rng(0), condition, dtype)
    solution = jaxqp.solve_least_squares(**problem, solver=jaxqp.DualActiveSet(batching=batching))
    assert solution.success.all() and solution.x.dtype == dtype
    assert_allclose(solution.x, x, atol=error, rtol=0)


@pytest.mark.parametrize("rank", [N, 3, 0])
def test_any_rank_gives_scipys_objective(rank):
    rng = np.random.default_rng(rank)
    R = rng.standard_normal((40, ROWS, rank)) @ rng.standard_normal((40, rank, N))
    s, lb = rng.standard_normal((40, ROWS)), rng.choice([-np.inf, -0.2, 0], (40, N))
    solution = jaxqp.solve_least_squares(R, s, lb=lb)
    assert solution.success.all() and (solution.x >= lb).all()
    fits = [lsq_linear(R[i], s[i], (lb[i], np.inf), "bvls", tol=1e-14) for i in range(40)]
    residuals = np.einsum("brn,bn->br", R, solution.x) - s
    assert_allclose(solution.objective, (residuals**2).sum(1) / 2, rtol=1e-10)
    assert np.all(solution.objective <= np.array([fit.cost for fit in fits]) + 1e-9)
    assert np.abs(solution.x).max() < 1e4


def wide_problem():
    rng = np.random.default_rng(1)
    shapes = dict(R=(3, 5), s=(3,), A=(1, 5), b=(1,), G=(4, 5))
    problem = {key: rng.standard_normal(shape) for key, shape in shapes.items()}
    limits = dict(h=np.full(4, -0.3), lb=np.full(5, -0.4), penalty=np.array([0.1, 5, 5, 5]))
    return problem | limits | dict(damping=np.array(0.3))


def as_qp(problem):
    R, s, damping = (problem[key] for key in ("R", "s", "damping"))
    rest = {key: value for key, value in problem.items() if key not in ("R", "s", "damping")}
    return rest | dict(Q=R.T @ R + damping * np.eye(5), c=-s @ R)


@pytest.mark.parametrize("solver", [jaxqp.DualActiveSet(), jaxqp.PrimalActiveSet()], ids=repr)
def test_every_constraint_and_a_warm_start(solver):
    problem = wide_problem()
    plain = jaxqp.solve(**as_qp(problem))
    solution = jaxqp.solve_least_squares(**problem, solver=solver, warm_start=plain)
    assert plain.active.any() and solution.success and solution.steps < plain.steps
    for field in oracle.FIELDS:
        assert_allclose(getattr(solution, field), getattr(plain, field), atol=1e-10)
    assert_allclose(solution.objective, plain.objective + problem["s"] @ problem["s"] / 2)


def outputs(problem, **options):
    solution = jaxqp.solve_least_squares(**problem, **options)
    return jnp.concatenate([solution.x, solution.y, solution.z, solution.objective[None]])


def test_derivatives_to_second_order():
    problem, rng = wide_problem(), np.random.default_rng(2)
    direction, weights = oracle.random_like(rng, problem), rng.standard_normal(11)

    @jax.jit
    def everything(problem):
        gradient = jax.grad(lambda p: outputs(p) @ weights)
        return jax.jvp(lambda p: (outputs(p), gradient(p)), (problem,), (direction,))

    (_, gradient), moves = everything(problem)
    expected = oracle.central_difference(lambda p: everything(p)[0], problem, direction)
    jax.tree.map(lambda a, b: assert_allclose(a, b, atol=1e-6), moves, expected)
    slope = sum(np.vdot(gradient[key], direction[key]) for key in problem)
    assert_allclose(slope, expected[0] @ weights, rtol=1e-6)
    assert all(np.abs(gradient[key]).max() > 1e-3 for key in ("R", "s", "damping"))


def test_smoothing_is_that_of_the_same_qp():
    def by_qp(problem):
        solution = jaxqp.solve(**as_qp(problem), smoothing=0.1)
        return solution.x[0] + solution.objective + problem["s"] @ problem["s"] / 2

    def directly(problem):
        solution = jaxqp.solve_least_squares(**problem, smoothing=0.1)
        return solution.x[0] + solution.objective

    got, expected = (jax.grad(function)(wide_problem()) for function in (directly, by_qp))
    jax.tree.map(lambda a, b: assert_allclose(a, b, atol=1e-8), got, expected)


def test_a_bad_member_is_named_and_harms_no_other():
    problem, x = ill_conditioned(np.random.default_rng(3), 10, count=3)
    R, s, damping = problem["R"][0], np.tile(problem["s"][0], (3, 1)), np.array([0, 0, -1.0])
    s[1, 0] = np.nan

    def loss(R):
        solution = jaxqp.solve_least_squares(R, s, damping=damping)
        return solution.x.sum(), solution

    with pytest.warns(jaxqp.SolveWarning, match="s holds a NaN; damping is negative"):
        gradient, solution = jax.grad(loss, has_aux=True)(R)
    assert_array_equal(solution.status, [0, *[jaxqp.Status.INVALID_INPUT] * 2])
    assert_allclose(solution.x[0], x[0])
    assert_allclose(gradient, -np.outer(np.linalg.pinv(R).sum(0), x[0]), atol=1e-10)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (dict(R=np.eye(3), s=[1, 2]), "s has shape .* R has 3 rows"),
        (dict(R=np.eye(3), s=0, lb=[0, 0]), "lb has shape .* R has 3 columns"),
        (dict(R=1.0, s=0), r"R has shape \(\)"),
        (dict(R=np.eye(3), s=0, damping=-1), "damping must be at least 0"),
        (dict(R=np.ones((2, 3, 3)), s=0, damping=np.ones(3)), "do not broadcast"),
    ],
)
def test_bad_input_is_explained(arguments, message):
    with pytest.raises(ValueError, match=message):
        jaxqp.solve_least_squares(**arguments)
