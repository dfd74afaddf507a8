"""Sodini's method: raise the level of a linear form, keeping x optimal for each level.

The level is one more constraint, `form @ x = level`. With the objective split as the form plus the
rest, the paper gives this constraint the multiplier mu0; here it has `-(mu0 + 1)`, the rate at
which the objective falls as the level rises. So both stopping tests say that it has reached zero:
on a leg (Theorem 2.1), or between two feasible bases of a vertex (Theorem 2.2).
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._backend.control import cond, select, while_loop
from ..._backend.vectors import (
    Flag,
    Index,
    Scalar,
    first,
    gather,
    indices,
    largest,
    near_argmax,
    put,
    take,
)
from ..._linalg.basis import CURVED, FLAT
from ..._model.solution import RUNNING, Status, status_of
from ..._model.stacked import Stacked
from ..._tolerances import clearly_nonzero, half_precision, negligible
from ..base import History, Method, Outcome, Start
from ..primal_active_set.descent import (
    DECAYED,
    dual_tol,
    dual_violations,
    face_minimum,
    patience,
)
from ..primal_active_set.full_space import FullSpace
from ..primal_active_set.method import is_feasible
from ..primal_active_set.working_set import find_blocker, harris_test, multiplier_signs
from ..sides import by_multiplier_sign
from .vertex import find_vertex

LEVEL = 0  # its number among the constraints, ahead of the problem's own


class Sweep(NamedTuple):
    """What passes from one factorisation to the next."""

    outcome: Outcome
    form: Float[Array, " n"]  # zero until it is chosen
    guessing: Flag  # the working set is a warm start's, and may have no feasible minimum
    history: History


class Leg(NamedTuple):
    x: Float[Array, " n"]
    factors: FullSpace
    size: Scalar  # of the largest x so far
    stalls: Index  # pivots since x last moved
    status: Index
    steps: Index
    history: History


class ParametricLevel(Method):
    """The parametric method of C. Sodini, A new algorithm for the strictly convex quadratic
    programming problem, University of Pisa, 1988.

    It starts at the vertex that minimises c'x, and raises the level of c'x to its optimal value.
    If that LP is unbounded or has many optima, another linear form takes c's place. Every iterate
    is feasible, and the objective falls along the way. `PrimalActiveSet` finds the vertex, and so
    does most of the work on a linear program.

    A trace begins at the vertex. Its `details` describe the leg that leaves each iterate: raising
    the `level` by `theta` changes the objective by `(mu0 + 1) theta + beta theta^2 / 2`.

    Args:
        max_steps: the most changes of the working set; by default `200 + 40 (n + k)` for n
            variables and k rows and bounds.
        tol: the largest relative residual to call solved: by default 2e-9 in float64 and 2e-4 in
            float32.
        batching: `"sequential"`, `"lock_step"`, or `"auto"` for the first on a CPU only.

    >>> import jaxqp
    >>> solver = jaxqp.ParametricLevel()
    >>> jaxqp.solve([[2, 0], [0, 2]], [-2, -5], G=[1, 2], h=3, lb=0, solver=solver)
    Solution: SOLVED
      x          [0.4 1.3]
      objective  -5.45
    """

    details = ("level", "mu0", "beta", "theta")

    def run(self, problem: Stacked, start: Start, history: History) -> tuple[Outcome, History]:
        def next_sweep(sweep: Sweep) -> Sweep:
            outcome, chosen = sweep.outcome, jnp.any(sweep.form != 0)
            outcome = cond(
                chosen | sweep.guessing, lambda: outcome, lambda: find_vertex(problem, start)
            )
            sweep = sweep._replace(outcome=outcome)
            levelled = _with_level(problem, sweep.form)
            factors = FullSpace.factorise(levelled, jnp.pad(outcome.side, (1, 0)), definite=True)
            advanced = cond(
                chosen,
                lambda: _raise_level(problem, levelled, factors, sweep, start),
                lambda: _choose_form(problem, levelled, factors, sweep, start),
            )
            return select(outcome.status == RUNNING, advanced, sweep)

        unproved = jnp.zeros_like(start.side)
        outcome = Outcome(start.x, start.side, jnp.int32(RUNNING), jnp.int32(0), unproved)
        sweep = Sweep(outcome, jnp.zeros_like(start.x), jnp.asarray(start.warm), history)
        end = while_loop(lambda sweep: sweep.outcome.status == RUNNING, next_sweep, sweep)
        outcome, level = end.outcome, end.form @ end.outcome.x
        mu0 = jnp.where(outcome.status == Status.SOLVED, -1, jnp.nan)
        history = end.history.record(outcome.x, outcome.side, level=level, mu0=mu0)
        return outcome._replace(x=jnp.clip(outcome.x, *problem.bounds)), history


def _with_level(problem: Stacked, form: Float[Array, " n"]) -> Stacked:
    lower, upper = jnp.pad(problem.lower, (1, 0)), jnp.pad(problem.upper, (1, 0))
    return Stacked.dense(problem.Q, problem.c, jnp.vstack([form, problem.rows]), lower, upper)


def _at_level_of(levelled: Stacked, x: Float[Array, " n"]) -> Stacked:
    level = levelled.rows[LEVEL] @ x
    lower, upper = put(levelled.lower, LEVEL, level), put(levelled.upper, LEVEL, level)
    return levelled._replace(lower=lower, upper=upper)


def _choose_form(
    problem: Stacked, levelled: Stacked, factors: FullSpace, sweep: Sweep, start: Start
) -> Sweep:
    """A form whose lowest level is the working set's face, and the basis that leaves that face.

    Any positive combination of the face's inward normals will do, and c is taken if it is one.
    """
    basis, dtype = factors.basis, problem.c.dtype
    x, multipliers = face_minimum(levelled, factors, sweep.outcome.x)
    size = jnp.maximum(largest(x), half_precision(dtype) * largest(sweep.outcome.x))
    dual_violation = dual_violations(levelled, factors, multipliers, size, start)

    dual_sign = multiplier_signs(levelled, basis)
    norms = gather(levelled.norms(jnp.ones_like(x)), basis.constraint)
    of_c = factors.solve(levelled, problem.c, jnp.zeros_like(x))[1]
    c_serves = largest(problem.c - of_c @ factors.normals) <= negligible(dtype) * largest(problem.c)
    clearly_positive = -dual_sign * of_c * norms > clearly_nonzero(dtype) * largest(problem.c)
    c_serves &= jnp.all(clearly_positive | (dual_sign == 0))
    weights = jnp.where(c_serves, of_c, jnp.where(dual_sign != 0, -dual_sign / norms, 0))
    form = jnp.where(c_serves, problem.c, weights @ factors.normals)

    # As the level's multiplier grows, the last of the others to come right leaves the basis.
    urgency = jnp.where(dual_sign != 0, dual_violation / jnp.abs(weights), 0)
    steps = sweep.outcome.steps
    status = status_of(
        (~jnp.any(urgency > 0), Status.SOLVED),
        (~(largest(form) > 0), Status.INACCURATE),
        (steps >= start.max_steps, Status.MAX_STEPS),
    )
    leaves = status == RUNNING
    side = jnp.where(leaves, factors.assigned(near_argmax(urgency), FLAT).side, basis.side)
    side = by_multiplier_sign(levelled, side, gather(multipliers, basis.slot))
    outcome = sweep.outcome._replace(x=x, side=side[1:], status=status, steps=steps + leaves)

    usable = ~sweep.guessing | is_feasible(problem, x, size, start)
    sweep = sweep._replace(guessing=jnp.array(False))
    return select(usable, sweep._replace(outcome=outcome, form=form), sweep)


def _raise_level(
    problem: Stacked, levelled: Stacked, factors: FullSpace, sweep: Sweep, start: Start
) -> Sweep:
    """Follow leg after leg, until the objective stops falling or the factors have decayed."""
    dtype, nothing = problem.c.dtype, jnp.zeros_like(problem.c)
    norms = levelled.norms(jnp.ones_like(nothing))
    level_slot = factors.basis.slot[LEVEL]
    is_level = indices(problem.n) == level_slot

    def follow(leg: Leg) -> Leg:
        factors, basis = leg.factors, leg.factors.basis
        x, multipliers = face_minimum(_at_level_of(levelled, leg.x), factors, leg.x)
        alpha, gamma = factors.solve(levelled, nothing, is_level.astype(dtype))
        beta, fall = alpha @ (problem.Q @ alpha), take(multipliers, level_slot)

        size = jnp.maximum(largest(x), half_precision(dtype) * leg.size)
        slack, cycling = start.tolerance * size, leg.stalls >= patience(problem)
        least_dual = dual_tol(problem, size, start)
        dual_sign = jnp.where(is_level, 1, multiplier_signs(levelled, basis))
        dual_sign *= gather(norms, basis.constraint)

        def first_to_vanish(multipliers: Array, rates: Array) -> tuple[Scalar, Index]:
            """Of `multipliers - step * rates`. The level's wins a tie, which ends the run."""
            room, falling = dual_sign * multipliers, dual_sign * rates
            blocking = (falling > negligible(dtype) * largest(falling)) | is_level
            falling = jnp.where(is_level, jnp.abs(falling), falling)
            step, slot, allowed = harris_test(
                room, falling, blocking, least_dual, basis.constraint, cycling
            )
            to_optimum = jnp.maximum(take(room, level_slot), 0) / take(falling, level_slot)
            return select(to_optimum <= allowed, (to_optimum, level_slot), (step, slot))

        theta, vanishing = first_to_vanish(multipliers, -gamma)
        blocker = find_blocker(problem, basis.side[1:], norms[1:], x, alpha, slack, cycling)
        blocked = blocker.allowed < theta
        theta = jnp.where(blocked, blocker.step, theta)

        def slot_for_blocker() -> Index:
            """A free one, unless x is at a vertex: then a pivot gives the next feasible basis."""
            normal = blocker.side * problem.normal(blocker.constraint)
            move, expansion = factors.solve(levelled, normal, nothing)
            independent = largest(problem.Q @ move) > half_precision(dtype) * largest(normal)
            displaced = first_to_vanish(multipliers + theta * gamma, expansion)[1]
            return jnp.where(independent & basis.curved.any(), first(basis.curved), displaced)

        slot = cond(blocked, slot_for_blocker, lambda: vanishing)
        entering = jnp.where(blocked, blocker.constraint + 1, CURVED)
        counts = blocked | (slot != level_slot)
        dual_residual = largest(problem.Q @ alpha + gamma @ factors.normals)
        decayed = blocker.drifted | ~(
            dual_residual <= half_precision(dtype) * largest(gamma * dual_sign)
        )
        halt = status_of(
            (decayed & (leg.steps > sweep.outcome.steps), DECAYED),
            (~jnp.isfinite(largest(x + theta * alpha)), Status.INACCURATE),
            (counts & (leg.steps >= start.max_steps), Status.MAX_STEPS),
        )

        def advance() -> Leg:
            details = dict(level=sweep.form @ x, mu0=-1 - fall, beta=beta, theta=theta)
            return Leg(
                x=x + theta * alpha,
                factors=factors.pivot(levelled, slot, entering, blocker.side),
                size=jnp.maximum(leg.size, size),
                stalls=jnp.where(theta * largest(alpha) > slack, 0, leg.stalls + 1),
                status=status_of((slot == level_slot, Status.SOLVED)),
                steps=leg.steps + counts,
                history=leg.history.record(x, basis.side[1:], **details),
            )

        return cond(halt == RUNNING, advance, lambda: leg._replace(status=halt))

    x, _, status, steps, *_ = sweep.outcome
    leg = Leg(x, factors, largest(x), jnp.int32(0), status, steps, sweep.history)
    end = while_loop(lambda leg: leg.status == RUNNING, follow, leg)
    status = jnp.where(end.status == DECAYED, RUNNING, end.status)
    basis = end.factors.basis
    _, multipliers = face_minimum(_at_level_of(levelled, end.x), end.factors, end.x)
    side = by_multiplier_sign(levelled, basis.side, gather(multipliers, basis.slot))[1:]
    outcome = sweep.outcome._replace(x=end.x, side=side, status=status, steps=end.steps)
    return sweep._replace(outcome=outcome, history=end.history)
