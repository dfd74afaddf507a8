"""`solve_piecewise`, against planted minima, SciPy and finite differences."""

from collections import Counter

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import lsq_linear, nnls

import jaxqp
from jaxqp import Status

from . import oracle, planted, planted_piecewise

COUNT = 1000
# The cold start, written out so that cold and warm solves share one compiled program.
ORIGIN = jaxqp.WarmStart(np.zeros((COUNT, 6)), *(np.zeros((COUNT, k), np.int32) for k in (8, 6)))


@pytest.fixture(scope="module")
def cases():
    return planted_piecewise.mixed(0, COUNT)


def solve_all(cases, dtype=np.float64, warm_start=ORIGIN):
    problem = planted.batch([case.problem for case in cases], dtype)
    with pytest.warns(jaxqp.SolveWarning, match="UNBOUNDED at index"):
        return jaxqp.solve_piecewise(**problem, warm_start=warm_start)


def test_planted_minima_and_rays_of_any_rank_and_scale(cases):
    solution = solve_all(cases)
    assert Counter(planted_piecewise.verdicts(cases, solution, 1e-7)) == {"right": COUNT}
    assert np.isfinite(solution.x).all()


def test_the_objective_and_the_working_sets_describe_x(cases):
    solution = jax.tree.map(np.asarray, solve_all(cases))
    for i in np.flatnonzero(solution.success):
        problem, x = cases[i].problem, solution.x[i]
        if (cases[i].units == 1).all():
            value, _ = planted_piecewise.value_and_gradient(problem, x)
            assert solution.objective[i] == pytest.approx(value, abs=1e-9)
            excess = problem["G"] @ x - problem["h"]
            assert np.where(solution.active[i], excess > -1e-9, excess < 1e-9).all()
        assert (x == problem["ub"])[solution.active_box[i] > 0].all()
        assert (x == problem["lb"])[solution.active_box[i] < 0].all()


def test_float32_stays_float32_and_never_lies():
    cases = planted_piecewise.mixed(1, COUNT, orders=0)
    solution = solve_all(cases, np.float32, None)
    assert solution.x.dtype == solution.objective.dtype == np.float32
    verdicts = Counter(planted_piecewise.verdicts(cases, solution, 2e-3))
    assert not verdicts["lied"] and verdicts["refused"] <= COUNT // 100


def ill_conditioned(count, p, n, condition):
    """A and b in float32, and the x >= 0 that fits them best in float64. Half have bounds bind."""
    rng = np.random.default_rng(1)
    left, right = (np.linalg.qr(rng.standard_normal((count, rows, n)))[0] for rows in (p, n))
    A = (left * np.geomspace(1, 1 / condition, n) @ right).astype(np.float32)
    x = rng.uniform(0.5, 1, (count, n, 1))
    x[::2, :2] = -0.3
    b = (A @ x)[..., 0].astype(np.float32)
    return A, b, [nnls(*pair)[0] for pair in zip(A.astype(float), b.astype(float), strict=True)]


def test_float32_is_solved_to_its_last_bit(cases):
    A, b, expected = ill_conditioned(COUNT, 5, 5, 1e5)
    shapes = {key: (COUNT, *value.shape) for key, value in cases[0].problem.items()}
    problem = {key: np.zeros(shape, np.float32) for key, shape in shapes.items()}
    problem["A"][:, :, :5], problem["b"][:], problem["ub"][:] = A, b, np.inf
    solution = jaxqp.solve_piecewise(**problem, throw=True)
    np.testing.assert_allclose(solution.x[:, :5], expected, rtol=2e-7, atol=2e-7)


def test_float32_in_lock_step_does_not_stop_early():
    """The slopes that lead to the minimum are smaller than the rounding of A'b."""
    A, b, expected = ill_conditioned(50, 30, 8, 1e4)
    with jax.enable_x64(False):
        solution = jaxqp.solve_piecewise([0] * 8, A=A, b=b, lb=0, batching="lock_step", throw=True)
    np.testing.assert_allclose(solution.x, expected, atol=5e-4)


def test_a_warm_start_saves_steps_and_a_bad_one_does_no_harm(cases):
    cold = jax.tree.map(np.asarray, solve_all(cases))
    x, active, box = (np.roll(part, 1, 0) for part in (cold.x, cold.active, cold.active_box))
    x[::3], x[1::3] = np.nan, 1e3
    warm, stale = (solve_all(cases, warm_start=s) for s in (cold, jaxqp.WarmStart(x, active, box)))
    assert not warm.steps[cold.success].any()
    for solution in (warm, stale):
        assert Counter(planted_piecewise.verdicts(cases, solution, 1e-7)) == {"right": COUNT}

    problem, rng = planted.batch([case.problem for case in cases]), np.random.default_rng(2)
    problem["b"] *= 1 + 1e-3 * rng.standard_normal(problem["b"].shape)
    with pytest.warns(jaxqp.SolveWarning):
        afresh, onward = (jaxqp.solve_piecewise(**problem, warm_start=s) for s in (ORIGIN, cold))
    assert onward.steps.sum() < afresh.steps.sum() / 3


def test_bad_members_are_named_and_leave_the_rest_alone(cases):
    clean, data = solve_all(cases), planted.batch([case.problem for case in cases])
    data["c"][0, 1], data["A"][1, 0, 0], data["G"][2, 1, 1] = np.nan, np.inf, np.nan
    data["b"][3, 0], data["h"][4, 0], data["ub"][5, 0] = np.inf, -np.inf, np.nan
    data["lb"][6, 2], data["ub"][6, 2] = 1, 0
    with pytest.warns(jaxqp.SolveWarning, match="INVALID_INPUT at index 0, 1, 2, 3, 4, 5:"):
        solution = jaxqp.solve_piecewise(**data, warm_start=ORIGIN)
    assert solution.status[6] == Status.INFEASIBLE
    assert np.isfinite(solution.x).all()
    np.testing.assert_array_equal(solution.x[7:], clean.x[7:])
    with pytest.raises(jaxqp.SolveError, match="INFEASIBLE at index 6"):
        jaxqp.solve_piecewise(**data, warm_start=ORIGIN, throw=True)


def test_bounded_least_squares_with_shared_arrays_and_two_batch_axes():
    rng, n = np.random.default_rng(0), 40
    A, b = rng.standard_normal((60, n)), rng.standard_normal((3, 60))
    lb = np.array([0, -0.1])[:, None, None] * np.ones(n)
    solution = jax.jit(lambda b: jaxqp.solve_piecewise(np.zeros(n), A=A, b=b, lb=lb))(b)
    for i, j in np.ndindex(2, 3):
        expected = lsq_linear(A, b[j], (lb[i, 0], np.inf), method="bvls", tol=1e-14)
        np.testing.assert_allclose(solution.x[i, j], expected.x, atol=1e-11)


def test_a_linear_function_in_a_box_in_lock_step_and_out_of_steps():
    c = [[1, -2, 0], [1, 1, 1]]
    with pytest.warns(jaxqp.SolveWarning, match="MAX_STEPS at index 1"):
        solution = jaxqp.solve_piecewise(c, lb=-1, ub=2, max_steps=2, batching="lock_step")
    assert solution.x[0].tolist() == [-1, 2, 0]
    assert solution.objective[0] == -5
    assert solution.steps.tolist() == [2, 2]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (dict(A=np.eye(2)), "A was given without b"),
        (dict(h=[1.0]), "h was given without G"),
        (dict(G=np.ones((1, 3)), h=1), r"G has shape \(1, 3\), but c has 2 variables"),
        (dict(lb=np.zeros((3, 2)), ub=np.ones((4, 2))), "do not broadcast"),
        (dict(max_steps=-1), "max_steps"),
        (dict(warm_start=[0, 0]), "must be a PiecewiseSolution"),
        (dict(warm_start=jaxqp.WarmStart([0, 0, 0])), "warm_start.x has shape"),
    ],
)
def test_mistakes_name_their_argument(arguments, message):
    with pytest.raises(ValueError, match=message):
        jaxqp.solve_piecewise([1.0, 2.0], **arguments)


def test_derivatives_forward_reverse_and_second_order():
    """A is shared, of rank 2. Members 1 to 3 are invalid, infeasible and unbounded."""
    rng, x = np.random.default_rng(0), np.array([1.0, -1, 0.5, 0, 2])
    A, G = rng.standard_normal((2, 5)), rng.standard_normal((4, 5))
    misfit, excess = np.array([0.3, -0.2]), np.array([0.5, -1, 0.7, -2])
    c = -(misfit @ A + np.maximum(excess, 0) @ G + [1, -1, 0, 0, 0])
    lb, ub = np.array([-9, -1, -9, -9, -9.0]), np.array([1, 9, 9, 9, 9.0])
    own = dict(c=c, G=G, h=G @ x - excess, lb=lb, ub=ub)
    data = planted.batch([own] * 4) | dict(A=A, b=A @ x - misfit)
    data["G"][1, 0, 0], data["lb"][2, 0] = np.nan, 5
    data["h"][3], data["lb"][3], data["ub"][3] = np.inf, -np.inf, np.inf
    direction, weights = oracle.random_like(rng, data), rng.standard_normal((4, 6))

    def loss(data):
        solution = jaxqp.solve_piecewise(**data)
        outputs = jnp.concatenate([solution.x, solution.objective[:, None]], axis=1)
        return jnp.sum(weights * outputs), outputs

    everything = jax.jit(lambda data: jax.jvp(jax.grad(loss, has_aux=True), (data,), (direction,)))
    (reverse, outputs), (second, forward) = everything(data)
    of_gradient, of_outputs = oracle.central_difference(lambda d: everything(d)[0], data, direction)

    np.testing.assert_allclose(outputs[0, :5], x, atol=1e-12)
    np.testing.assert_allclose(forward[0], of_outputs[0], rtol=1e-6)
    along = sum(np.vdot(reverse[key], direction[key]) for key in data)
    np.testing.assert_allclose(along, weights[0] @ of_outputs[0], rtol=1e-6)
    for key in data:
        np.testing.assert_allclose(second[key], of_gradient[key], rtol=1e-5, atol=1e-7)
    assert not forward[1:].any()
    assert not any(derivative[key][1:].any() for derivative in (reverse, second) for key in own)
