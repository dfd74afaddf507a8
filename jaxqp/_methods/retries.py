"""Run a method, check its claim, and try again: the loop of `solve_lcp` and `solve_piecewise`.

The rounds of a QP are apart, in `_core`. They carry a centre and a factored face from one to the
next, and these two solvers have neither.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from .._backend.control import update_if, while_loop
from .._backend.form import data_type
from .._backend.vectors import Flag, Index, Scalar, every, largest
from .._model.solution import RUNNING, Status, status_of
from .._model.stacked import Stacked
from .._tolerances import borrowed_share, epsilon, is_widened, negligible, target_tol, tiny
from .base import Method, step_budget, tol_of

MAX_STALLS = 6  # attempts that neither pass their check nor improve the answer
MAX_ATTEMPTS, MORE_PER_VARIABLE = 20, 2  # one that improves it may free only a single variable


class Claim(NamedTuple):
    """What one run of the method claimed, and what the checks made of it."""

    answer: Any  # which is also where the next attempt starts
    claim: Index
    steps: Index
    error: Scalar  # of the answer as a solution, to compare with `tol`
    proved: Flag  # the certificate of the claim holds
    improved: Flag  # the answer still got better, so it is too early to accept it
    doubtful: Flag  # the answer may owe its existence to the rounding of widened data


class Attempts(NamedTuple):
    problem: Stacked  # sets the defaults of `tol` and `max_steps`
    fault: Index  # RUNNING, unless the data alone settles the status
    start: Any
    attempt: Callable[[Any, Index, Index], Claim]  # of the last answer, stalls, and steps left


class Progress(NamedTuple):
    answer: Any
    status: Index
    steps: Index


def solve_and_verify(search_of: Callable[[Any], Attempts], data: Any, method: Method) -> Progress:
    """Solve one problem, inside a kernel.

    In float64 a method takes the rounding of a singular float32 matrix for small pivots. So where
    the answer hangs on those, the problem is solved again in its own type, in which they are zero.
    """
    search = search_of(data)
    end, dtype = _retry(search, method, jnp.int32(0)), search.problem.c.dtype
    if not is_widened(dtype):
        return end

    def in_given_type(last: Progress) -> Progress:
        return _cast(_retry(search_of(_cast(data, data_type(dtype))), method, last.steps), dtype)

    return update_if(end.status == Status.INACCURATE, in_given_type, end)


def _retry(search: Attempts, method: Method, steps: Index) -> Progress:
    problem, dtype = search.problem, search.problem.c.dtype
    tol, budget = tol_of(method, problem), step_budget(method, problem)

    def next_attempt(carry: tuple[Progress, Index, Index]) -> tuple[Progress, Index, Index]:
        last, attempts, stalls = carry
        found = search.attempt(last.answer, stalls, budget - last.steps)
        accurate = found.error <= jnp.where(stalls == 0, target_tol(tol, dtype), tol)
        steps, attempts, stalls = last.steps + found.steps, attempts + 1, stalls + ~found.improved
        doubtful = is_widened(dtype) & (found.doubtful | (found.claim != Status.SOLVED))
        exhausted = attempts >= MAX_ATTEMPTS + MORE_PER_VARIABLE * problem.n
        status = status_of(
            (found.proved, found.claim),
            (accurate & ~found.improved & ~doubtful, Status.SOLVED),
            ((found.claim == Status.MAX_STEPS) & (steps >= budget), Status.MAX_STEPS),
            (doubtful | exhausted | (stalls >= MAX_STALLS), Status.INACCURATE),
        )
        return Progress(found.answer, status, steps), attempts, stalls

    start = Progress(search.start, search.fault, steps), jnp.int32(0), jnp.int32(0)
    return while_loop(lambda carry: carry[0].status == RUNNING, next_attempt, start)[0]


def magnitudes(
    vector: Float[Array, " n"], scaling: Float[Array, " n"], tol: float
) -> Float[Array, " n"]:
    """What `tol` is relative to: each entry's size, and the rounding that the largest spreads."""
    shared = jnp.minimum(largest(vector), largest(vector / scaling) * scaling)
    return jnp.abs(vector) + borrowed_share(tol, vector.dtype) * shared


def worst_ratio(errors: Float[Array, " k"], sizes: Float[Array, " k"]) -> Scalar:
    """Infinite if anything is not finite, so that a NaN can never pass."""
    ratios = errors / (sizes + tiny(sizes.dtype))
    return largest(jnp.where(ratios + sizes < jnp.inf, ratios, jnp.inf))


def without_roundoff(ray: Float[Array, " n"], scaling: Float[Array, " n"]) -> Float[Array, " n"]:
    """Zero the entries that are only rounding: far along the ray they would meet a limit."""
    sizes = jnp.abs(ray / scaling)
    return jnp.where(sizes > negligible(ray.dtype) / 8 * largest(sizes), ray, 0)


def survives_narrowing(vector: Float[Array, " n"], tol: float) -> Flag:
    """Whether the vector is still right to `tol` in the type in which it is returned."""
    given = data_type(vector.dtype)
    kind = jnp.finfo(given)
    rounded = jax.lax.reduce_precision(vector, kind.nexp, kind.nmant)
    error = jnp.abs(rounded - vector)
    return every(error <= tol * (jnp.abs(vector) + epsilon(given) * largest(vector)))


def _cast(tree: Any, dtype: DTypeLike) -> Any:
    return jax.tree.map(
        lambda leaf: leaf.astype(dtype) if jnp.issubdtype(leaf.dtype, jnp.floating) else leaf, tree
    )
