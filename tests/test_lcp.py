"""`solve_lcp`: planted answers and proofs, statuses, input checks and derivatives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxqp
from jaxqp import Status

from .oracle import central_difference

N, BATCH = 7, 600  # one shape, so that most tests share one compiled program
pytestmark = pytest.mark.filterwarnings("ignore::jaxqp.SolveWarning")


def planted(rng, n, feasible, orders):
    """A semidefinite M of any rank and skew, degenerate half the time; and the units of z."""
    whole = rng.random() < 0.5

    def draw(*shape):
        entries = rng.integers(-2, 3, shape) if whole else rng.standard_normal(shape)
        return entries * (rng.random(shape) < rng.choice([0.5, 1])).astype(float)

    root, skew = draw(n, rng.integers(n + 1)), draw(n, n) * rng.choice([0, 1, 1])
    skew -= skew.T
    first, second = np.abs(draw(2, n)) * np.eye(2)[rng.integers(2, size=n)].T
    if feasible:
        M = root @ root.T + skew
        q = second - M @ first
    else:  # `first` is the proof, with M'first = -second
        k = rng.integers(n)
        first[k], second[k] = 1, 0
        root[k] -= first @ root
        missing = second - skew @ first
        skew[:, k] += missing
        skew[k] -= missing
        M, q = root @ root.T + skew, draw(n)
        q[k] -= q @ first + rng.uniform(0.1, 2)
    units, size = (10 ** (orders * rng.uniform(-0.5, 0.5, shape)) for shape in (n, ()))
    M, q = (np.where(np.abs(array) < 1e-13, 0, array) for array in (M, q))
    return M, q, units, size


def verdicts(seed, count, n, dtype=np.float64, orders=8, tol=1e-8):
    """Per problem "right", "refused" or "lied", judged before it was badly scaled."""
    rng = np.random.default_rng(seed)
    feasible = rng.random(count) < 0.75
    cases = [planted(rng, n, kind, orders * rng.integers(2)) for kind in feasible]
    M, q, units, size = map(np.array, zip(*cases, strict=True))
    scaled = units[:, :, None] * M * units[:, None], size[:, None] * units * q
    solution = jaxqp.solve_lcp(*(array.astype(dtype) for array in scaled))
    assert solution.z.dtype == dtype

    z, w = solution.z * units / size[:, None], solution.w / units / size[:, None]
    residual = np.abs(np.einsum("bij,bj->bi", M, z) + q - w).max(1)
    solves = (z >= 0).all(1) & (w >= 0).all(1) & (z * w == 0).all(1)
    solves &= residual <= tol * (1 + np.abs(q).max(1) + z.max(1))
    y = solution.certificate * units
    y /= y.max(1, keepdims=True) + 1e-300
    proves = (y >= 0).all(1) & (np.einsum("bi,bij->bj", y, M).max(1) <= tol) & ((q * y).sum(1) < 0)
    said = np.asarray(solution.status)
    right = np.where(
        feasible, (said == Status.SOLVED) & solves, (said == Status.INFEASIBLE) & proves
    )
    return np.where(right, "right", np.where(said >= Status.MAX_STEPS, "refused", "lied"))


def regular(rng, *batch):
    """Definite and not symmetric."""
    root, skew = rng.standard_normal((2, *batch, N, N))
    M = root @ root.swapaxes(-1, -2) + np.eye(N) + 2 * (skew - skew.swapaxes(-1, -2))
    return M, rng.standard_normal((*batch, N))


def with_failures(rng, count):
    M, q = regular(rng, count)
    M[1], q[1] = 0, -1
    M[2] = np.diag(np.r_[np.ones(N - 1), -1e-6])
    M[3, 0, 0], q[4, 1] = np.nan, np.inf
    return M, q


def test_planted_problems_are_solved_or_proved_infeasible():
    assert set(verdicts(0, BATCH, N)) == {"right"}


def test_float32():
    found = verdicts(1, BATCH, N, np.float32, orders=0, tol=1e-3)
    assert "lied" not in found
    assert np.mean(found == "right") > 0.99


def test_float32_is_solved_to_its_last_bit():
    """At a condition of 1e5, against float64 on the same rounded data."""
    rng = np.random.default_rng(5)
    turn = np.linalg.qr(rng.standard_normal((BATCH, N, N)))[0]
    M = (turn * np.geomspace(1, 1e-5, N) @ turn.mT).astype(np.float32)
    q = -(M @ rng.uniform(0.5, 1, (BATCH, N, 1)))[..., 0].astype(np.float32)
    expected = np.linalg.solve(M.astype(float), -q.astype(float)[..., None])[..., 0]
    np.testing.assert_allclose(jaxqp.solve_lcp(M, q).z, expected, rtol=2e-7)


def test_a_certificate_holds_entry_by_entry():
    """Each row of M'y <= 0, by its own terms. A nearly singular M is not called infeasible."""
    rng = np.random.default_rng(6)
    cases = [planted(rng, N, False, 8) for _ in range(BATCH)]
    M, q, units, _ = map(np.array, zip(*cases, strict=True))
    M, q = units[:, :, None] * M * units[:, None], units * q
    M[0], q[0] = np.eye(N), 1
    M[0, :2, :2], q[0, :2] = [[1, -1], [-1, 1 + 1e-13]], -1
    solution = jaxqp.solve_lcp(M, q)
    assert solution.status[0] in (Status.SOLVED, Status.INACCURATE)
    assert np.mean(solution.status == Status.INFEASIBLE) > 0.99
    terms = np.asarray(solution.certificate)[:, :, None] * M
    assert np.all(terms.sum(1) <= 1e-14 * np.abs(terms).sum(1))


def test_a_warm_start_saves_pivots_and_a_bad_one_does_no_harm():
    rng = np.random.default_rng(7)
    M, q = regular(rng, BATCH)
    first, moved = jaxqp.solve_lcp(M, q), q + 0.01 * rng.standard_normal(q.shape)
    assert not jaxqp.solve_lcp(M, q, warm_start=first).steps.any()
    cold, warm = (jaxqp.solve_lcp(M, moved, warm_start=start) for start in (None, first))
    assert warm.steps.sum() < cold.steps.sum() / 10
    bad = jaxqp.WarmStart(x=np.where(first.z > 0, np.nan, 1))
    for solution in (warm, jaxqp.solve_lcp(M, moved, warm_start=bad)):
        np.testing.assert_allclose(solution.z, cold.z, atol=1e-12)


def test_failures_are_named_and_harm_no_neighbour():
    M, q = with_failures(np.random.default_rng(2), BATCH)
    with pytest.warns(jaxqp.SolveWarning, match=r"(?s)4 of 600.*index 1: no z.*M \+ M.T.*3, 4"):
        solution = jaxqp.solve_lcp(M, q)
    expected = [Status.INFEASIBLE, Status.NONCONVEX, Status.INVALID_INPUT, Status.INVALID_INPUT]
    assert solution.status[1:5].tolist() == expected
    assert not np.any(solution.z[1:5]) and not np.any(solution.w[1:5])
    clean = jaxqp.solve_lcp(*regular(np.random.default_rng(2), BATCH))
    np.testing.assert_array_equal(solution.z[5:], clean.z[5:])
    with pytest.raises(jaxqp.SolveError, match="NONCONVEX"):
        jaxqp.solve_lcp(M, q, throw=True)


def test_a_gradient_in_float64_within_a_local_x64():
    def first_entry(q):
        with jax.enable_x64(True):
            return jaxqp.solve_lcp([[2, -1], [1, 1]], q.astype(np.float64)).z[0].astype(q.dtype)

    with jax.enable_x64(False):
        gradient = jax.jit(jax.vmap(jax.grad(first_entry)))(np.array([[-1, -3]], np.float32))
    np.testing.assert_allclose(gradient, [[-1 / 3, -1 / 3]], rtol=1e-6)


def test_a_problem_full_of_ties():
    """The rows are cyclic shifts of each other, and the symmetric part is singular."""
    M, q = np.tile(np.eye(N), (BATCH, 1, 1)), np.ones((BATCH, N))
    M[:, :3, :3], q[:, :3] = [[1, 2, 0], [0, 1, 2], [2, 0, 1]], -1
    np.testing.assert_allclose(jaxqp.solve_lcp(M, q).z[0, :3], 1 / 3)


def test_batch_axes_broadcast_and_steps_run_out():
    rng = np.random.default_rng(3)
    M, q = regular(rng, 2, 1)[0], regular(rng, 40)[1]
    solver = jaxqp.PrincipalPivoting(max_steps=3, batching="lock_step")
    solution = jaxqp.solve_lcp(M, q, solver=solver)
    assert solution.z.shape == (2, 40, N)
    assert set(solution.status.ravel().tolist()) == {Status.SOLVED, Status.MAX_STEPS}
    assert solution.steps.max() == 3
    residual = np.abs(np.einsum("...ij,...j", M, solution.z) + q - solution.w).max(-1)
    assert residual[np.asarray(solution.success)].max() < 1e-12


def test_derivatives_to_second_order():
    rng = np.random.default_rng(4)
    problem = dict(zip("Mq", with_failures(rng, 8), strict=True)) | {"shared": np.zeros(N)}
    direction = {key: rng.standard_normal(value.shape) for key, value in problem.items()}
    direction["M"][1:3] = 0  # these two lie on the edge of their status
    weights = rng.standard_normal((2, N))

    def loss(problem):
        solution = jax.vmap(jaxqp.solve_lcp)(problem["M"], problem["q"] + problem["shared"])
        return jnp.sum(jnp.sin(solution.z @ weights[0]) + (solution.w @ weights[1]) ** 2)

    @jax.jit
    def derivatives(problem):
        return jax.jvp(jax.value_and_grad(loss), (problem,), (direction,))

    (_, gradient), (slope, curvature) = derivatives(problem)
    expected_slope, expected_curvature = central_difference(
        lambda problem: derivatives(problem)[0], problem, direction
    )
    np.testing.assert_allclose(slope, expected_slope, rtol=1e-6)
    np.testing.assert_allclose(sum(np.vdot(gradient[k], direction[k]) for k in problem), slope)
    for key in problem:
        np.testing.assert_allclose(curvature[key], expected_curvature[key], rtol=1e-5, atol=1e-6)
    for key in "Mq":
        assert not np.any(gradient[key][1:5]) and np.any(gradient[key][0])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (dict(M=np.ones((2, 3)), q=np.ones(2)), r"M has shape \(2, 3\)"),
        (dict(M=np.eye(2), q=np.ones(3)), r"q has shape \(3,\).*expected \(2,\)"),
        (dict(M=np.eye(2), q=np.ones((2, 1))), "Flatten the column"),
        (dict(M=np.ones((3, 2, 2)), q=np.ones((4, 2))), "do not broadcast"),
        (dict(M=1j * np.eye(2), q=np.ones(2)), "M must hold real numbers"),
        (dict(M=np.eye(2), q=None), "q must hold real numbers"),
        (dict(M=np.broadcast_to(0.0, (9000, 9000)), q=np.ones(9000)), "too large"),
        (dict(M=np.eye(2), q=np.ones(2), solver=jaxqp.Wolfe()), "PrincipalPivoting"),
        (dict(M=np.eye(2), q=np.ones(2), warm_start=np.ones(2)), "must be an LCPSolution"),
        (dict(M=np.eye(2), q=np.ones(2), warm_start=jaxqp.WarmStart([1])), "warm_start.x has"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        jaxqp.solve_lcp(**arguments)
