"""Each update of the R factor gives what a fresh QR factorisation gives."""

import jax
import numpy as np
import pytest

from jaxqp._methods.proximal_multipliers import triangular

factorise, solve_normal = jax.jit(triangular.factorise), jax.jit(triangular.solve_normal)
add_row, delete_row = jax.jit(triangular.add_row), jax.jit(triangular.delete_row)
add_column, delete_column = jax.jit(triangular.add_column), jax.jit(triangular.delete_column)
ROWS, N = 12, 6
SOME = np.array([True, False, True, True, False, True])


@pytest.fixture
def matrix():
    return np.random.default_rng(0).standard_normal((ROWS, N))


def without_row(matrix, i):
    return matrix * (np.arange(ROWS) != i)[:, None]


def assert_factors(factor, matrix, columns, tol=1e-13):
    order = np.asarray(factor.order[: factor.size])
    assert sorted(order) == list(np.flatnonzero(columns))
    np.testing.assert_array_equal(factor.columns, columns)
    fresh, expected = np.linalg.qr(matrix[:, order], mode="r"), np.zeros((N, N))
    expected[: len(order), order] = np.sign(np.diag(fresh))[:, None] * fresh
    np.testing.assert_allclose(factor.R, expected, atol=tol, rtol=0)


def test_a_fresh_factor_solves_the_normal_equations(matrix):
    factor, vector = factorise(matrix, SOME), np.arange(1.0, N + 1)
    assert_factors(factor, matrix, SOME)
    x = np.asarray(solve_normal(factor, vector))
    np.testing.assert_allclose((matrix.T @ matrix @ x)[SOME], vector[SOME])
    assert not x[~SOME].any()


def test_dependent_and_zero_columns_are_left_out(matrix):
    matrix[:, 1], matrix[:, 4] = 1e6 * (matrix[:, 0] - matrix[:, 2]), 0
    factor = factorise(matrix, np.ones(N, bool))
    assert factor.size == 4
    assert_factors(factor, matrix, np.asarray(factor.columns), tol=1e-8)


def test_adding_a_row(matrix):
    assert_factors(add_row(factorise(without_row(matrix, 3), SOME), matrix[3]), matrix, SOME)


def test_deleting_a_row(matrix):
    factor = delete_row(factorise(matrix, SOME), matrix[3])
    assert factor.safe
    assert_factors(factor, without_row(matrix, 3), SOME)


@pytest.mark.parametrize("left", [0, 1e-5])
def test_deleting_the_row_that_carries_a_column_is_unsafe(matrix, left):
    matrix[np.arange(ROWS) != 3, 2] *= left
    assert not delete_row(factorise(matrix, SOME), matrix[3]).safe


def test_adding_a_column(matrix):
    factor, _, independent = add_column(factorise(matrix, SOME), matrix, 1)
    assert independent
    assert_factors(factor, matrix, SOME | (np.arange(N) == 1))


def test_a_nearly_dependent_column_keeps_its_small_diagonal_entry(matrix):
    matrix[:, 1] = matrix[:, 0] + 1e-9 * matrix[:, 1]
    factor, _, _ = add_column(factorise(matrix, SOME), matrix, 1)
    assert_factors(factor, matrix, SOME | (np.arange(N) == 1), tol=1e-14)


def test_a_dependent_column_gives_a_null_vector_instead(matrix):
    matrix[:, 1] = matrix[:, 0] - 2 * matrix[:, 5]
    factor, null, independent = add_column(factorise(matrix, SOME), matrix, 1)
    assert not independent
    assert_factors(factor, matrix, SOME)
    np.testing.assert_allclose(null, [-1, 1, 0, 0, 0, 2], atol=1e-14)


@pytest.mark.parametrize("j", np.flatnonzero(SOME).tolist())
def test_deleting_a_column(matrix, j):
    assert_factors(delete_column(factorise(matrix, SOME), j), matrix, SOME & (np.arange(N) != j))


def test_a_long_run_of_updates_does_not_drift(matrix):
    rng, rows, columns = np.random.default_rng(1), np.ones((ROWS, 1), bool), SOME.copy()
    factor = factorise(matrix, columns)
    for _ in range(300):
        i, j = int(rng.integers(N + 2, ROWS)), int(rng.integers(N))
        factor = (delete_row if rows[i, 0] else add_row)(factor, matrix[i])
        rows[i] ^= True
        factor = delete_column(factor, j) if columns[j] else add_column(factor, rows * matrix, j)[0]
        columns[j] ^= True
        assert_factors(factor, rows * matrix, columns, tol=1e-11)
