"""The simplex tableau, its pivot, and a ratio test that cannot cycle.

Variables are numbered once and for all. Vectors have one entry per variable, basic or not, so
only this module needs to know in which row or column a variable stands.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..._backend.control import while_loop
from ..._backend.vectors import Index, Scalar, gather, indices, largest, put, ratio_test, take
from ..._tolerances import clearly_nonzero, epsilon, negligible


class Tableau(NamedTuple):
    """r linear equations in v = r + c variables, solved for the r basic ones."""

    matrix: Float[Array, "r c"]  # how fast each basic variable moves with each nonbasic one
    basics: Int[Array, " r"]  # per row: its variable
    nonbasic: Int[Array, " c"]  # per column: its variable
    row: Int[Array, " v"]  # per variable: its row, or -1 if it is nonbasic
    column: Int[Array, " v"]  # per variable: its column, or -1 if it is basic

    @property
    def basic(self) -> Bool[Array, " v"]:
        return self.row >= 0

    def edge(self, variable: Index) -> Float[Array, " v"]:
        """How every variable moves as a nonbasic one rises by 1."""
        rates = _column(self.matrix, take(self.column, variable))
        return jnp.where(indices(len(self.row)) == variable, 1, gather(rates, self.row))

    def follow(self, moves: Float[Array, " v"]) -> Float[Array, " v"]:
        """How the basic variables move when the nonbasic ones make theirs; zero for the latter."""
        return gather(self.matrix @ gather(moves, self.nonbasic), self.row)

    def slopes(self, costs: Float[Array, " v"]) -> Float[Array, " v"]:
        """How fast the basic variables' cost grows with each nonbasic one; zero for the former."""
        return gather(gather(costs, self.basics) @ self.matrix, self.column)


def pivot(tableau: Tableau, entering: Index, leaving: Index) -> Tableau:
    """Exchange a nonbasic variable for a basic one that moves with it."""
    row, column = take(tableau.row, leaving), take(tableau.column, entering)
    return Tableau(
        exchange(tableau.matrix, row, column),
        put(tableau.basics, row, entering),
        put(tableau.nonbasic, column, leaving),
        put(put(tableau.row, entering, row), leaving, -1),
        put(put(tableau.column, leaving, column), entering, -1),
    )


def exchange(matrix: Float[Array, "r c"], row: Index, column: Index) -> Float[Array, "r c"]:
    """The Jordan exchange: given `y = matrix @ x`, swap the roles of `y[row]` and `x[column]`."""
    in_column = indices(matrix.shape[1]) == column
    rates = _column(matrix, column)
    solved = jnp.where(in_column, 1, -take(matrix, row)) / take(rates, row)
    return put(jnp.where(in_column, 0, matrix) + jnp.outer(rates, solved), row, solved)


def lexicographic_ratio_test(
    room: Float[Array, " v"],
    rate: Float[Array, " v"],
    blocking: Bool[Array, " v"],
    rounding: Float[Array, " v"],
    perturbation: Callable[[Index], Float[Array, " v"]],
    terms: int,
    preferred: Bool[Array, " v"],
) -> tuple[Scalar, Index]:
    """`ratio_test`, as if the room were larger by the sum of `perturbation(j) * e**(j + 1)`.

    For a vanishing e that only breaks ties, but it leaves no vertex degenerate, so no basis comes
    back. Entries tie if they block within the `rounding` of their room. A `preferred` entry wins
    any tie, and one whose rate is too small a pivot loses it.
    """
    dtype = room.dtype
    per_rate = jnp.where(blocking, 1 / jnp.where(blocking, rate, 1), 0)
    reach, _ = ratio_test(jnp.maximum(room, 0) + rounding, rate, blocking)
    tied = blocking & (room <= reach * rate * (1 + 4 * epsilon(dtype))) & (reach < jnp.inf)
    tied &= rate >= clearly_nonzero(dtype) * largest(jnp.where(tied, rate, 0))
    tied &= preferred | ~jnp.any(tied & preferred)

    def narrow(carry: tuple[Index, Array]) -> tuple[Index, Array]:
        j, tied = carry
        term = perturbation(j)
        least = jnp.min(jnp.where(tied, term * per_rate, jnp.inf))
        return j + 1, tied & ~((term - negligible(dtype) * largest(term)) * per_rate > least)

    def undecided(carry: tuple[Index, Array]) -> Bool[Array, ""]:
        return (carry[0] < terms) & (jnp.sum(carry[1]) > 1)

    _, tied = while_loop(undecided, narrow, (jnp.int32(0), tied))
    return ratio_test(room, rate, tied)


def _column(matrix: Float[Array, "r c"], column: Index) -> Float[Array, " r"]:
    return lax.dynamic_index_in_dim(matrix, column, 1, False, allow_negative_indices=False)
