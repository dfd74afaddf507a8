"""Smoothed derivatives of degenerate linear programs, and of those that have no central path."""

import functools

import jax
import numpy as np
import pytest

import jaxqp
from jaxqp._derivatives import central_path

K, COUNT, MU = 5, 8, 0.03
N = K * K
A = np.vstack([np.kron(np.eye(K), np.ones(K)), np.kron(np.ones(K), np.eye(K))])
_rng = np.random.default_rng(0)
COSTS, ALONG = _rng.uniform(0.1, 2, (COUNT, N)), _rng.standard_normal(N)
FORMS = {
    "dense": (np.float64, jaxqp.DualActiveSet()),
    "dense float32": (np.float32, jaxqp.DualActiveSet()),
    "wide": (np.float64, jaxqp.ProximalNewton()),
}
every_form = pytest.mark.parametrize("form", FORMS)


def central_slope(c, A, b, along):
    """Of `along @ x` in c, at the centre for `A x = b` and `x >= 0`, by Newton on the dual."""
    y = np.zeros(len(b))
    for _ in range(2000):
        x = MU / (c - y @ A)
        weights = x**2 / MU
        inverse = np.linalg.pinv((A * weights) @ A.T, 1e-13)
        step = inverse @ (b - A @ x)
        decrement = np.sqrt(abs(step @ (b - A @ x)) / MU)
        if decrement < 1e-9:
            return weights * (inverse @ A @ (weights * along) @ A - along)
        y += step / (1 + decrement)
    raise AssertionError("the reference did not converge")


def loss(c, arrays, solver):
    solution = jaxqp.solve(jaxqp.Diagonal(0 * c[0]), c, **arrays, smoothing=MU, solver=solver)
    return (solution.x * ALONG.astype(c.dtype)).sum(), solution.success


_gradient = jax.jit(jax.grad(loss, has_aux=True), static_argnums=2)


def slopes(form, c=COSTS, gradient=_gradient, **changes):
    """Of assignments, with a soft row that has no limit unless it is given one."""
    dtype, solver = FORMS[form]
    arrays = dict(A=A, b=np.ones(2 * K), lb=np.zeros(N), G=np.eye(N)[0], h=np.inf, penalty=1)
    cast = functools.partial(jax.tree.map, lambda array: np.asarray(array, dtype))
    found, success = gradient(cast(c), cast(arrays | changes), solver)
    assert success.all() and found.dtype == dtype
    return np.asarray(found)


def assert_central(found, c=COSTS, A=A, kept=slice(None), tol=1e-4):
    expected = np.zeros_like(c)
    for row, costs in zip(expected, c, strict=True):
        row[kept] = central_slope(costs[kept], A[:, kept], np.ones(2 * K), ALONG[kept])
    errors = np.abs(found - expected).max(1) / np.abs(expected).max(1)
    assert np.all(errors < tol), errors


@every_form
def test_the_path_is_found_from_a_degenerate_vertex(form):
    assert_central(slopes(form))


@every_form
def test_the_path_is_found_among_ties(form):
    c = np.ceil(COSTS)
    assert_central(slopes(form, c), c)


@every_form
@pytest.mark.parametrize("h", [9, 0, -1])
def test_a_row_without_a_price_is_no_row(form, h):
    assert_central(slopes(form, h=h, penalty=0))


@every_form
def test_bounds_that_the_rows_force_to_bind_act_as_equalities(form):
    """The first two workers can only do the first two jobs, so nobody else may."""
    worker, job = np.divmod(np.arange(N), K)
    rows = A * ~((worker < 2) & (job >= 2))
    c = np.where(rows.any(0), COSTS, 1e6)  # a variable in no row hardly moves
    assert_central(slopes(form, c, A=rows), c, rows, (worker < 2) == (job < 2), 1e-3)


@every_form
def test_unbounded_minimisers_have_the_exact_derivative(form):
    """Two variables cancel in every row, and cost nothing."""
    rows, c = A.copy(), COSTS.copy()
    rows[:, 1], c[:, :2] = -rows[:, 0], 0
    np.testing.assert_allclose(slopes(form, c, A=rows), 0, atol=1e-6)


@pytest.mark.parametrize("solver", [jaxqp.DualActiveSet(fallback=False), jaxqp.ProximalNewton()])
def test_a_path_that_is_not_found_gives_nan_to_that_member_alone(monkeypatch, solver):
    monkeypatch.setattr(central_path, "MAX_NEWTON_STEPS", 1)

    def total(c, lb):
        return jaxqp.solve(
            jaxqp.Diagonal(np.ones(2)), c, lb=lb, smoothing=MU, solver=solver
        ).x.sum()

    found = jax.jit(jax.grad(total))(np.ones((2, 2)), np.array([[0, 0], [-np.inf, -np.inf]]))
    np.testing.assert_allclose(found, [[np.nan, np.nan], [-1, -1]])
