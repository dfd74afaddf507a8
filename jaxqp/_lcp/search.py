"""One linear complementarity problem from its data to a checked answer."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._backend.cholesky import inverse_cholesky
from .._backend.control import repeat
from .._backend.matrices import symmetric_part
from .._backend.vectors import Index, Scalar, every, largest, power_of_two
from .._core.screen import screen
from .._dense.factor import margin_of
from .._methods._pivoting.complementarity import new_system, vertex_at
from .._methods._pivoting.tableau import Tableau
from .._methods.base import Method, step_budget, tol_of, usual_budget
from .._methods.principal_pivoting.method import pivot_principally
from .._methods.retries import Attempts, Claim, solve_and_verify, survives_narrowing
from .._model.solution import RUNNING, Status, status_of
from .._model.stacked import Stacked
from .._tolerances import convexity_margin, entry_rounding, noise
from .verify import (
    Matrix,
    Vector,
    check_certificate,
    check_solution,
    hangs_on_rounding,
    refine_certificate,
)

Basic = Bool[Array, " n"]  # the entries of z that a basis solves for; w is zero there

BALANCING_PASSES = 24  # each about halves the exponents, and a float64's has eleven bits
RUN_SHARE = 4  # a run gets this share of the budget, so one that cycles leaves steps for the next
# Rounding mistaken for a violation gives a false ray, and a violation ignored gives an error. The
# factors for the feasibility tolerance are not inverses, so it never returns to one that failed.
LOOSEN, TIGHTEN = 8.0, 0.2


class Answer(NamedTuple):
    z: Vector
    w: Vector
    basic: Basic
    inverse: Matrix  # of M on the basic entries, and zero elsewhere
    certificate: Vector


class Restart(NamedTuple):
    answer: Answer
    start: Basic  # of the next run
    feasibility_tol: Scalar


def find_answer(inputs: tuple[Matrix, Vector, Basic, Method]) -> tuple[Answer, Index, Index]:
    """The answer, which is zero where it does not apply, its status and the number of pivots."""
    *data, method = inputs
    end, status, steps = solve_and_verify(functools.partial(_search, method), data, method)
    z, w, basic, inverse = (jnp.where(status == Status.SOLVED, a, 0) for a in end.answer[:4])
    certificate = jnp.where(status == Status.INFEASIBLE, end.answer.certificate, 0)
    return Answer(z, w, basic > 0, inverse, certificate), status, steps


def _search(method: Method, data: tuple[Matrix, Vector, Basic]) -> Attempts:
    """Each attempt builds a basis afresh, pivots from there on a balanced copy, and checks."""
    M, q, guess = data
    n, zeros = len(q), jnp.zeros_like(q)
    scaling = _balance(*(jnp.where(jnp.isfinite(array), array, 0) for array in (M, q)))
    size = power_of_two(jnp.where(q.any(), largest(q * scaling), 1))
    even_M, even_q = scaling[:, None] * M * scaling, q * scaling / size
    system = new_system(even_M, even_q, zeros, zeros + jnp.inf, n)
    problem, fault = _screened(even_M, even_q)
    tol = tol_of(method, problem)
    share = max(step_budget(method, problem), usual_budget(problem)) // RUN_SHARE

    def attempt(last: Restart, stalls: Index, steps_left: Index) -> Claim:
        vertex = vertex_at(system, ~last.start, zeros)
        end = pivot_principally(
            system, vertex, last.feasibility_tol, jnp.minimum(steps_left, share)
        )
        tableau, values = end.vertex
        basic, ended = tableau.basic[:n], end.status == Status.SOLVED
        z = jnp.where(basic, jnp.maximum(values[:n], 0), 0) * scaling * size
        w, error = check_solution(M, q, z, basic, scaling, tol)
        ray = jnp.where(end.status == Status.INFEASIBLE, end.rates[:n] * scaling, 0)
        certificate, proved = check_certificate(M, q, refine_certificate(M, ray))
        inverse = scaling[:, None] * _inverse_of_basis(tableau) * scaling
        restart = Restart(
            Answer(z, w, basic, inverse, certificate),
            basic & (ended | (stalls % 2 == 0)),  # after every other failure, start cold
            last.feasibility_tol * jnp.where(ended, TIGHTEN, LOOSEN),
        )
        doubtful = hangs_on_rounding(M, q, z, scaling) | ~survives_narrowing(z, tol)
        return Claim(restart, end.status, end.steps, error, proved, jnp.array(False), doubtful)

    nothing = Answer(zeros, zeros, guess, jnp.zeros_like(M), zeros)
    return Attempts(problem, fault, Restart(nothing, guess, zeros[0] + noise(q.dtype)), attempt)


def _screened(M: Matrix, q: Vector) -> tuple[Stacked, Index]:
    """The QP of M's symmetric part, which is finite and convex if M is fit, and its fault."""
    # The symmetric part inherits the rounding of the skew part, which may be far larger.
    rounding = entry_rounding(q.dtype) * (jnp.abs(M) @ jnp.ones_like(q))
    Q, zeros = symmetric_part(M) + rounding * jnp.eye(len(q), dtype=q.dtype), jnp.zeros_like(q)
    problem = Stacked.dense(Q, q, M[:0], zeros, zeros + jnp.inf)
    margin = margin_of(problem.objective, convexity_margin(q.dtype, len(q)))
    fault, convex = screen(problem).status, every(jnp.isfinite(inverse_cholesky(Q, margin)))
    return problem, status_of((fault != RUNNING, fault), (~convex, Status.NONCONVEX))


def _balance(M: Matrix, q: Vector) -> Vector:
    """Units that even out M, bordered by q. Used on both sides, they keep M semidefinite."""
    both = jnp.maximum(jnp.abs(M), jnp.abs(M.T))
    entries = jnp.block([[both, jnp.abs(q)[:, None]], [jnp.abs(q), jnp.zeros_like(q[0])]])
    present = (entries > 0).astype(q.dtype) @ jnp.ones_like(entries[0])

    def even_out(_: Index, scaling: Float[Array, " n+1"]) -> Float[Array, " n+1"]:
        return jnp.where(present > 0, jnp.sqrt(scaling * present / (entries @ scaling)), 1)

    return power_of_two(repeat(BALANCING_PASSES, even_out, jnp.ones_like(present))[:-1])


def _inverse_of_basis(tableau: Tableau) -> Matrix:
    """How the basic entries of z move with the nonbasic ones of w."""
    n = len(tableau.matrix)
    rows, columns = tableau.row[:n], tableau.column[n:]
    block = tableau.matrix.at[rows].get(mode="clip").at[:, columns].get(mode="clip")
    return jnp.where((rows >= 0)[:, None] & (columns >= 0), block, 0)
