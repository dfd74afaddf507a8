"""The easy path: the dual active set on the problem as given, then one check.

It comes in three stages, by what each depends on, so that a batch factors what it shares once.
Anything unusual (a singular Q, dependent equalities, NaN) merely fails the check.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._arrays.tolerances import negligible, noise, target_tol
from .._arrays.vectors import Flag, Index, every, gather, indices, take
from .._jax.control import repeat
from .._linalg.basis import Basis, empty_basis, hold, inverse_cholesky, project
from .._linalg.face import diagonal, hold_all, refine
from .._methods.base import Method, Tape, step_budget, tol_of, usual_budget
from .._methods.dual_active_set.method import Point, Rules, iterate, make_dual_feasible, spread
from .._model.layout import Layout
from .._model.solution import Status, status_of
from .._model.stacked import Stacked, row_norms
from .result import Result, result_of
from .verify import Scale, check_optimum


class Factor(NamedTuple):
    directions: Float[Array, "n n"]
    units: Float[Array, " n"]
    definite: Flag


class Prepared(NamedTuple):
    basis: Basis  # holds the equalities
    units: Float[Array, " n"]
    norms: Float[Array, " k"]
    usable: Flag


def factor_cost(Q: Float[Array, "n n"]) -> Factor:
    directions = inverse_cholesky(Q)
    units = spread(directions)
    # Rounding lets Cholesky succeed on some singular matrices; then the inverse is huge.
    definite = every(units**2 * diagonal(Q) < 1 / negligible(Q.dtype))
    return Factor(directions, units, definite)


def hold_equalities(factor: Factor, rows: Float[Array, "m n"], layout: Layout) -> Prepared:
    norms = row_norms(rows, factor.units, layout.bounded)

    def hold_next(k: Index, carry: tuple[Basis, Flag]) -> tuple[Basis, Flag]:
        basis, usable = carry
        normal = project(basis, basis.directions @ take(rows, k))
        independent = normal.rate > (negligible(rows.dtype) * take(norms, k)) ** 2
        return hold(basis, normal, k, 1.0).applied_to(basis), usable & independent

    basis, usable = empty_basis(factor.directions, layout.k), factor.definite
    if layout.p:
        basis, usable = repeat(layout.p, hold_next, (basis, usable))
    return Prepared(basis, factor.units, norms, usable)


def solve_directly(
    problem: Stacked,
    prepared: Prepared,
    layout: Layout,
    method: Method,
    guess: Float[Array, " k"] | None,
    tape: Tape,
) -> tuple[Result, Tape]:
    """A result that is SOLVED, or else INACCURATE with the working set that was reached."""
    basis, units, norms, usable = prepared
    dtype = problem.c.dtype
    budget = min(step_budget(method, problem), usual_budget(problem) // 8)
    max_steps = jnp.where(usable, jnp.int32(budget), 0)
    if guess is None:
        begin = _minimum_on_equalities(problem, basis, layout.p)
    else:
        basis = hold_all(problem, basis, guess, norms)
        begin = make_dual_feasible(problem, basis, norms, max_steps)

    end = iterate(problem, begin, Rules(norms, units, noise(dtype) * norms, max_steps), tape)
    x, multipliers = end.x, gather(end.duals, end.basis.slot)
    if dtype == jnp.float32:  # it has no digits to spare for the rounding of the updates
        x, multipliers = refine(problem, end.basis, x, multipliers, passes=1)

    checked = check_optimum(problem, x, multipliers, end.basis.side, Scale(units))
    # A pinned constraint that holds by chance must still be held, or the derivative is wrong.
    all_pinned_held = every(~problem.pinned | (end.basis.side != 0))
    solved = (
        usable & all_pinned_held & (checked.error <= target_tol(tol_of(method, problem), dtype))
    )
    status = status_of((solved, Status.SOLVED), (True, Status.INACCURATE))
    return result_of(checked, end.basis, status, end.steps), end.tape


def _minimum_on_equalities(problem: Stacked, basis: Basis, p: int) -> Point:
    """`solve_kkt` for the first p slots. Their duals only matter at the end, and ride along."""
    descent = basis.directions @ -problem.c
    if not p:
        return Point(descent @ basis.directions, basis, jnp.zeros_like(descent), jnp.int32(0))
    x = jnp.where(indices(problem.n) < p, gather(problem.upper, basis.constraint), descent)
    x = x @ basis.directions
    return Point(x, basis, basis.directions @ -problem.gradient(x), jnp.int32(0))
