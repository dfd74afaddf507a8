"""The dual active set method of Goldfarb and Idnani, on a conjugate basis.

x always minimises the objective on the working set, with multipliers of the right sign. Each step
pushes x towards the most violated constraint, until that holds and joins the working set, or a
multiplier reaches zero and its constraint leaves.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._arrays.tolerances import negligible, tiny
from ..._arrays.vectors import Flag, Index, Scalar, gather, indices, largest, near_argmax, put, take
from ..._jax.control import cond, optimisation_barrier, while_loop
from ..._linalg.basis import (
    Basis,
    Change,
    empty_basis,
    hold,
    inverse_cholesky,
    no_change,
    project,
    release,
)
from ..._linalg.face import hold_all, refine
from ..._model.solution import RUNNING, Status, status_of
from ..._model.stacked import Stacked
from ..base import Method, Outcome, Start, Tape


class DualActiveSet(Method):
    """The default method, and the fastest.

    It starts at the unconstrained minimum, needs no feasible point, and takes about as many steps
    as there are binding constraints.
    """

    details = ("entering", "violation")

    def run(self, problem: Stacked, start: Start, tape: Tape) -> tuple[Outcome, Tape]:
        basis = empty_basis(inverse_cholesky(problem.Q), problem.k)
        norms = problem.norms(spread(basis.directions))
        basis = hold_all(problem, basis, start.side, norms)
        begin = make_dual_feasible(problem, basis, norms, start.max_steps)
        ones = jnp.ones_like(problem.c)
        rules = Rules(norms, ones, start.tolerance * problem.norms(ones), start.max_steps)
        end = iterate(problem, begin, rules, tape)
        farkas = _farkas(problem, end)
        return Outcome(end.x, end.basis.side, end.status, end.steps, farkas), end.tape


class Point(NamedTuple):
    """The minimum on a working set, with multipliers of the right sign."""

    x: Float[Array, " n"]
    basis: Basis
    duals: Float[Array, " n"]  # per slot
    steps: Index


class Rules(NamedTuple):
    norms: Float[Array, " k"]  # of the normals, with x measured in its `spread`
    units: Float[Array, " n"]
    feasibility_tol: Float[Array, " k"]  # the violation to ignore when x is 1 in these units
    max_steps: Index


class Entering(NamedTuple):
    constraint: Index
    side: Scalar
    violation: Scalar
    dual: Scalar


class State(NamedTuple):
    x: Float[Array, " n"]
    basis: Basis
    duals: Float[Array, " n"]
    dual_sign: Float[Array, " n"]  # per slot: its side times its norm, or zero if it cannot leave
    size: Scalar  # of the largest x so far, which sets the rounding error of this one
    entering: Entering
    status: Index
    steps: Index
    tape: Tape


def spread(directions: Float[Array, "n n"]) -> Float[Array, " n"]:
    """How far each variable moves for a unit of cost: the root of the diagonal of Q's inverse."""
    return jnp.sqrt(jnp.ones_like(directions[0]) @ directions**2)


def iterate(problem: Stacked, begin: Point, rules: Rules, tape: Tape) -> State:
    """Step until nothing is violated, or the entering constraint cannot be met."""
    small = negligible(problem.c.dtype)
    weights, per_unit = optimisation_barrier(
        (jnp.where(rules.norms > 0, 1 / rules.norms, 0), 1 / rules.units)
    )

    def price(state: State, held: Float[Array, " k"]) -> State:
        size = optimisation_barrier(jnp.maximum(state.size, largest(state.x * per_unit)))
        values = optimisation_barrier(problem.values(state.x))
        violations = problem.violations(values)
        excess = jnp.where(held == 0, violations - size * rules.feasibility_tol, -1)
        scores = optimisation_barrier(excess * weights)
        k = near_argmax(scores)
        value = take(values, k)
        above, below = value - take(problem.upper, k), take(problem.lower, k) - value
        side, violation = jnp.where(above > 0, 1, -1).astype(size.dtype), jnp.maximum(above, below)
        entering = Entering(k, side, violation, jnp.zeros_like(size))
        status = status_of((~(take(scores, k) > 0), Status.SOLVED))
        return record(state._replace(size=size, entering=entering, status=status), held)

    def step(state: State) -> State:
        k, side, violation, dual = state.entering
        norm = optimisation_barrier(take(rules.norms, k))
        normal = project(state.basis, problem.image(state.basis.directions, k))
        independent = normal.rate > (small * norm) ** 2
        full = jnp.where(independent, violation / normal.rate, jnp.inf)
        partial, leaving = _first_to_vanish(state, side * normal.coordinates, small * norm)

        full, partial = optimisation_barrier((full, partial))
        stuck = ~(jnp.minimum(full, partial) < jnp.inf)
        length = jnp.where(stuck, 0, jnp.minimum(full, partial))
        moved = jnp.where(full < jnp.inf, length, 0)
        state = state._replace(
            x=state.x - side * moved * normal.direction,
            duals=state.duals - side * length * normal.coordinates,
            entering=Entering(k, side, violation - moved * normal.rate, dual + side * length),
            steps=state.steps + ~stuck,
        )

        def add() -> tuple[Change, State]:
            change = hold(state.basis, normal, k, side)
            slot, dual_sign = change.turn.slot, jnp.where(take(problem.pinned, k), 0, side * norm)
            duals = put(state.duals, slot, state.entering.dual)
            added = state._replace(duals=duals, dual_sign=put(state.dual_sign, slot, dual_sign))
            return change, price(added, change.side)

        def drop() -> tuple[Change, State]:
            change = release(problem.Q, state.basis, leaving)
            return change, record(
                state._replace(dual_sign=put(state.dual_sign, leaving, 0)), change.side
            )

        def give_up() -> tuple[Change, State]:
            return no_change(state.basis), state._replace(status=jnp.int32(Status.INFEASIBLE))

        change, after = cond(full < partial, add, lambda: cond(stuck, give_up, drop))
        return after._replace(basis=change.applied_to(state.basis))

    def record(state: State, held: Float[Array, " k"]) -> State:
        k, _, violation, _ = state.entering
        running = state.status == RUNNING
        details = dict(entering=jnp.where(running, k, -1), violation=jnp.maximum(violation, 0))
        return state._replace(tape=state.tape.record(state.x, held, **details))

    x, basis, duals, steps = begin
    zero = jnp.zeros_like(x[0])
    nothing = Entering(jnp.int32(0), zero, zero, zero)
    dual_sign = _dual_signs(problem, basis, rules.norms)
    state = State(x, basis, duals, dual_sign, zero, nothing, jnp.int32(RUNNING), steps, tape)
    state = price(state, basis.side)
    state = while_loop(lambda s: (s.status == RUNNING) & (s.steps < rules.max_steps), step, state)
    return state._replace(status=jnp.where(state.status == RUNNING, Status.MAX_STEPS, state.status))


def make_dual_feasible(
    problem: Stacked, basis: Basis, norms: Float[Array, " k"], max_steps: Index
) -> Point:
    """Release the constraints of a guessed working set that pull the wrong way, worst first."""

    def settle(carry: tuple[Point, Flag]) -> tuple[Point, Flag]:
        (x, basis, _, steps), _ = carry
        x, multipliers = refine(problem, basis, jnp.zeros_like(x), jnp.zeros_like(norms), passes=2)
        duals = gather(multipliers, basis.constraint)
        dual_violation = _dual_signs(problem, basis, norms) * duals
        worst = near_argmax(-dual_violation)
        wrong = -take(dual_violation, worst) > negligible(x.dtype) * largest(multipliers * norms)
        wrong &= steps < max_steps
        change = cond(wrong, lambda: release(problem.Q, basis, worst), lambda: no_change(basis))
        return Point(x, change.applied_to(basis), duals, steps + wrong), wrong

    nowhere = Point(jnp.zeros_like(problem.c), basis, jnp.zeros_like(problem.c), jnp.int32(0))
    return while_loop(lambda carry: carry[1], settle, (nowhere, jnp.array(True)))[0]


def _dual_signs(problem: Stacked, basis: Basis, norms: Float[Array, " k"]) -> Float[Array, " n"]:
    return gather(jnp.where(problem.pinned, 0, basis.side * norms), basis.constraint)


def _first_to_vanish(
    state: State, rates: Float[Array, " n"], ignored_rate: Scalar
) -> tuple[Scalar, Index]:
    """The ratio test on the multipliers, as one reduction over the inverse ratios."""
    falling = state.dual_sign * rates
    room = jnp.maximum(state.dual_sign * state.duals, tiny(rates.dtype) ** 0.5)
    urgency = optimisation_barrier(jnp.where(falling > ignored_rate, falling / room, 0))
    slot = near_argmax(urgency)
    return 1 / take(urgency, slot), slot


def _farkas(problem: Stacked, end: State) -> Float[Array, " k"]:
    """The entering normal minus its expansion in the working normals."""
    k, side, _, _ = end.entering
    expansion = gather(problem.image(end.basis.directions, k), end.basis.slot)
    return side * jnp.where(indices(problem.k) == k, 1, -expansion)
