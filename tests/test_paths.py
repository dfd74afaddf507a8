"""Solution paths, against cold solves, KKT conditions, differences and scikit-learn's LARS."""

import jax
import numpy as np
import pytest

import jaxqp
from jaxqp import Status

from . import oracle, planted, soft

pytestmark = pytest.mark.filterwarnings("ignore::jaxqp.SolveWarning")

COUNT, END = 300, 2.0
INF = np.inf


def moving_problems(seed):
    """Regular and degenerate problems of every rank, with small whole rates that make ties."""
    rng = np.random.default_rng(seed)
    regular = [planted.regular(rng, 6, 2, 8, rng.integers(7))[0] for _ in range(COUNT // 3)]
    hard = [planted.hard(rng, orders=0).problem for _ in range(COUNT // 2)]
    # With little curvature and limits on one side only, a new cost is often unbounded.
    cone = dict(Q=np.diag([1.0, 0, 0, 0, 0, 0]), c=np.ones(6), lb=np.zeros(6), ub=np.full(6, INF))
    cone |= dict(b=np.zeros(2), h=np.ones(8), h_lower=np.full(8, -INF))
    cones = [
        cone | dict(A=np.outer([1, 2], rng.integers(-1, 2, 6)), G=rng.integers(-2, 2, (8, 6)))
        for _ in range(COUNT // 6)
    ]
    problem = planted.batch(regular + hard + cones)
    drift = rng.integers(-1, 2, (COUNT, 6)) * (rng.random((COUNT, 1)) < 0.7)
    of_A, of_G = (np.einsum("bij,bj->bi", problem[name], drift) for name in "AG")

    def widening(size, choices=(0, 1)):
        return rng.choice(choices, (COUNT, size)) * drift.any(axis=1, keepdims=True)

    rates = dict(
        c=3.0 * rng.integers(-2, 3, (COUNT, 6)) * (rng.random((COUNT, 1)) < 0.7),
        b=of_A,
        h=of_G + widening(8, (0, 0, 1, 1, -0.25)),
        h_lower=of_G - widening(8),
        lb=drift - widening(6),
        ub=drift + widening(6),
    )
    problem["penalty"] = soft.penalties(rng, COUNT, 8)
    problem["penalty"][-COUNT // 6 :] *= 5  # or the cones would be unbounded from the start
    return problem, {name: rate.astype(float) for name, rate in rates.items()}


def solve_path(problem, rates, t=(0.0, END), **options):
    named = {f"d{name}": rate for name, rate in rates.items()}
    return jaxqp.solve_path(jaxqp.QP(**problem), t, **named, **options)


def moved(problem, rates, t):
    return problem | {name: problem[name] + t[..., None] * rate for name, rate in rates.items()}


@jax.jit
def each_at(paths, t):
    return jax.vmap(lambda path, t: path(t))(paths, t)


@pytest.fixture(scope="module")
def followed():
    problem, rates = moving_problems(0)
    return problem, rates, solve_path(problem, rates)


def assert_matches_cold_solves(problem, rates, path, t):
    there, found = moved(problem, rates, t), each_at(path, t)
    assert found.success.all()
    soft.assert_right(there, found, 1e-8)
    cold = jaxqp.solve(**there)
    solved = np.asarray(cold.success)
    assert solved.mean() > 0.98
    np.testing.assert_allclose(found.objective[solved], cold.objective[solved], 1e-8, 1e-8)
    unique = solved & (np.linalg.eigvalsh(problem["Q"])[:, 0] > 1e-3)
    np.testing.assert_allclose(found.x[unique], cold.x[unique], atol=1e-7)


def test_equals_cold_solves_at_random_t(followed):
    problem, rates, path = followed
    for share in np.random.default_rng(1).random((4, COUNT)):
        assert_matches_cold_solves(
            problem, rates, path, share * np.asarray(path.breakpoints[:, -1])
        )


def test_equals_cold_solves_on_both_sides_of_each_breakpoint(followed):
    problem, rates, path = followed
    breakpoints = np.asarray(path.breakpoints)
    for piece in range(path.pieces.max()):
        start, end = breakpoints[:, piece], breakpoints[:, piece + 1]
        for share in (0, 1e-3, 1 - 1e-3):
            assert_matches_cold_solves(problem, rates, path, start + share * (end - start))


def test_each_breakpoint_comes_once_and_changes_the_working_set(followed):
    problem, _, path = followed
    breakpoints, pieces = np.asarray(path.breakpoints), np.asarray(path.pieces)
    lengths = np.diff(breakpoints)
    real = np.arange(lengths.shape[1]) < pieces[:, None]
    assert (lengths[real] > 1e-11).all() and (lengths[~real] == 0).all()
    assert (breakpoints[:, 0] == 0).all() and (breakpoints[path.success, -1] == END).all()

    middles = breakpoints[:, :-1] + lengths / 2
    found = [each_at(path, middles[:, piece]) for piece in range(pieces.max())]
    sides = [[one.active, one.active_box, abs(one.z) == problem["penalty"]] for one in found]
    sides = np.stack([np.hstack(parts) for parts in sides], axis=1)
    assert np.diff(sides, axis=1).any(axis=2)[real[:, 1 : pieces.max()]].all()
    assert pieces.max() > 10 and path.steps.sum() < 2 * pieces.sum()


def test_ends_where_the_problem_fails_and_proves_it(followed):
    problem, rates, path = followed
    assert set(path.status.tolist()) == {Status.SOLVED, Status.INFEASIBLE, Status.UNBOUNDED}
    end = np.asarray(path.breakpoints[:, -1])
    assert_matches_cold_solves(problem, rates, path, end)
    beyond, proof = moved(problem, rates, end + 1e-4), jax.tree.map(np.asarray, path.certificate)
    for i in np.flatnonzero(path.status == Status.INFEASIBLE):
        assert soft.proves_infeasible(
            soft.member(beyond, i), proof.y[i], proof.z[i], proof.z_box[i]
        )
    for i in np.flatnonzero(path.status == Status.UNBOUNDED):
        assert soft.proves_unbounded(soft.member(beyond, i), proof.x[i])
    early = end < END - 1e-4
    assert (each_at(path, end + 1e-4).status == path.status)[early].all()


def test_float32_paths_reach_the_last_bit(followed):
    problem, rates = jax.tree.map(np.float32, followed[:2])
    with jax.enable_x64(False):
        path = solve_path(problem, rates)
        t = 0.7 * np.asarray(path.breakpoints[:, -1])
        found = each_at(path, t)
    assert found.x.dtype == np.float32 and (path.status == followed[2].status).mean() > 0.98
    assert ((np.diff(path.breakpoints) > 0).sum(axis=1) == path.pieces).all()
    there = moved(*jax.tree.map(np.float64, (problem, rates, t)))
    soft.assert_right(there, found, 2e-5)
    # Only the regular problems are sure to keep their optimum when they are rounded.
    unique = np.flatnonzero(np.linalg.eigvalsh(problem["Q"])[: COUNT // 3, 0] > 1e-3)
    x, exact = np.asarray(found.x)[unique], np.asarray(jaxqp.solve(**there).x)[unique]
    assert len(unique) > 5 and (abs(x - exact).max(axis=1) < 1.2e-7 * abs(exact).max(axis=1)).all()


def test_a_bad_member_leaves_the_others_alone(followed):
    problem, rates, path = followed
    problem, rates = jax.tree.map(np.copy, (problem, rates))
    rates["c"][0, 0], rates["h"][1, 0], problem["Q"][2] = np.nan, np.inf, -np.eye(6)
    problem["lb"][3], problem["ub"][3] = 1.0, 0.0
    harmed = solve_path(problem, rates)
    expected = [Status.INVALID_INPUT, Status.INVALID_INPUT, Status.NONCONVEX, Status.INFEASIBLE]
    assert harmed.status[:4].tolist() == expected and not harmed.pieces[:4].any()
    np.testing.assert_array_equal(harmed.breakpoints[4:], path.breakpoints[4:])
    found = each_at(harmed, np.zeros(COUNT))
    assert found.status[:4].tolist() == expected and np.isfinite(found.x).all()


# The largest x1 + t x2 on the unit square, below x1 + x2 = 1.5: (1, 0), (1, 0.5), then (0.5, 1).
SQUARE = dict(Q=np.zeros((2, 2)), c=[-1.0, 0.0], G=[[1.0, 1.0]], h=[1.5], lb=0.0, ub=1.0)


def square_path(t, dc=(0.0, -1.0), dh=0.0, **changes):
    return solve_path(SQUARE | changes, dict(c=dc, h=dh), t, max_pieces=3)


def test_an_lp_jumps_between_vertices():
    path = square_path((-1.0, INF))
    assert path.success and path.breakpoints.tolist() == [-1, 0, 1, INF]
    found = path([-1, -0.01, 0.01, 0.99, 1.01, 1e9])
    np.testing.assert_allclose(found.x, [[1, 0]] * 2 + [[1, 0.5]] * 2 + [[0.5, 1]] * 2, atol=1e-14)


def test_an_early_end_is_exact_and_reported():
    with pytest.warns(jaxqp.SolveWarning, match="INFEASIBLE"):
        path = square_path((0.0, 9.0), dc=(0.0, 0.0), dh=-0.7, c=[-2.0, -1.0])
    np.testing.assert_allclose(path.breakpoints[: path.pieces + 1], [0, 0.5 / 0.7, 1.5 / 0.7])
    with pytest.warns(jaxqp.SolveWarning, match="4 of 6 values of t are off the path"):
        found = path([-1, 0, 1.5 / 0.7, 3, 10, np.nan])
    assert found.status.tolist() == [4, 0, 0, Status.INFEASIBLE, 4, 4]
    np.testing.assert_allclose(found.x[:4], [[1, 0.5], [1, 0.5], [0, 0], [0, 0]], atol=1e-14)

    path = square_path((-2.0, 5.0), h=[INF], ub=[1.0, INF])
    assert path.status == Status.UNBOUNDED and path.breakpoints[path.pieces] == 0
    with pytest.raises(jaxqp.SolveError, match="UNBOUNDED"):
        solve_path(SQUARE | dict(h=[INF], ub=INF), dict(c=0.0, h=0.0), max_pieces=3, throw=True)


def test_running_out_of_pieces_is_reported():
    path = square_path((-1.0, 9.0), dh=-0.1)
    assert path.status == Status.MAX_STEPS and path.pieces == 3
    np.testing.assert_allclose(path.breakpoints, [-1, 0, 1, 5])


def test_an_interval_may_be_one_point():
    path = square_path((0.5, 0.5))
    assert path.success and path.pieces == 0
    np.testing.assert_allclose(path([0.5] * 6).x, [[1, 0.5]] * 6)


def test_soft_limits_may_cross_and_q_may_be_convex_only_where_the_equalities_hold(followed):
    """The least of x y + x / 2 for y = 3 t / 2 - 2, with x softly within +-(1 - 3 t / 2)."""
    problem, rates = jax.tree.map(np.zeros_like, followed[:2])  # the same shapes and programs
    problem["Q"][:, 0, 1] = problem["Q"][:, 1, 0] = problem["A"][:, 0, 1] = problem["G"][
        :, 0, 0
    ] = 1
    problem["Q"][:, 2:, 2:] = np.eye(4)
    for name, value in dict(c=0.5, b=-2, penalty=1).items():
        problem[name][:, 0] = value
    for name, value in dict(h=1, h_lower=-1, lb=-4, ub=4).items():
        problem[name][:] = value
    rates["b"][:, 0], rates["h"][:, 0], rates["h_lower"][:, 0] = 1.5, -1.5, 1.5
    path = solve_path(problem, rates)
    assert path.success.all() and (path.pieces == 5).all()
    np.testing.assert_allclose(1.5 * path.breakpoints[0, :6], [0, 0.5, 1, 1.5, 2.5, 3])
    found = each_at(path, np.resize([0.25, 0.75, 1.25, 2, 2.75], COUNT) / 1.5)
    np.testing.assert_allclose(found.x[:5, 0], [4, 0.25, 0.25, -1, -4])
    np.testing.assert_allclose(found.z[:5, 0], [1, 0.75, 0.25, -0.5, -1])
    np.testing.assert_allclose(found.y[:5, 0], -found.x[:5, 0])


def test_plot_marks_the_breakpoints():
    pyplot = pytest.importorskip("matplotlib.pyplot")
    ax = square_path((-1.0, INF)).plot(labels=["a", "b"])
    curves, marks = ax.lines[:2], ax.lines[2:]
    assert [mark.get_xdata()[0] for mark in marks] == [-1, 0, 1]
    assert set(curves[1].get_ydata().round(12)) == {0, 0.5, 1}
    pyplot.close(ax.figure)


def test_derivatives_in_t_and_in_the_data():
    rng = np.random.default_rng(2)
    problem = planted.regular(rng, rank=3)[0] | dict(penalty=np.linspace(0.5, 2, 6))
    given = problem | dict(
        dc=3 * rng.standard_normal(5), dh=rng.random(6), t=np.linspace(0.1, 1.9, 7)
    )

    @jax.jit
    @jax.value_and_grad
    def loss(given):
        qp = jaxqp.QP(**{name: given[name] for name in problem})
        found = jaxqp.solve_path(qp, (0.0, END), dc=given["dc"], dh=given["dh"])(given["t"])
        parts = (found.x, found.y, found.z, found.z_box, found.objective)
        return sum(jax.numpy.sin(part).sum() for part in parts)

    gradient = loss(given)[1]
    for name, direction in oracle.random_like(rng, given).items():
        if name == "Q":  # a direction in which it stays semidefinite
            direction = problem["Q"] @ direction + direction.T @ problem["Q"]
        expected = oracle.central_difference(lambda at: loss(at)[0], given, {name: direction}, 1e-7)
        np.testing.assert_allclose(np.vdot(gradient[name], direction), expected, 1e-5, 1e-5)
    assert np.abs(gradient["t"]).min() > 0


def test_lasso_path_equals_lars():
    datasets = pytest.importorskip("sklearn.datasets")
    linear_model = pytest.importorskip("sklearn.linear_model")
    X, y = datasets.load_diabetes(return_X_y=True)
    alphas, _, coefficients = linear_model.lars_path(X, y, method="lasso")
    both = np.hstack([X, -X])
    qp = jaxqp.QP(both.T @ both / len(y), -both.T @ y / len(y), lb=0.0)

    # Down from a weight at which all is zero, and up from least squares, where all multipliers are.
    for sign, t in ((-1.0, (-3.0, 0.0)), (1.0, (0.0, 3.0))):
        path = jaxqp.solve_path(qp, t, dc=sign)
        assert path.success and path.pieces == len(alphas)
        knots = np.sort(sign * path.breakpoints[: path.pieces + 1])[::-1][1:]
        np.testing.assert_allclose(knots, alphas, rtol=0, atol=1e-10)
        x = path(sign * alphas).x
        np.testing.assert_allclose(x[:, :10] - x[:, 10:], coefficients.T, rtol=0, atol=1e-6)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (dict(dc=[1, 2, 3]), r"dc has shape \(3,\)"),
        (dict(db=1.0), "db was given, but the problem has no b"),
        (dict(t=1.0), "t must be a pair"),
        (dict(t=(1, 0)), "t must run upwards"),
        (dict(max_pieces=0), "max_pieces"),
        (dict(dc=np.ones((3, 2)), dh=np.ones((4, 1))), "do not broadcast"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        jaxqp.solve_path(jaxqp.QP(**SQUARE), **arguments)
