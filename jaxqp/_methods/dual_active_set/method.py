"""The dual active set method of Goldfarb and Idnani, on a conjugate basis.

x always minimises the objective on the working set, with multipliers of the right sign. Each step
pushes x towards the most violated constraint, until that holds and joins the working set, or a
multiplier reaches zero and its constraint leaves.

A soft row's multiplier also stops at its cap, and the row is then saturated. A saturated row that
x has come to meet is pushed the other way, with a falling multiplier.
"""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from ..._arrays.tolerances import tiny
from ..._arrays.vectors import Flag, Index, Scalar, at_argmax, gather, indices, largest, put, take
from ..._jax.control import cond, optimisation_barrier, select, while_loop
from ..._jax.form import current_form
from ..._jax.packing import packed_while_loop, together
from ..._linalg.basis import Basis, Change, hold, no_change, project, release
from ..._model.solution import RUNNING, Status, status_of
from ..._model.stacked import Saturated, Stacked
from ..base import Factors, Method, Outcome, Start, Tape
from .start import Point, dual_feasible_point, dual_signs

PUSHING = -2  # a status: a constraint has been chosen, and does not hold yet


class DualActiveSet(Method):
    """The default method, and the fastest: the dual active set of Goldfarb and Idnani.

    It starts at the unconstrained minimum, needs no feasible point, and takes about as many steps
    as there are binding constraints. A soft row that is never violated costs no step.

    A trace's `details` are `entering`, the number of the constraint that x is being pushed to (the
    rows of A, then those of G, then the bounds; -1 at the end), and its `violation`.

    Args:
        fallback: if False, compile the direct path alone, which takes half as long. It needs a
            positive definite Q, and calls whatever it cannot settle `INACCURATE`.
        max_steps: the most changes of the working set; by default `200 + 40 (n + k)` for n
            variables and k rows and bounds.
        tol: the largest relative residual to call solved: by default 2e-9 in float64 and 2e-4 in
            float32.
        batching: `"sequential"`, `"lock_step"`, or `"auto"` for the first on a CPU only.

    >>> import jaxqp
    >>> solver = jaxqp.DualActiveSet(fallback=False)
    >>> jaxqp.solve([[2, 0], [0, 2]], [-2, -5], G=[1, 2], h=3, lb=0, solver=solver).steps.item()
    1
    """

    fallback: bool = eqx.field(default=True, static=True, kw_only=True)

    takes_factors = True
    details = ("entering", "violation")

    def __check_init__(self) -> None:
        if not isinstance(self.fallback, bool):
            raise ValueError(f"fallback must be True or False, not {self.fallback!r}.")

    def run(self, problem: Stacked, start: Start, tape: Tape) -> tuple[Outcome, Tape]:
        assert start.factors is not None
        begin = dual_feasible_point(problem, start)
        end = _iterate(problem, begin, start.factors, start.max_steps, tape)
        # A pinned constraint that x meets, and that depends on the others, is no contradiction.
        implied = (end.status == Status.INFEASIBLE) & (end.entering.violation <= 0)
        stopped = status_of(
            (end.status < 0, Status.MAX_STEPS), (implied, Status.SOLVED), (True, end.status)
        )
        multipliers = gather(end.duals, end.basis.slot) + problem.capped(end.saturated)
        # The engine completes this proof with the entering normal's expansion in the working ones.
        farkas = jnp.where(indices(problem.k) == end.entering.constraint, end.entering.side, 0)
        outcome = Outcome(end.x, end.basis.side, stopped, end.steps, farkas, None, end.saturated)
        return outcome._replace(basis=end.basis, multipliers=multipliers), end.tape


class Entering(NamedTuple):
    constraint: Index
    side: Scalar  # of the limit that x is beyond
    violation: Scalar
    dual: Scalar  # how far its multiplier has moved
    norm: Scalar  # negative if it is pinned


class State(NamedTuple):
    x: Float[Array, " n"]
    basis: Basis
    saturated: Saturated
    duals: Float[Array, " n"]  # per slot, like the next two
    signs: Float[Array, " n"]  # as from `dual_signs`
    caps: Float[Array, " n"] | None  # times the norms
    size: Scalar  # of the largest x so far, which sets the rounding error of this one
    entering: Entering
    status: Index
    steps: Index
    tape: Tape


def _iterate(
    problem: Stacked, begin: Point, factors: Factors, max_steps: Index, tape: Tape
) -> State:
    """Step until nothing is violated, or the entering constraint cannot be met."""
    per_norm, per_unit, least_score = optimisation_barrier(_pricing_weights(problem, factors))
    norms, dtype = jnp.where(problem.pinned, -factors.norms, factors.norms), problem.c.dtype

    def price(state: State) -> State:
        """Choose the most violated constraint, or stop."""
        piece = problem.piece(state.saturated)
        size = _grown(state.size, state.x * per_unit)
        values = optimisation_barrier(problem.values(state.x))
        excess = piece.violations(values) - size * factors.tol_per_size
        excess -= 0 if factors.least_tol is None else factors.least_tol
        scores = jnp.where(state.basis.side == 0, jnp.maximum(excess * per_norm, least_score), 0)
        scores = optimisation_barrier(scores)
        k, score, value, upper, lower, norm = at_argmax(
            scores, values, piece.upper, piece.lower, norms
        )
        side = jnp.where(value > upper, 1, -1).astype(dtype)
        violation = jnp.where(
            score > _least_score(dtype), jnp.maximum(value - upper, lower - value), 0
        )
        entering = Entering(k, side, violation, jnp.zeros_like(size), norm)
        status = status_of((score > 0, PUSHING), (True, Status.SOLVED))
        return _recorded(state._replace(size=size, entering=entering, status=status), True)

    def push(state: State) -> State:
        """Move until the entering constraint holds, or a multiplier reaches zero or its cap."""
        k, side, violation, dual, signed_norm = state.entering
        norm = jnp.abs(signed_norm)
        normal = project(state.basis, problem.image(state.basis.directions, k))
        independent = normal.rate > (factors.pivot_tol * norm) ** 2
        full = jnp.where(independent, violation / normal.rate, jnp.inf)
        rates = side * normal.coordinates
        partial, leaving = _first_to_block(state, rates, factors.pivot_tol * norm)
        to_cap = jnp.inf if problem.caps is None else take(problem.caps, k) - side * dual

        full, partial = (
            optimisation_barrier((full, partial)) if current_form().sequential else (full, partial)
        )
        length = jnp.minimum(jnp.minimum(full, partial), to_cap)
        moves = is_pushing(state) & (length < jnp.inf)
        length = jnp.where(moves, length, 0)
        adds, drops = moves & (full < partial) & (full <= to_cap), moves & (partial == length)
        moved = jnp.where(full < jnp.inf, length, 0)
        length, moved, moves, adds, drops = together((length, moved, moves, adds, drops), dtype)
        state = state._replace(
            x=state.x - side * moved * normal.direction,
            duals=state.duals - length * rates,
            entering=state.entering._replace(
                violation=violation - moved * normal.rate, dual=dual + side * length
            ),
            status=status_of(
                (drops, PUSHING),
                (moves, RUNNING),
                (is_pushing(state), Status.INFEASIBLE),
                (True, state.status),
            ),
            steps=state.steps + moves,
        )

        def add() -> tuple[Change, State]:
            was = 0 if state.saturated is None else take(state.saturated, k)
            held_side = jnp.where(was == 0, side, was)
            change = hold(state.basis, normal, k, held_side)
            sign = held_side * jnp.maximum(signed_norm, 0)
            slot, dual = change.turn.slot, state.entering.dual
            added = state._replace(signs=put(state.signs, slot, sign))
            if state.saturated is None or state.caps is None or problem.caps is None:
                return change, added._replace(duals=put(state.duals, slot, dual))
            return change, added._replace(
                duals=put(state.duals, slot, dual + take(problem.capped(state.saturated), k)),
                caps=put(state.caps, slot, take(problem.caps, k) * norm),
                saturated=put(state.saturated, k, 0),
            )

        def drop() -> tuple[Change, State]:
            change = release(problem.Q, state.basis, leaving, factors.weights)
            dropped = state._replace(signs=put(state.signs, leaving, 0))
            if state.saturated is not None:
                sign, row = (
                    jnp.sign(take(state.signs, leaving)),
                    take(state.basis.constraint, leaving),
                )
                at_cap = sign * take(rates, leaving) < 0
                dropped = dropped._replace(saturated=put(state.saturated, row, sign * at_cap))
            return change, dropped

        def pass_by() -> tuple[Change, State]:
            """The entering multiplier has crossed its whole range, unless nothing could move."""
            if state.saturated is None:
                return no_change(state.basis), state
            flipped = put(state.saturated, k, take(state.saturated, k) + side * moves)
            return no_change(state.basis), state._replace(saturated=flipped)

        change, after = cond(adds, add, lambda: cond(drops, drop, pass_by))
        return _recorded(after._replace(basis=change.applied_to(state.basis)), drops)

    def is_pushing(state: State) -> Flag:
        return (state.status == PUSHING) & (state.steps < max_steps)

    def is_running(state: State) -> Flag:
        return (state.status == RUNNING) | is_pushing(state)

    def step(state: State) -> State:
        if current_form().sequential:
            return while_loop(is_pushing, push, price(state))
        # In lock step an inner loop would make every member wait for the one with most drops.
        priced = select(state.status == RUNNING, price(state), state)
        chosen = together((priced.size, priced.entering, priced.status), state.x.dtype)
        return push(
            state._replace(size=chosen[0], entering=chosen[1], status=chosen[2], tape=priced.tape)
        )

    x, basis, saturated, duals, steps = begin
    zero, signs = jnp.zeros_like(x[0]), dual_signs(problem, basis, factors.norms)
    caps = None if problem.caps is None else gather(problem.caps * factors.norms, basis.constraint)
    nothing = Entering(jnp.int32(0), zero, zero, zero, zero)
    status = status_of((max_steps < 0, Status.INACCURATE))
    state = State(x, basis, saturated, duals, signs, caps, zero, nothing, status, steps, tape)
    return packed_while_loop(is_running, step, state, x.dtype)


def _pricing_weights(problem: Stacked, factors: Factors) -> tuple[Array, Array, Array]:
    """The inverse norms and units, and the least score of each constraint.

    A pinned one that x meets by chance still enters, last, as it holds x when the data moves.
    """
    norms = factors.norms
    least = jnp.where(problem.pinned & (norms > 0), _least_score(norms.dtype), 0)
    return 1 / jnp.where(norms > 0, norms, 1), 1 / factors.units, least.astype(norms.dtype)


def _grown(size: Scalar, x: Float[Array, " n"]) -> Scalar:
    if current_form().sequential:
        return optimisation_barrier(jnp.maximum(size, largest(x)))
    return jnp.maximum(size, at_argmax(jnp.abs(x))[1])  # one launch, where `largest` takes three


def _least_score(dtype: DTypeLike) -> float:
    return tiny(dtype) ** 0.5


def _first_to_block(
    state: State, rates: Float[Array, " n"], ignored_rate: Scalar
) -> tuple[Scalar, Index]:
    """The ratio test on the multipliers, as one reduction over the inverse ratios."""
    falling, room = state.signs * rates, state.signs * state.duals
    if state.caps is not None:
        falling, room = jnp.abs(falling), jnp.where(falling > 0, room, state.caps - room)
    room = jnp.maximum(room, tiny(rates.dtype) ** 0.5)
    urgency = optimisation_barrier(jnp.where(falling > ignored_rate, falling / room, 0))
    slot, most = at_argmax(urgency)
    return 1 / most, slot


def _recorded(state: State, when: Flag | bool) -> State:
    k, _, violation, *_ = state.entering
    side = state.basis.side if state.saturated is None else state.basis.side + state.saturated
    entering, violation = jnp.where(state.status < 0, k, -1), jnp.maximum(violation, 0)
    tape = state.tape.record(state.x, side, when, entering=entering, violation=violation)
    return state._replace(tape=tape)
