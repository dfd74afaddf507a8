"""All six methods on the same cases. Each is compiled three times: cold, warm and in float32."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxqp

from . import oracle, planted
from .methods import METHODS

COUNT, SIZES = 100, dict(n=6, p=2, m=8)

pytestmark = pytest.mark.parametrize("method", METHODS)


def loss(problem, solver):
    s = jaxqp.solve(**problem, solver=solver)
    return s.objective + jnp.sum(jnp.sin(jnp.concatenate([s.x, s.y, s.z, s.z_box]))), s


solve_and_differentiate = jax.jit(jax.vmap(jax.value_and_grad(loss, has_aux=True), (0, None)))


def regular(seed, ranks=(6,)):
    rng = np.random.default_rng(seed)
    drawn = [planted.regular(rng, rank=rng.choice(ranks), **SIZES) for _ in range(COUNT)]
    return planted.batch([problem for problem, _ in drawn]), np.array([x for _, x in drawn])


def test_planted_optima_for_every_rank(method):
    problems, optima = regular(0, ranks=range(7))
    (_, solution), _ = solve_and_differentiate(problems, method())
    oracle.assert_optimal(problems, solution)
    assert_allclose(solution.x, optima, atol=1e-9)


def test_derivatives(method):
    problems, _ = regular(1)
    direction = oracle.random_like(np.random.default_rng(2), problems)
    _, gradient = solve_and_differentiate(problems, method())
    found = sum((gradient[key] * direction[key]).reshape(COUNT, -1).sum(1) for key in problems)
    expected = oracle.central_difference(
        lambda p: solve_and_differentiate(p, method())[0][0], problems, direction, step=1e-7
    )
    assert_allclose(found, expected, rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize("status", planted.KINDS)
def test_degenerate_infeasible_and_unbounded_problems(method, status):
    rng = np.random.default_rng(3)
    cases = [planted.hard(rng, status=status, **SIZES) for _ in range(COUNT)]
    problems = planted.batch([case.problem for case in cases])
    (_, solution), gradient = solve_and_differentiate(problems, method())
    assert oracle.tally(cases, solution) == {"right": COUNT}
    for part in gradient.values():
        assert np.isfinite(part).all() if status == "SOLVED" else not part.any()


def test_a_cost_that_is_convex_only_where_the_equalities_hold(method):
    problems, optima = regular(7)
    A, b = problems["A"], problems["b"]
    problems["Q"] -= 100 * A.mT @ A  # on A x = b, these two changes add a constant
    problems["c"] += 100 * np.einsum("bi,bij->bj", b, A)
    # Q = diag(1, -1e-3), c = [1, 1] and x1 = 0, with four more variables that stay at zero.
    small = dict(Q=np.diag([1, -1e-3, 1, 1, 1, 1]), c=[1, 1, 0, 0, 0, 0], A=np.eye(6)[1:3], b=0)
    for key, value in (small | dict(G=0, h=1, h_lower=-1, lb=-np.inf, ub=np.inf)).items():
        problems[key][0] = value
    optima[0] = [-1, 0, 0, 0, 0, 0]
    assert np.all(np.linalg.eigvalsh(problems["Q"])[:, 0] < 0)

    (_, solution), gradient = solve_and_differentiate(problems, method())
    oracle.assert_optimal(problems, solution)
    assert_allclose(solution.x, optima, atol=1e-9)
    # There x0 = -c0, x1 = b0 and y0 = 1e-3 b0 - c1.
    assert_allclose(gradient["c"][0, :2], [-1 - np.cos(1), -np.cos(1)])
    assert_allclose(gradient["b"][0, 0], 2 + 1e-3 * np.cos(1))
    direction = oracle.random_like(np.random.default_rng(8), {k: problems[k] for k in "Qcb"})
    found = sum((gradient[key] * direction[key]).reshape(COUNT, -1).sum(1) for key in direction)
    expected = oracle.central_difference(
        lambda p: solve_and_differentiate(p, method())[0][0], problems, direction
    )
    assert_allclose(found, expected, rtol=1e-3, atol=1e-3)


def test_bad_members_are_named_and_harm_no_other(method):
    problems, optima = regular(4)
    problems["G"][0, 0, 0], problems["Q"][1] = np.nan, -problems["Q"][1]
    (_, solution), gradient = solve_and_differentiate(problems, method())
    assert solution.status[:2].tolist() == [jaxqp.Status.INVALID_INPUT, jaxqp.Status.NONCONVEX]
    assert_allclose(solution.x[2:], optima[2:], atol=1e-9)
    assert all(np.isfinite(part).all() and not part[:2].any() for part in gradient.values())


def test_warm_starts_change_the_steps_and_not_the_optimum(method):
    problems, optima = regular(5, ranks=(0, 3, 6))
    (_, cold), _ = solve_and_differentiate(problems, method())
    optimal = jaxqp.WarmStart(cold.x, cold.active, cold.active_box)
    stale = jax.tree.map(lambda leaf: jnp.roll(leaf, 1, axis=0), optimal)
    everything = jax.tree.map(lambda leaf: jnp.full(leaf.shape, 1, leaf.dtype), optimal)
    not_a_number = jaxqp.WarmStart(cold.x * jnp.nan, -cold.active, -cold.active_box)
    for guess in (optimal, stale, everything, not_a_number):
        warm = jaxqp.solve(**problems, solver=method(), warm_start=guess, throw=True)
        assert_allclose(warm.x, optima, atol=1e-9)
        assert warm.steps.any() == (guess is not optimal)


def test_float32_in_lock_step(method):
    problems, optima = regular(6)
    problems = jax.tree.map(np.float32, problems)
    solution = jaxqp.solve(**problems, solver=method(batching="lock_step"), throw=True)
    assert solution.x.dtype == np.float32
    assert_allclose(solution.x, optima, atol=2e-3)
