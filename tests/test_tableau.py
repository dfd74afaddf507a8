"""The tableau pivot and its ratio test."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxqp._backend.vectors import ratio_test
from jaxqp._methods._pivoting.tableau import Tableau, lexicographic_ratio_test, pivot


def new_tableau(matrix):
    """The first c variables are nonbasic, and `matrix` gives the last r in terms of them."""
    r, c = matrix.shape
    variables = jnp.arange(c + r, dtype=jnp.int32)
    row, column = jnp.maximum(variables - c, -1), jnp.where(variables < c, variables, -1)
    return Tableau(matrix, variables[c:], variables[:c], row, column)


def test_pivots_keep_the_equations():
    rng = np.random.default_rng(0)
    matrix, moves, costs = rng.standard_normal((3, 4)), *rng.standard_normal((2, 7))

    @jax.jit
    def read(matrix, moves, costs):
        tableau = pivot(pivot(pivot(new_tableau(matrix), 1, 5), 3, 4), 5, 3)
        return tableau.basic, tableau.edge(4), tableau.follow(moves), tableau.slopes(costs)

    basic, edge, followed, slopes = read(matrix, moves, costs)
    assert np.flatnonzero(basic).tolist() == [1, 5, 6]
    for point in edge, np.where(basic, followed, moves):
        np.testing.assert_allclose(matrix @ point[:4], point[4:], atol=1e-12)
    np.testing.assert_allclose(slopes @ moves, costs @ followed)


def simplex_on_beales_problem(choose_leaving):
    """The objective after at most 30 pivots by the rule of the most negative reduced cost."""
    costs = jnp.array([-0.75, 20, -0.5, 6, 0, 0, 0])
    tableau = new_tableau(-jnp.array([[0.25, -8, -1, 9], [0.5, -12, -0.5, 3], [0, 0, 1, 0]]))
    values = jnp.array([0.0, 0, 0, 0, 0, 0, 1])

    @jax.jit
    def step(tableau, values):
        reduced = jnp.where(tableau.basic, 0, costs + tableau.slopes(costs))
        entering = jnp.argmin(reduced).astype(jnp.int32)
        rates = tableau.edge(entering)
        length, leaving = choose_leaving(tableau, values, -rates)
        return reduced.min(), pivot(tableau, entering, leaving), values + length * rates

    for _ in range(30):
        slope, *moved = step(tableau, values)
        if slope >= 0:
            break
        tableau, values = moved
    return float(costs @ values)


def test_lexicographic_ties_end_a_cycle():
    def first_tied(tableau, values, falls):
        return ratio_test(values, falls, falls > 0)

    def lexicographic(tableau, values, falls):
        def term(j):
            return (jnp.arange(7) == 4 + j) - ~tableau.basic[4 + j] * tableau.edge(4 + j)

        none = jnp.zeros(7, bool)
        return lexicographic_ratio_test(values, falls, falls > 0, 0 * values, term, 3, none)

    assert simplex_on_beales_problem(first_tied) == 0
    np.testing.assert_allclose(simplex_on_beales_problem(lexicographic), -1.25)
