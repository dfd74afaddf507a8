"""Guessed bounds, which the default method holds while it factors Q."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxqp

from . import oracle, planted

pytestmark = pytest.mark.filterwarnings("ignore::jaxqp.SolveWarning")
SIZES, COUNT = dict(n=10, p=1, m=4), 60


@jax.jit
def solve_and_differentiate(problems, active, active_box):
    def loss(c):
        guess = jaxqp.WarmStart(active=active, active_box=active_box)
        solution = jaxqp.solve(**problems | dict(c=c), warm_start=guess)
        return (solution.x**3).sum(), solution

    return jax.grad(loss, has_aux=True)(problems["c"])


def guesses():
    """None, a random one, and every bound on either side, which leaves the equality no room."""
    rng = np.random.default_rng(0)
    rows, box = (rng.integers(-1, 2, (COUNT, SIZES[size]), np.int32) for size in "mn")
    return [(0 * rows, 0 * box), (rows, box), (0 * rows, 0 * box + 1), (0 * rows, 0 * box - 1)]


def test_no_guess_changes_an_optimum_or_its_derivative():
    rng = np.random.default_rng(0)
    ranks = np.resize([10, 10, 7, 0], COUNT)
    problems, optima = zip(*(planted.regular(rng, **SIZES, rank=r) for r in ranks), strict=True)
    problems = planted.batch(problems)
    expected, cold = solve_and_differentiate(problems, *guesses()[0])
    right = cold.active, cold.active_box
    for guess in [*guesses(), right]:
        gradient, warm = solve_and_differentiate(problems, *guess)
        assert_allclose(warm.x, optima, atol=1e-8)
        assert_allclose(gradient, expected, rtol=1e-6, atol=1e-7)
    assert cold.active_box.any() and cold.steps.any()
    assert_array_equal(warm.steps, 0)


def test_no_guess_changes_a_verdict():
    """These have infinite and equal bounds, dependent rows and bad scales."""
    cases = planted.mixed(0, COUNT, **SIZES)
    problems = planted.batch([case.problem for case in cases])
    for guess in guesses():
        _, solution = solve_and_differentiate(problems, *guess)
        assert oracle.tally(cases, solution) == {"right": COUNT}


def test_guessed_bounds_hide_no_negative_curvature():
    rng = np.random.default_rng(0)
    problems = planted.batch([planted.regular(rng, **SIZES)[0] for _ in range(COUNT)])
    problems["Q"][:, -1, -1], problems["A"][..., -1] = -1, 0
    _, solution = solve_and_differentiate(problems, *guesses()[2])
    assert_array_equal(solution.status, jaxqp.Status.NONCONVEX)
