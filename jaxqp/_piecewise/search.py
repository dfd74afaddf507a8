"""One piecewise quadratic function from its arrays to a checked minimum.

The method takes a slope for zero if it is within the rounding of its terms. With ill-conditioned
rows, that can stop it far from the minimum. So each attempt solves for the *move* from the last x,
as iterative refinement does: its terms are the residuals there, and shrink with them. An x is
accepted only when such an attempt has lowered the objective by no more than rounding.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._backend.control import select
from .._backend.vectors import Flag, Index, Scalar, every, indices
from .._core.certificates import check_ray
from .._core.screen import screen, survey
from .._methods.base import Method, tol_of
from .._methods.proximal_multipliers import sosnowski
from .._methods.proximal_multipliers.triangular import Triangle, empty_triangle
from .._methods.retries import (
    Attempts,
    Claim,
    solve_and_verify,
    survives_narrowing,
    without_roundoff,
)
from .._model.solution import Status, WarmStart
from .._model.stacked import Stacked
from .function import Arrays, centred_at, objective, stack
from .verify import has_dependent_columns, lowers_objective, optimality_error

STALLS_BEFORE_COLD_START = 2  # a guess far along a flat direction leaves no digits to check


class Minimum(NamedTuple):
    x: Float[Array, " n"]
    objective: Scalar
    side: Float[Array, " k"]  # the rows of A, the rows of G, and the variables
    factor: Triangle
    ray: Float[Array, " n"]
    warm: Flag  # it descends from the caller's guess


def find_minimum(inputs: tuple[Arrays, WarmStart | None, Method]) -> tuple[Minimum, Index, Index]:
    """The minimum, or else the last finite point, with its status and the number of steps."""
    *data, method = inputs
    end, status, steps = solve_and_verify(functools.partial(_search, method), data, method)
    return end._replace(ray=jnp.where(status == Status.UNBOUNDED, end.ray, 0)), status, steps


def _search(method: Method, data: tuple[Arrays, WarmStart | None]) -> Attempts:
    arrays, guess = data
    problem, fault = _screened(stack(arrays))
    tol, scaling = tol_of(method, problem), sosnowski.scaling_of(problem)
    cold = _start(problem, None)

    def attempt(last: Minimum, stalls: Index, steps_left: Index) -> Claim:
        if guess is not None:
            last = select(last.warm & (stalls >= STALLS_BEFORE_COLD_START), cold, last)
        centred, origin = centred_at(problem, last.x), jnp.zeros_like(last.x)
        end = sosnowski.minimise(centred, origin, last.side[: problem.m], steps_left)
        improved = lowers_objective(problem, last.x, centred, end.x)

        x = _moved(problem, last.x, centred, end.x)
        end, ended = end._replace(x=x), end.status == Status.SOLVED
        error = jnp.where(ended, optimality_error(problem, end, scaling, tol), jnp.inf)
        ray, holds = check_ray(problem, without_roundoff(end.ray, scaling))
        proved = holds & (end.status == Status.UNBOUNDED)
        doubtful = has_dependent_columns(end.factor) | ~survives_narrowing(x, tol)
        side = sosnowski.working_sets(problem, end)
        minimum = Minimum(x, _value(problem, x), side, end.factor, ray, last.warm)
        steps = jnp.where(ended & ~improved, 0, end.steps)  # those only fitted the rounding
        return Claim(minimum, end.status, steps, error, proved, improved & ended, doubtful)

    return Attempts(problem, fault, cold if guess is None else _start(problem, guess), attempt)


def _screened(problem: Stacked) -> tuple[Stacked, Index]:
    """To the screen the rows are soft, since only bounds can contradict each other."""
    caps = jnp.where(indices(problem.k) < problem.m, 1, jnp.inf).astype(problem.c.dtype)
    matrices = survey(problem.row_map, jnp.zeros_like(problem.c))
    mended, fault, _ = screen(problem._replace(caps=caps), matrices)
    problem = mended._replace(caps=None)
    zeros = jax.tree.map(jnp.zeros_like, problem)
    return select(fault == Status.INVALID_INPUT, zeros, problem), fault


def _start(problem: Stacked, guess: WarmStart | None) -> Minimum:
    """The guessed x, put on the guessed bounds and within the others. A NaN is no guess."""
    zeros, side = jnp.zeros_like(problem.c), jnp.zeros_like(problem.lower)
    x, m = zeros, problem.m
    if guess is not None:
        if guess.x is not None:
            x = jnp.asarray(guess.x, x.dtype)
            x = jnp.where(jnp.isfinite(_value(problem, x)), x, 0)
        for signs, end in ((guess.active, m - 1), (guess.active_box, problem.k)):
            if signs is not None:
                signs = jnp.sign(jnp.nan_to_num(jnp.asarray(signs, x.dtype)))
                side += jnp.pad(signs, (end - len(signs), problem.k - end))
        side = jnp.where(jnp.isfinite(problem.limits(side)), side, 0)
        x = jnp.where(side[m:] != 0, problem.limits(side)[m:], x)
    x = jnp.clip(x, *problem.bounds)
    warm = jnp.array(guess is not None)
    return Minimum(x, _value(problem, x), side, empty_triangle(x), zeros, warm)


def _moved(
    problem: Stacked, x: Float[Array, " n"], centred: Stacked, move: Float[Array, " n"]
) -> Float[Array, " n"]:
    """`x + move`, exactly on the bounds that the move reached. If that is not finite, x."""
    (lb, ub), (down, up) = problem.bounds, centred.bounds
    moved = jnp.where(move == down, lb, jnp.where(move == up, ub, jnp.clip(x + move, lb, ub)))
    return jnp.where(every(jnp.isfinite(moved)), moved, x)


def _value(problem: Stacked, x: Float[Array, " n"]) -> Scalar:
    return objective(problem, x, sosnowski.pieces_at(problem, x))
