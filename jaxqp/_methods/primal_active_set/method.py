"""The primal active set method: finding a feasible point, and descending from it.

A run is a few stages, each of which factors a working set and calls `descend`. Until x is
feasible a stage works on the relaxed problem, with a larger M than the stage before.
"""

from typing import Literal, NamedTuple, get_args

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from ..._backend.control import cond, while_loop
from ..._backend.matrices import diagonal
from ..._backend.vectors import Flag, Index, Scalar, gather, largest
from ..._model.solution import RUNNING, Status, status_of
from ..._model.stacked import Stacked
from ..._tolerances import negligible
from ..base import History, Method, Outcome, Start, check_choice
from ..sides import by_multiplier_sign
from .descent import Descent, begin_descent, descend, face_minimum
from .full_space import FullSpace
from .null_space import NullSpace
from .relaxation import penalise, relax
from .working_set import distances

FirstPoint = Literal["phase_one", "big_m"]
Subproblem = Literal["null_space", "full_space"]

# M for each stage, in units of the objective's slope. Only the last can prove infeasibility.
BIG_M = (1e1, 1e3, 1e5, jnp.inf)
PHASE_ONE = len(BIG_M) - 1
SPARE_STAGES = 12  # beyond one for each step
FEASIBILITY_FACTOR = 16  # a point is feasible within this many times one step's tolerance


class PhaseState(NamedTuple):
    x: Float[Array, " n"]
    side: Float[Array, " k"]
    guessing: Flag  # x is not yet on the guessed working set
    feasible: Flag
    rung: Index  # in BIG_M
    size: Scalar
    multipliers: Float[Array, " k"]  # after Phase I, they are the proof of infeasibility
    ray: Float[Array, " n"]
    status: Index
    steps: Index
    number: Index
    history: History


class PrimalActiveSet(Method):
    """The primal active set method: Algorithm 16.3 of Nocedal and Wright, Numerical Optimization.

    x steps towards the minimum on the working set. A constraint that blocks it joins the set, and
    at the minimum the one whose multiplier is most wrong leaves.

    Once x is feasible it stays so, and the objective never rises, so a run that stops at
    `max_steps` still returns a usable point. A feasible `warm_start.x` is the first iterate. Q may
    be semidefinite, and Bland's rule prevents cycling.

    A trace's `details` are `violation`, the largest at the iterate; `alpha`, the share taken of the
    step to it; `multiplier`, of the constraint just dropped; and `big_m`, which is infinite in
    Phase I and zero once a feasible point is known.

    Args:
        start: how to become feasible. `"phase_one"` minimises the violation alone, and `"big_m"`
            the objective plus M times the violation, raising M as far as is needed.
        kkt: how to minimise on a working set. `"null_space"` updates a basis of its null space,
            and `"full_space"` the inverse of its symmetric indefinite KKT matrix.
        max_steps: the most changes of the working set; by default `200 + 40 (n + k)` for n
            variables and k rows and bounds.
        tol: the largest relative residual to call solved: by default 2e-9 in float64 and 2e-4 in
            float32.
        batching: `"sequential"`, `"lock_step"`, or `"auto"` for the first on a CPU only.

    >>> import jaxqp
    >>> solver = jaxqp.PrimalActiveSet(start="big_m")
    >>> jaxqp.solve([[2, 0], [0, 2]], [-2, -5], G=[1, 2], h=3, lb=0, solver=solver)
    Solution: SOLVED
      x          [0.4 1.3]
      objective  -5.45
    """

    start: FirstPoint = eqx.field(default="phase_one", static=True)
    kkt: Subproblem = eqx.field(default="null_space", static=True)

    needs_definite = False
    details = ("violation", "alpha", "multiplier", "big_m")

    def __check_init__(self) -> None:
        check_choice("start", self.start, get_args(FirstPoint))
        check_choice("kkt", self.kkt, get_args(Subproblem))

    def run(self, problem: Stacked, start: Start, history: History) -> tuple[Outcome, History]:
        factorise = NullSpace.factorise if self.kkt == "null_space" else FullSpace.factorise

        def next_phase(phase: PhaseState) -> PhaseState:
            relaxing = ~phase.feasible & ~phase.guessing
            side = jnp.where(phase.guessing, phase.side, _reached(problem, phase))
            relaxed, t, moved = relax(problem, phase.x, side, phase.size, relaxing)
            big_m = jnp.where(relaxing, _big_m(problem, phase, t), 0)
            posed = penalise(relaxed, big_m)
            factors = factorise(posed, jnp.pad(side, (0, posed.k - problem.k)))
            size = jnp.maximum(phase.size, t)
            enough = jnp.where(
                relaxing, t * FEASIBILITY_FACTOR * start.tolerance * size / moved, -1
            )
            enough = jnp.minimum(enough, t / 2)
            point = jnp.append(phase.x, t)

            def record(state: Descent, when: Flag, **details: ArrayLike) -> History:
                x, side = state.x[:-1], state.factors.basis.side[: problem.k]
                violation = jnp.max(problem.violations(problem.values(x)), initial=0)
                return state.history.record(
                    x, side, when, violation=violation, big_m=big_m, **details
                )

            def descend_from_x() -> PhaseState:
                state = begin_descent(point, factors, size, phase.steps, phase.history)
                state = state._replace(history=record(state, phase.number == 0))
                return _after(problem, phase, descend(posed, state, start, enough, record), enough)

            def jump() -> PhaseState:
                return _try_guess(problem, phase, face_minimum(posed, factors, point)[0], start)

            return cond(phase.guessing, jump, descend_from_x)

        first_rung = PHASE_ONE if self.start == "phase_one" else 0
        phase = _first_phase(problem, start, first_rung, history)
        end = while_loop(lambda phase: phase.status == RUNNING, next_phase, phase)
        x = jnp.clip(end.x, *problem.bounds)
        side = by_multiplier_sign(problem, end.side, end.multipliers)
        return Outcome(x, side, end.status, end.steps, end.multipliers, end.ray), end.history


def is_feasible(problem: Stacked, x: Float[Array, " n"], size: Scalar, start: Start) -> Flag:
    return jnp.max(distances(problem, x)) <= FEASIBILITY_FACTOR * start.tolerance * size


def _first_phase(problem: Stacked, start: Start, rung: int, history: History) -> PhaseState:
    x, zero = jnp.clip(start.x, *problem.bounds), jnp.int32(0)
    feasible = is_feasible(problem, x, largest(x), start)
    phase = PhaseState(
        x=x,
        side=start.side,
        guessing=jnp.asarray(start.warm),
        feasible=feasible,
        rung=jnp.int32(rung),
        size=largest(x),
        multipliers=jnp.zeros_like(start.side),
        ray=jnp.zeros_like(x),
        status=jnp.int32(RUNNING),
        steps=zero,
        number=zero,
        history=history,
    )
    ready = feasible & jnp.all(_reached(problem, phase) == start.side)
    return phase._replace(guessing=start.warm & ~ready)


def _reached(problem: Stacked, phase: PhaseState) -> Float[Array, " k"]:
    """The part of the working set whose limits x is at, or beyond."""
    beyond = phase.side * (problem.values(phase.x) - problem.limits(phase.side))
    near = negligible(beyond.dtype) * phase.size * problem.norms(jnp.ones_like(phase.x))
    return jnp.where(beyond >= -near, phase.side, 0)


def _big_m(problem: Stacked, phase: PhaseState, t: Scalar) -> Scalar:
    slope = largest(problem.gradient(phase.x)) + largest(diagonal(problem.Q)) * t
    return jnp.array(BIG_M, t.dtype)[phase.rung] * jnp.where(slope > 0, slope, 1)


def _try_guess(problem: Stacked, phase: PhaseState, minimum: Array, start: Start) -> PhaseState:
    """Go to the minimum on the guessed working set, if that is feasible or improves on x."""
    x = jnp.clip(minimum[:-1], *problem.bounds)
    size = jnp.maximum(phase.size, largest(x))
    feasible = is_feasible(problem, x, size, start)
    nearer = jnp.max(distances(problem, x)) < jnp.max(distances(problem, phase.x))
    better = (feasible | (nearer & jnp.any(phase.side != 0))) & jnp.isfinite(size)
    return phase._replace(
        x=jnp.where(better, x, phase.x),
        guessing=jnp.array(False),
        feasible=jnp.where(better, feasible, phase.feasible),
        size=jnp.where(better, size, phase.size),
    )


def _after(problem: Stacked, phase: PhaseState, end: Descent, enough: Scalar) -> PhaseState:
    """Stop, raise M, or go on from a feasible point or with new factors."""
    feasible = phase.feasible | (end.x[-1] <= enough)
    finished = (end.status == Status.SOLVED) | (end.status == Status.UNBOUNDED)
    status = status_of(
        (end.status == Status.MAX_STEPS, Status.MAX_STEPS),
        (finished & phase.feasible, end.status),
        (finished & ~feasible & (phase.rung == PHASE_ONE), Status.INFEASIBLE),
        (phase.number >= end.steps + SPARE_STAGES, Status.INACCURATE),
    )
    # No finite M stops a relaxed problem from falling along a ray that keeps t fixed.
    rung = jnp.where(end.status == Status.UNBOUNDED, PHASE_ONE, phase.rung + finished)
    basis = end.factors.basis
    return PhaseState(
        x=end.x[:-1],
        side=basis.side[: problem.k],
        guessing=phase.guessing,
        feasible=feasible,
        rung=jnp.minimum(rung, PHASE_ONE),
        size=end.size,
        multipliers=gather(end.multipliers, basis.slot[: problem.k]),
        ray=end.direction[:-1],
        status=status,
        steps=end.steps,
        number=phase.number + 1,
        history=end.history,
    )
