"""One linear complementarity problem from its data to a checked answer with derivatives."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from .._arrays.tolerances import epsilon, noise, target_tol, tiny
from .._arrays.vectors import Flag, Index, Scalar, largest, power_of_two
from .._engine.convexity import examine_curvature
from .._engine.screen import screen
from .._engine.verify import error_scale
from .._jax.control import repeat, while_loop
from .._jax.form import full_precision
from .._jax.kernel import run_kernel
from .._methods._pivoting.complementarity import new_system, vertex_at
from .._methods._pivoting.tableau import Tableau
from .._methods.base import Method, step_budget, tol_of, usual_budget
from .._methods.principal_pivoting.method import pivot_principally
from .._model.solution import RUNNING, Status, status_of
from .._model.stacked import Stacked, symmetric_part

Matrix = Float[Array, "n n"]
Vector = Float[Array, " n"]

MAX_ATTEMPTS = 6
BALANCING_PASSES = 24


class Answer(NamedTuple):
    z: Vector
    w: Vector
    basic: Bool[Array, " n"]  # the entries of z that the basis solves for; w is zero there
    inverse: Matrix  # of M on the basic entries, and zero elsewhere
    certificate: Vector
    status: Index
    steps: Index


def solve_one_lcp(M: Matrix, q: Vector, method: Method) -> Answer:
    answer = run_kernel(_solve, lax.stop_gradient((M, q, method)), method.batching)
    z, w = _solution(M, q, lax.stop_gradient(answer))
    return answer._replace(z=z, w=w)


def _solve(inputs: tuple[Matrix, Vector, Method]) -> Answer:
    """Pivot and check. After a failed check, build the last basis afresh and go on from there."""
    M, q, method = inputs
    zeros, dtype = jnp.zeros_like(q), q.dtype
    units = _balance(*(jnp.where(jnp.isfinite(array), array, 0) for array in (M, q)))
    size = power_of_two(jnp.where(q.any(), largest(q * units), 1))
    even_M, even_q = units[:, None] * M * units, q * units / size
    # The symmetric part inherits the rounding of the skew part, which may be far larger.
    rounding = 8 * epsilon(dtype) * (jnp.abs(even_M) @ jnp.ones_like(q))
    symmetric = symmetric_part(even_M) + rounding * jnp.eye(len(q), dtype=dtype)
    bounded_below = Stacked(symmetric, even_q, M[:0], zeros, zeros + jnp.inf)
    system = new_system(even_M, even_q, zeros, zeros + jnp.inf, len(q))
    tol, budget = tol_of(method, bounded_below), step_budget(method, bounded_below)
    share = max(budget, usual_budget(bounded_below)) // 4

    def attempt(carry: tuple[Answer, Index, Scalar]) -> tuple[Answer, Index, Scalar]:
        last, attempts, tolerance = carry
        vertex = vertex_at(system, ~last.basic, zeros)
        end = pivot_principally(system, vertex, tolerance, jnp.minimum(budget - last.steps, share))
        tableau, values = end.vertex
        basic, steps = tableau.basic[: len(q)], last.steps + end.steps
        z = jnp.where(basic, jnp.maximum(values[: len(q)], 0), 0) * units * size
        w, error = _check_solution(M, q, z, basic, units, tol)
        proof, infeasible = _check_proof(
            M, q, end.rates[: len(q)] * units, units, target_tol(tol, dtype)
        )
        status = status_of(
            (infeasible & (end.status == Status.INFEASIBLE), Status.INFEASIBLE),
            (error <= jnp.where(attempts == 0, target_tol(tol, dtype), tol), Status.SOLVED),
            ((steps >= budget) & (end.status == Status.MAX_STEPS), Status.MAX_STEPS),
            (attempts + 1 >= MAX_ATTEMPTS, Status.INACCURATE),
        )
        ended = end.status == Status.SOLVED
        basic &= ended | (attempts % 2 == 0) | (status != RUNNING)  # else the next run is cold
        inverse = units[:, None] * _inverse_of_basis(tableau) * units
        # Rounding mistaken for a violation gives a false ray; a violation missed, an error.
        tolerance *= jnp.where(ended, 0.2, 8)
        return Answer(z, w, basic, inverse, proof, status, steps), attempts + 1, tolerance

    status, zero = screen(bounded_below).status, jnp.int32(0)
    convex = examine_curvature(bounded_below, 0, units).convex
    status = status_of((status != RUNNING, status), (~convex, Status.NONCONVEX))
    nothing = Answer(zeros, zeros, zeros > 0, jnp.zeros_like(M), zeros, status, zero)
    carry = nothing, zero, jnp.array(noise(dtype), dtype)
    answer = while_loop(lambda carry: carry[0].status == RUNNING, attempt, carry)[0]
    z, w, basic, inverse = (jnp.where(answer.status == Status.SOLVED, a, 0) for a in answer[:4])
    certificate = jnp.where(answer.status == Status.INFEASIBLE, answer.certificate, 0)
    return Answer(z, w, basic > 0, inverse, certificate, answer.status, answer.steps)


def _balance(M: Matrix, q: Vector) -> Vector:
    """Units that even out M, bordered by q. Used on both sides, they keep M semidefinite."""
    both = jnp.maximum(jnp.abs(M), jnp.abs(M.T))
    entries = jnp.block([[both, jnp.abs(q)[:, None]], [jnp.abs(q), jnp.zeros_like(q[0])]])
    present = (entries > 0).astype(q.dtype) @ jnp.ones_like(entries[0])

    def even_out(_: Index, units: Array) -> Array:
        return jnp.where(present > 0, jnp.sqrt(units * present / (entries @ units)), 1)

    return power_of_two(repeat(BALANCING_PASSES, even_out, jnp.ones_like(present))[:-1])


def _check_solution(
    M: Matrix, q: Vector, z: Vector, basic: Bool[Array, " n"], units: Vector, tol: float
) -> tuple[Vector, Scalar]:
    """w with exact signs and zeros, and its largest distance from `M z + q`, relative to the terms.

    The terms of `M z` count only up to a multiple of q, or a huge z would pass for any q.
    """
    computed = M @ z + q
    w = jnp.where(basic, 0, jnp.maximum(computed, 0))
    terms = jnp.minimum(jnp.abs(M) @ error_scale(z, units), largest(q * units) / units / tol**0.5)
    ratios = jnp.abs(computed - w) / (terms + error_scale(q, 1 / units) + tiny(q.dtype))
    return w, jnp.where(jnp.isfinite(z + w).all(), jnp.max(ratios), jnp.inf)


def _check_proof(M: Matrix, q: Vector, y: Vector, units: Vector, tol: float) -> tuple[Vector, Flag]:
    """With `y >= 0`, `M'y <= 0` and `q'y < 0`, every `z >= 0` has `y'(M z + q) < 0`."""
    y = jnp.maximum(y, 0) / (largest(y) + tiny(y.dtype))
    cancels = jnp.all(y @ M <= tol * (error_scale(y, units) @ jnp.abs(M)))
    return y, cancels & (-q @ y > tol * (jnp.abs(q) @ y))


def _inverse_of_basis(tableau: Tableau) -> Matrix:
    """How the basic entries of z move with the nonbasic ones of w."""
    n = len(tableau.matrix)
    rows, columns = tableau.row[:n], tableau.column[n:]
    block = tableau.matrix.at[rows].get(mode="clip").at[:, columns].get(mode="clip")
    return jnp.where((rows >= 0)[:, None] & (columns >= 0), block, 0)


@jax.custom_jvp
def _solution(M: Matrix, q: Vector, answer: Answer) -> tuple[Vector, Vector]:
    return answer.z, answer.w


@_solution.defjvp
@full_precision
def _solution_jvp(primals: tuple[Matrix, Vector, Answer], tangents: Any) -> tuple[Any, Any]:
    """On the basic entries `M dz = -(dM z + dq)`; on the others dz is zero and w takes the change.

    The rule calls `_solution` again for z, so it can be differentiated in turn.
    """
    (M, q, answer), (dM, dq, _) = primals, tangents
    z, w = _solution(M, q, answer)
    solved, basic = answer.status == Status.SOLVED, answer.basic
    M, change = jnp.where(solved, M, 0), jnp.where(solved, dM @ z + dq, 0)

    def product(vector: Vector) -> Vector:
        return jnp.where(basic, M @ jnp.where(basic, vector, 0), 0)

    def refined(inverse: Matrix) -> Any:
        def solve(product: Any, vector: Vector) -> Vector:
            rough = inverse @ vector
            return rough + inverse @ (vector - product(rough))

        return solve

    solve, solve_transposed = refined(answer.inverse), refined(answer.inverse.T)
    dz = lax.custom_linear_solve(product, jnp.where(basic, -change, 0), solve, solve_transposed)
    dz = jnp.where(basic, dz, 0)
    return (z, w), (dz, jnp.where(solved & ~basic, M @ dz + change, 0))
