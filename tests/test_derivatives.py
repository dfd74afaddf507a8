"""The shared derivative rule, against finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxqp

from . import oracle, planted

N, P, M = 5, 1, 6


def outputs(problem):
    s = jaxqp.solve(**problem)
    return jnp.concatenate([s.x, s.y, s.z, s.z_box, s.objective[None]])


@jax.jit
def forward(problem, direction):
    return jax.jvp(outputs, (problem,), (direction,))


@jax.jit
def reverse(problem, weights):
    return jax.grad(lambda problem: weights @ outputs(problem))(problem)


def value(problem):
    return forward(problem, problem)[0]


def only(key, direction):
    return {name: change * (name == key) for name, change in direction.items()}


def assert_derivatives(problem, rng, keys=None, fields=slice(None)):
    """Forward and reverse mode, for one array at a time."""
    direction, weights = oracle.random_like(rng, problem), np.zeros(2 * N + P + M + 1)
    weights[fields] = rng.standard_normal(len(weights))[fields]
    gradient = reverse(problem, weights)
    assert_allclose(gradient["Q"], gradient["Q"].T, atol=1e-12)
    for key in keys or problem:
        expected = oracle.central_difference(value, problem, only(key, direction))
        found = forward(problem, only(key, direction))[1]
        assert_allclose(found[fields], expected[fields], rtol=1e-5, atol=1e-6, err_msg=key)
        assert_allclose(np.sum(gradient[key] * direction[key]), weights @ found, atol=1e-8)


@pytest.mark.parametrize("seed", range(6))
def test_every_output_in_every_array(seed):
    rng = np.random.default_rng(seed)
    assert_derivatives(planted.regular(rng)[0], rng)


@pytest.mark.parametrize("rank", range(N))
def test_a_semidefinite_cost_leaves_no_regularisation(rank):
    rng = np.random.default_rng(rank)
    problem, _ = planted.regular(rng, rank=rank)
    assert_derivatives(problem, rng, keys=set(problem) - {"Q"})
    direction = only("Q", problem)  # any other change could make Q indefinite
    expected = oracle.central_difference(value, problem, direction)
    assert_allclose(forward(problem, direction)[1], expected, rtol=1e-5, atol=1e-6)


def test_an_equality_that_holds_at_the_unconstrained_minimum():
    rng = np.random.default_rng(0)
    problem, x = planted.regular(rng)
    problem |= dict(c=-problem["Q"] @ x, **{k: problem[k] + 1 for k in ("h", "ub")})
    problem |= {k: problem[k] - 1 for k in ("h_lower", "lb")}
    assert_derivatives(problem, rng)


def test_a_fixed_variable_that_is_already_at_its_value_stays_fixed():
    problem, x = planted.regular(np.random.default_rng(0))
    wide = dict(h=np.full(M, 99.0), h_lower=np.full(M, -99.0), lb=x - 1, ub=x + 1)
    problem |= dict(c=-problem["Q"] @ x, **wide)
    problem["lb"][0] = problem["ub"][0] = x[0]
    assert_derivatives(problem, np.random.default_rng(1), keys=["Q", "c", "b"])


def test_a_degenerate_point_takes_the_derivative_of_an_adjoining_piece():
    problem, x = planted.regular(np.random.default_rng(0))
    wide = dict(h=np.full(M, 99.0), h_lower=np.full(M, -99.0), lb=x - 1, ub=x + 1)
    problem |= dict(c=-problem["Q"] @ x, **wide)
    problem["ub"][0] = x[0]
    direction = only("c", oracle.random_like(np.random.default_rng(1), problem))
    found = forward(problem, direction)[1][:N]
    ahead, behind = (
        (value(problem | dict(c=problem["c"] + t * direction["c"])) - value(problem))[:N] / t
        for t in (1e-6, -1e-6)
    )
    assert not np.allclose(ahead, behind, atol=1e-3)
    assert np.allclose(found, ahead, atol=1e-6) or np.allclose(found, behind, atol=1e-6)


@pytest.mark.parametrize("outer", [jax.jacfwd, jax.jacrev])
def test_second_order(outer):
    rng = np.random.default_rng(3)
    problem, _ = planted.regular(rng)
    direction, weights = oracle.random_like(rng, problem), rng.standard_normal(2 * N + P + M + 1)

    def gradient_at(t):
        return reverse({key: problem[key] + t * direction[key] for key in problem}, weights)

    expected = oracle.central_difference(lambda p: reverse(p, weights), problem, direction)
    found = jax.jit(outer(gradient_at))(0.0)
    for key in problem:
        assert_allclose(found[key], expected[key], rtol=1e-4, atol=1e-5, err_msg=key)


def one_solved_and_four_failed():
    problem, _ = planted.regular(np.random.default_rng(4))
    members = {key: np.stack([problem[key]] * 5) for key in ("Q", "c", "h")}
    members["c"][1, 0] = np.nan
    members["h"][2] = problem["h_lower"] - 1
    members["Q"][3] *= -1
    members["Q"][4, 0, 0] = np.inf
    return problem, members


def test_failed_members_leave_their_neighbours_and_shared_gradients_alone():
    problem, members = one_solved_and_four_failed()

    def loss(problem):
        s = jaxqp.solve(**problem)
        return sum(jnp.sum(part) for part in (s.x, s.y, s.z, s.z_box, s.objective)), s.status

    gradient, status = jax.jit(jax.grad(loss, has_aux=True))(problem | members)
    assert [jaxqp.Status(int(code)).name for code in status] == [
        *("SOLVED", "INVALID_INPUT", "INFEASIBLE", "NONCONVEX", "INVALID_INPUT")
    ]
    alone = reverse(problem, np.ones(2 * N + P + M + 1))
    for key in problem:
        assert_allclose(
            gradient[key][0] if key in members else gradient[key], alone[key], atol=1e-9
        )
        if key in members:
            assert_array_equal(gradient[key][1:], 0)


def test_failed_members_stop_a_nan_from_the_loss_at_first_and_second_order():
    problem, members = one_solved_and_four_failed()

    def loss(problem, weights):
        return jnp.sum(weights * jaxqp.solve(**problem).x ** 2)

    def derivatives(data, weights):
        direction = jax.tree.map(jnp.ones_like, data)
        return jax.jvp(lambda data: jax.grad(loss)(data, weights), (data,), (direction,))

    weights = np.array([1, np.nan, np.nan, np.inf, np.nan])[:, None]
    found = jax.jit(derivatives)(problem | members, weights)
    alone = jax.jit(derivatives)(problem, 1.0)
    for order, expected in zip(found, alone, strict=True):
        for key in problem:
            assert_allclose(
                order[key][0] if key in members else order[key], expected[key], atol=1e-8
            )
        for key in members:
            assert_array_equal(order[key][1:], 0)
