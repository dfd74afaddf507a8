"""Smoothed derivatives against differences of an independent Newton solve of the barrier."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental import checkify

import jaxqp

from . import oracle, planted

COUNT = 24
FIELDS = ("x", "y", "z", "z_box", "objective")
pytestmark = pytest.mark.filterwarnings("ignore::jaxqp.SolveWarning")


def central_point(problem, mu):
    """x, y, z, z_box and the objective on the central path, by Newton's method in NumPy."""
    Q, c, normals, lower, upper = oracle.stacked(problem)
    equal = lower == upper
    above, below = np.isfinite(upper) & ~equal, np.isfinite(lower) & ~equal
    E, e = normals[equal], upper[equal]
    C, d = np.vstack([normals[above], -normals[below]]), np.r_[upper[above], -lower[below]]
    x, y, s, z = np.zeros(len(c)), np.zeros(len(e)), np.ones(len(d)), np.ones(len(d))
    for _ in range(200):
        target = max(mu, 0.2 * s @ z / len(s))
        primal = C @ x + s - d
        force = Q @ x + c + y @ E + (target + z * primal) / s @ C
        kkt = np.block([[Q + C.T * (z / s) @ C, E.T], [E, np.zeros((len(e), len(e)))]])
        dx, dy = np.split(np.linalg.solve(kkt, -np.r_[force, E @ x - e]), [len(x)])
        ds = -primal - C @ dx
        dz = (target - z * ds) / s - z
        change = np.r_[ds / s, dz / z]
        t = 1 / max(1, -change.min() / 0.9)
        x, y, s, z = x + t * dx, y + t * dy, s + t * ds, z + t * dz
        if target == mu and np.abs(change).max() < 1e-8:
            break
    else:
        raise AssertionError("the reference did not converge")
    u = np.zeros(len(upper))
    u[equal], u[above] = y, z[: above.sum()]
    u[below] -= z[above.sum() :]
    parts = np.split(u, [len(problem.get("b", ())), len(u) - len(x)])
    return np.concatenate([x, *parts, [x @ Q @ x / 2 + c @ x]])


def soft_central_point(problem, mu):
    """The same for `h_lower <= G x - over + under <= h`, with the slacks as priced variables."""
    (m, n), weights = problem["G"].shape, problem["penalty"]
    lower, upper = problem.get("h_lower", np.full(m, -np.inf)), problem["h"]
    soft = np.isfinite(weights)
    crossing = weights[soft] @ np.maximum(lower - upper, 0)[soft]
    lower, upper = np.sort([lower, upper], axis=0)
    over, under = soft & np.isfinite(upper), soft & np.isfinite(lower)
    added = over.sum() + under.sum()
    wide = dict(
        Q=np.pad(problem["Q"], (0, added)),
        c=np.r_[problem["c"], weights[over], weights[under]],
        A=np.pad(problem["A"], ((0, 0), (0, added))),
        b=problem["b"],
        G=np.c_[problem["G"], -np.eye(m)[:, over], np.eye(m)[:, under]],
        h=upper,
        h_lower=lower,
        lb=np.r_[problem.get("lb", np.full(n, -np.inf)), np.zeros(added)],
        ub=np.r_[problem.get("ub", np.full(n, np.inf)), np.full(added, np.inf)],
    )
    point = central_point(wide, mu)
    return np.r_[point[:n], point[n + added : -1 - added], point[-1] + crossing]


def flat_solution(problem, mu):
    solution = jaxqp.solve(**problem, smoothing=mu)
    parts = [getattr(solution, name) for name in FIELDS[:-1]]
    return jnp.concatenate([*parts, solution.objective[..., None]], axis=-1)


@jax.jit
def _forward(problem, direction, mu):
    return jax.jvp(lambda problem: flat_solution(problem, mu), (problem,), (direction,))


def forward(problem, direction, mu):
    """It waits for the result: JAX reads NumPy's arrays in place, and the tests edit them."""
    return jax.device_get(_forward(problem, direction, mu))


@functools.cache
def cases():
    """QPs, semidefinite QPs and LPs, some with infinite and with pinned limits."""
    rng = np.random.default_rng(0)
    problems, directions = [], []
    for i in range(COUNT):
        problem, x = planted.regular(rng, rank=(5, 2, 0)[i % 3])
        direction = oracle.random_like(rng, problem)
        slack = problem["h"] - problem["G"] @ x
        if i % 2:
            problem["h"][np.argmax(slack)] = np.inf
        if i % 4 > 1:
            for lower, upper, values in (("h_lower", "h", problem["G"] @ x), ("lb", "ub", x)):
                for j in np.flatnonzero(np.isclose(problem[lower], values))[:1]:
                    problem[upper][j], direction[upper][j] = problem[lower][j], direction[lower][j]
        problems.append(problem)
        directions.append(direction)
    return problems, directions


@functools.cache
def soft_cases():
    """Rows that conflict, stay hard, have one limit, equal limits, or limits that cross."""
    rng = np.random.default_rng(3)
    problems, directions = [], []
    for i in range(COUNT):
        problem = planted.regular(rng, rank=(5, 2, 0)[i % 3])[0]
        problem["penalty"] = rng.uniform(0.2, 4, 6) * (100 if i % 5 == 0 else 1)
        direction = oracle.random_like(rng, problem)
        G, h, h_lower = problem["G"], problem["h"], problem["h_lower"]
        G[1], h_lower[1], h[1] = G[0], h[0] + 1, h[0] + 2
        if i % 2:
            problem["penalty"][3], h_lower[4], h[5] = np.inf, -np.inf, np.inf
        if i % 4 == 0:
            h_lower[2] = h[2] + 0.5
        if i % 4 == 1:
            h_lower[2], direction["h_lower"][2] = h[2], direction["h"][2]
        problems.append(problem)
        directions.append(direction)
    return problems, directions


def reference(mu, step=1e-6):
    point = functools.partial(central_point, mu=mu)
    pairs = zip(*cases(), strict=True)
    return np.array([oracle.central_difference(point, *pair, step) for pair in pairs])


def assert_close(got, expected, tol):
    """Relative to each problem's largest entry."""
    errors = np.abs(got - expected).max(-1) / (1 + np.abs(expected).max(-1))
    assert errors.max() <= tol, errors


@pytest.mark.parametrize("mu", [10.0, 0.1, 1e-3])
def test_derivatives_are_those_of_the_central_path(mu):
    _, tangent = forward(*map(planted.batch, cases()), mu)
    assert_close(tangent, reference(mu), 1e-6)


@pytest.mark.parametrize("mu", [10.0, 0.1, 1e-3])
def test_soft_rows_have_the_central_path_of_their_slack_form(mu):
    point = functools.partial(soft_central_point, mu=mu)
    expected = [oracle.central_difference(point, *pair) for pair in zip(*soft_cases(), strict=True)]
    _, tangent = forward(*map(planted.batch, soft_cases()), mu)
    assert_close(tangent, np.array(expected), 1e-5)


def test_a_row_with_a_weight_of_zero_is_no_row():
    problem, direction = map(planted.batch, soft_cases())
    problem["penalty"][:, 0] = 0
    free = forward(problem, direction, 0.1)[1]
    problem["penalty"][:, 0], problem["h_lower"][:, 0], problem["h"][:, 0] = 1, -np.inf, np.inf
    assert_close(free, forward(problem, direction, 0.1)[1], 1e-9)


def test_the_solution_stays_exact_and_its_derivative_is_the_limit():
    problem, direction = map(planted.batch, cases())
    exact, exact_tangent = forward(problem, direction, 0.0)
    errors = []
    for mu in (1e-3, 1e-6, 1e-9, 1e-14):
        value, tangent = forward(problem, direction, mu)
        np.testing.assert_array_equal(value, exact)
        errors.append(np.median(np.abs(tangent - exact_tangent).max(-1)))
    assert errors == sorted(errors, reverse=True)
    assert_close(tangent, exact_tangent, 1e-7)


def test_float32_in_reverse_mode_follows_the_path_to_a_small_mu():
    problem, direction = (planted.batch(part, np.float32) for part in cases())
    weights = np.random.default_rng(1).standard_normal((COUNT, 18)).astype(np.float32)
    gradient = jax.jit(jax.grad(lambda problem, mu: jnp.sum(flat_solution(problem, mu) * weights)))
    for mu in (1.0, 1e-2, 1e-6):
        got = gradient(problem, mu)
        assert all(part.dtype == np.float32 for part in got.values())
        slopes = sum((got[key] * direction[key]).reshape(COUNT, -1).sum(1) for key in got)
        expected = np.array(forward(*map(planted.batch, cases()), mu)[1]) * weights
        assert np.all(np.abs(slopes - expected.sum(1)) <= 2e-3 * np.abs(expected).sum(1))


def test_second_derivatives_with_one_sided_soft_rows_in_lock_step():
    rng = np.random.default_rng(2)
    G, weights = rng.standard_normal((4, 3)), rng.standard_normal(3)
    G[3] = -G[0]
    problem = dict(Q=np.eye(3) / 4, c=rng.standard_normal(3), A=np.ones((1, 3)), b=np.ones(1), G=G)
    problem |= dict(h=np.array([-1.0, 1, 0, 0]), penalty=np.array([1.0, 2, 3, 4]))
    direction = oracle.random_like(rng, problem)

    def along(t):
        return {key: problem[key] + t * direction[key] for key in problem}

    def by_hand(t):
        point = soft_central_point(along(t), 0.1)
        return point[:3] @ weights + point[3:8].sum() + point[-1]

    def loss(t):
        solver = jaxqp.DualActiveSet(batching="lock_step", fallback=False)
        solution = jaxqp.solve(**along(t), smoothing=0.1, solver=solver)
        return solution.x @ weights + solution.y.sum() + solution.z.sum() + solution.objective

    first, second = jax.jit(lambda t: jax.jvp(jax.grad(loss), (t,), (1.0,)))(0.0)
    behind, here, ahead = map(by_hand, (-1e-4, 0, 1e-4))
    np.testing.assert_allclose(first, (ahead - behind) / 2e-4, rtol=1e-5)
    np.testing.assert_allclose(second, (ahead - 2 * here + behind) / 1e-8, rtol=1e-4)


def test_failed_members_have_zero_derivatives_and_leave_the_others_alone():
    problem, direction = map(planted.batch, cases())
    _, before = forward(problem, direction, 0.1)
    problem["c"][0, 0], problem["G"][1, 0, 0], problem["Q"][3] = np.nan, np.inf, -np.eye(5)
    problem["lb"][2], problem["ub"][2] = 100.0, 101.0
    _, after = forward(problem, direction, 0.1)
    np.testing.assert_array_equal(after[:4], 0)
    np.testing.assert_array_equal(after[4:], before[4:])


def test_an_equality_written_as_two_rows_is_smoothed_as_an_equality():
    problem, direction = map(planted.batch, cases())
    direction = {key: value * (key == "c") for key, value in direction.items()}
    for key, limit in (("h", np.inf), ("h_lower", -np.inf)):
        problem[key][:, :2] = limit
    _, expected = forward(problem, direction, 0.1)
    problem["G"][:, :2] = problem["A"] * [[1], [-1]]
    problem["h"][:, :2] = problem["b"] * [1, -1]
    assert_close(forward(problem, direction, 0.1)[1][:, :5], expected[:, :5], 1e-7)
    problem["A"][:], problem["b"][:] = 0, 0
    assert_close(forward(problem, direction, 0.1)[1][:, :5], expected[:, :5], 1e-7)


def test_derivatives_are_finite_on_degenerate_problems():
    direction = planted.batch(cases()[1])
    for seed in range(10):
        problem = planted.batch([p.problem for p in planted.mixed(seed, COUNT, n=5, p=1, m=6)])
        assert np.isfinite(forward(problem, direction, 0.1)[1]).all()


def test_inside_shard_map_and_under_the_debugging_tools():
    """Infinite limits and weights are no fault, and no constant is sent to a device late."""
    problem = dict(Q=np.eye(2), A=np.ones((1, 2)), b=np.ones(1), G=np.eye(2))
    problem |= dict(h=np.array([0.2, np.inf]), penalty=np.array([3, np.inf]))
    costs = np.array([[1.0, 2], [2, 0.5]])
    mesh = jax.make_mesh((2,), ("batch",), axis_types=(jax.sharding.AxisType.Auto,))

    def loss(c):
        solver = jaxqp.DualActiveSet(fallback=False)  # which compiles sooner
        return jaxqp.solve(**problem, c=c, lb=0, smoothing=0.1, solver=solver).x[:, 0].sum()

    def by_hand(moved):
        return soft_central_point(problem | moved | {"lb": np.zeros(2)}, 0.1)[0]

    gradient, rows = jax.grad(loss), jax.P("batch")
    sharded = jax.jit(jax.shard_map(gradient, mesh=mesh, in_specs=rows, out_specs=rows))
    placed = jax.device_put(costs, jax.NamedSharding(mesh, rows))
    with jax.debug_infs(True), jax.debug_nans(True), jax.transfer_guard("disallow"):
        slopes = sharded(placed)
    error, checked = jax.jit(checkify.checkify(gradient, checkify.all_checks))(costs)
    assert error.get() is None
    expected = [
        [oracle.central_difference(by_hand, {"c": c}, {"c": e}) for e in np.eye(2)] for c in costs
    ]
    np.testing.assert_allclose([slopes, checked], [expected] * 2, rtol=1e-5)


@pytest.mark.parametrize("smoothing", [-0.1, np.nan, np.inf, [0.1, 0.2], "some"])
def test_a_bad_value_is_refused(smoothing):
    with pytest.raises(ValueError, match="smoothing must"):
        jaxqp.solve(np.eye(2), np.ones(2), smoothing=smoothing)


def test_a_traced_negative_value_gives_no_derivative():
    np.testing.assert_array_equal(forward(*map(planted.batch, cases()), -1.0)[1], 0)
