"""What one round leaves for the next."""

from typing import Any, NamedTuple

import jax.numpy as jnp

from .._backend.vectors import Flag, Index, Scalar
from .._methods.base import History
from .._model.stacked import Stacked
from .._tolerances import dependence_tol, epsilon, forgiven, noise
from .result import Result
from .shift import Centre, origin
from .standard import Standard
from .structure import PerConstraint

MAX_ROUNDS, MAX_LEVEL = 30, 6
SLOW_ROUNDS = 3  # after which a method that may do so turns to an interior point
PATIENCE = 12  # from this round on the caller's `tol` will do, and no better answer is sought


class Search(NamedTuple):
    number: Index
    level: Index  # as in `Round`
    is_feasible: Flag  # a point has shown that
    seeks_feasibility: Flag
    forgives_rows: Flag  # the problem has no answer as stored, for the rounding of its limits
    forgives_costs: Flag  # or for that of its costs
    has_been_inside: Flag  # the interior point method has had its turn
    knows_face: Flag  # as in `Round`
    is_slow: Flag  # the last round ran out of steps
    moved: PerConstraint  # by which the limits were relaxed
    pivot_tol: Scalar
    rounding: Scalar  # as in `Round`


class Rounds(NamedTuple):
    result: Result  # while it is RUNNING, it holds the guess for the next round
    centre: Centre
    search: Search
    history: Any  # a `History`


def first_round(problem: Stacked, guess: Result, history: History) -> Rounds:
    dtype, no = problem.lower.dtype, jnp.array(False)
    tolerances = jnp.array(dependence_tol(dtype), dtype), jnp.zeros((), dtype)
    moved = jnp.zeros_like(problem.lower)
    search = Search(jnp.int32(0), jnp.int32(-1), *(no,) * 7, moved, *tolerances)
    return Rounds(guess, origin(problem)[0], search, history)


def standard_of(search: Search, tol: float, like: PerConstraint, repeats: bool) -> Standard:
    """The rounding of the data is forgiven here, once it has been shown to leave no answer."""
    first, dtype = Standard.of(tol, like), like.dtype
    if not repeats:
        return first
    is_late = search.number >= PATIENCE
    return Standard(
        *(
            jnp.where(test, jnp.array(later, dtype), usual)
            for test, later, usual in (
                (is_late, tol, first.tol),
                (is_late | search.forgives_costs, max(tol / 16, first.target), first.target),
                (search.forgives_rows, max(forgiven(dtype), noise(dtype)), first.of_rows),
                (is_late | search.forgives_costs, 4 * forgiven(dtype), first.of_costs),
                (search.number > 0, epsilon(dtype) ** 1.25, 0),
            )
        )
    )
