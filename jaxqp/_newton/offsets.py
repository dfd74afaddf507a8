"""A cost that the equalities absorb, such as an offset common to all the scores.

It does not move x, but its rounding would, and the check would excuse that. So an answer that it
dwarfs only says what the offset is, and the problem is solved again without it.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool

from .._backend.control import select, update_if, while_loop
from .._backend.matrices import vecmat
from .._backend.vectors import Flag, Index, some
from .._engine.offsets import Matrix, PerRow, are_too_many, dwarfed_by, less_rows
from .._engine.result import Result
from .._model.solution import Status
from .._model.stacked import Stacked
from .._model.structure import Vector
from .structure import PerConstraint

MAX_PASSES = 32  # each removes half as many digits of the offset as the arithmetic has


class Reduction(NamedTuple):
    result: Result
    c: Vector  # what is left of it
    absorbed: PerConstraint  # the multipliers that make up the rest
    passes: Index
    goes_on: Flag


def without_offset(
    given: Stacked, rows: Matrix | None, solve: Callable[[Stacked, Result], Result], guess: Result
) -> Result:
    """`solve(problem, guess)`, until no offset is left along the `rows` that come first.

    The offset may keep the first answer from passing, and still show in its multipliers. What is
    left of a tie in c is rounding, which may have no minimum: the last answer then stays.
    """
    if rows is None:
        return solve(given, guess)

    def next_pass(state: Reduction) -> Reduction:
        last, c, absorbed, passes, _ = state
        problem, is_first = given.with_c(c), passes == 0
        found = solve(problem, guess._replace(steps=last.steps))
        solved, own = found.status == Status.SOLVED, found.multipliers
        y = jnp.where(problem.is_equality, own, 0)[: len(rows)]
        again = (solved | (is_first & (found.status == Status.INACCURATE))) & (passes < MAX_PASSES)
        again &= _is_dwarfed(problem, found.x, rows, y, is_first)
        result = found._replace(multipliers=own + absorbed)
        result = select(is_first | solved, result, last._replace(steps=found.steps))

        def reduced(_: tuple[Vector, PerConstraint]) -> tuple[Vector, PerConstraint]:
            left, part = less_rows(c, -y, rows, problem.norms(found.scaling)[: len(rows)])
            return left, absorbed - jnp.pad(part, (0, given.k - len(part)))

        return Reduction(result, *update_if(again, reduced, (c, absorbed)), passes + 1, again)

    first = Reduction(guess, given.c, jnp.zeros_like(given.lower), jnp.int32(0), jnp.array(True))
    return while_loop(lambda state: state.goes_on, next_pass, first).result


def _is_dwarfed(problem: Stacked, x: Vector, rows: Matrix, y: PerRow, is_first: Flag) -> Flag:
    """Without curvature, one pass leaves the differences between the costs exact."""

    def dwarfed() -> Bool[Array, " n"]:
        offset = vecmat(y, rows)
        return dwarfed_by(offset, jnp.abs(problem.c + offset) + jnp.abs(problem.objective.times(x)))

    def is_curved(_: Flag) -> Flag:
        return some(dwarfed() & (problem.objective.times(x) != 0))

    shows = are_too_many(dwarfed(), y)
    return update_if(shows & ~is_first, is_curved, shows)
