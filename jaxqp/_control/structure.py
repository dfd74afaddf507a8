"""A round for a control problem: limits that stiffen in stages, on one Riccati factor."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from .._backend.control import while_loop
from .._backend.matrices import joined
from .._backend.sweeps import at_stage, sweep
from .._backend.vectors import Flag, Index, every, indices, some, take
from .._core.screen import Survey
from .._core.structure import Face, PerConstraint, Round
from .._methods.base import History, Method, Outcome, Start
from .._model.data import Data
from .._model.layout import stack
from .._model.solution import Status
from .._model.stacked import Stacked
from .._model.structure import Vector
from .._tolerances import convexity_margin, half_precision, sum_rounding
from .factor import ControlFactor, StageLimits, sharpness_of
from .lagrangian import SHARP_DIGITS, Centre, curvatures_of, lagrangian_round
from .model import ControlRows, by_stage
from .riccati import Hessians, Riccati, blank_riccati, refactored

# The digits by which the limits are stiffer than the cost. Soft ones find most of the working set
# in few steps, so a cold start goes through them. Before those comes a test of convexity.
TESTING, SOFT_DIGITS = -1, (1, 3, 5)  # a definite cost does without the last
GUESS_STEPS, HASTY_STEPS, STEPS = 12, 50, 300
LONG_HORIZON = 1000  # beyond which Newton steps move the ends of a binding stretch too slowly
WEAK_INPUT = 1e-3  # the share of a state's own compliance below which its inputs set its scale


class _Sharpening(NamedTuple):
    stage: Index
    outcome: Outcome
    curvatures: Vector
    proximal: Vector


class Control(NamedTuple):
    """A `Structure`. It holds the regulator's factor, which serves the stages without limits."""

    hessians: Hessians
    rows: ControlRows
    regulator: Riccati
    curvatures: Vector  # each variable's own, with that of the stages after it
    inertia: Vector  # the least curvature of a state that its inputs hardly move
    definite: Flag
    convex: Flag  # whatever limits are equal
    matrices: Survey

    @staticmethod
    def of(hessians: Hessians, rows: ControlRows, matrices: Survey) -> "Control":
        """If a pivot is not clearly positive, convexity is tested with a margin for rounding."""
        (_, nx, _), blank, dtype = rows.sizes, blank_riccati(rows), rows.stages.dtype
        no_weights = jnp.zeros_like(blank.diagonal), blank.of_rows

        def factor(carry: tuple[Riccati, Flag, Index]) -> tuple[Riccati, Flag, Index]:
            last, _, tries = carry
            margin = tries.astype(dtype) * convexity_margin(dtype, rows.sizes[2])
            last = last._replace(diagonal=blank.diagonal)
            riccati = refactored(last, hessians, rows, *no_weights, margin)
            pivots, curvatures = riccati.table.pivots[:-1], riccati.table.curvatures[:-1, nx:]
            return riccati, every(pivots > half_precision(dtype) * jnp.abs(curvatures)), tries + 1

        regulator, _, tries = while_loop(
            lambda carry: ~carry[1] & (carry[2] < 2),
            factor,
            (blank, jnp.array(False), jnp.int32(0)),
        )
        table = regulator.table
        curvatures = jnp.abs(table.curvatures.ravel()[: rows.shape[1]])
        convex = every(~(table.pivots[:-1] < 0))
        inertia = _inertia(rows, curvatures)
        return Control(hessians, rows, regulator, curvatures, inertia, tries == 1, convex, matrices)

    def responses(self, scaling: Vector) -> Vector:
        """How far a unit of cost moves each variable."""
        return jnp.minimum(scaling, lax.rsqrt(self.inertia))

    def stack(self, data: Data) -> Stacked:
        return stack(data)

    def suits_interior(self, problem: Stacked) -> Flag:
        return ~self.definite | (self.rows.sizes[0] > LONG_HORIZON)

    def minimise(
        self, method: Method, round: Round, history: History
    ) -> tuple[Outcome, Face, History]:
        problem, dtype, p = round.shifted, round.centre.dtype, self.rows.equations
        sharpest = SHARP_DIGITS + jnp.maximum(round.level, 0)
        schedule = jnp.array([SHARP_DIGITS, *SOFT_DIGITS, 0], dtype).at[-1].set(sharpest)
        rounding = jnp.array(sum_rounding(dtype), dtype)
        first = jnp.where(round.warm, len(SOFT_DIGITS), 0).astype(jnp.int32)

        def sharpen(last: _Sharpening) -> _Sharpening:
            before, is_test = last.outcome, last.stage == TESTING
            centre = Centre(before.x, jnp.where(is_test, 0, before.multipliers), before.basis)
            digits, curvatures = take(schedule, last.stage + 1), curvatures_of(self, round, centre)
            proximal = jnp.where(self.definite, 0, curvatures / sharpness_of(digits, dtype))
            posed = _without_inequalities(problem, is_test)
            is_guessed = round.is_guessed is not False and round.is_guessed & ~is_test
            steps = jnp.where(round.may_give_up, HASTY_STEPS - before.steps, STEPS + 2 * problem.n)
            steps = jnp.where(is_guessed, GUESS_STEPS, steps)
            steps = jnp.where(is_test, 1, jnp.minimum(steps, round.max_steps - before.steps))
            start = Start(centre.x, round.side, is_guessed, steps, rounding, round.saturated)
            subproblem = lagrangian_round(self, posed, centre, curvatures, proximal, digits)
            found = method.run(posed, start._replace(subproblem=subproblem), history)[0]

            is_nonconvex = is_test & some(found.basis.table.pivots[:-1] < 0)
            found = found._replace(
                x=jnp.where(is_test, before.x, found.x),
                multipliers=jnp.where(is_test, before.multipliers, found.multipliers),
                steps=before.steps + jnp.where(is_test, 0, found.steps),
                status=jnp.where(is_nonconvex, Status.NONCONVEX, found.status),
            )
            skips = self.definite & (last.stage == len(SOFT_DIGITS) - 2)
            stage = jnp.where(is_test, first, last.stage + 1 + skips)
            return _Sharpening(stage + is_nonconvex * len(schedule), found, curvatures, proximal)

        zeros, none, nought = jnp.zeros_like(round.centre), jnp.zeros_like(round.side), jnp.int32(0)
        blank = Outcome(zeros, none, nought, nought, none, None, round.saturated, self.regulator)
        blank = blank._replace(multipliers=round.multipliers)
        _, outcome, curvatures, proximal = while_loop(
            lambda last: last.stage <= len(SOFT_DIGITS),
            sharpen,
            _Sharpening(jnp.where(self.convex, first, TESTING), blank, zeros, zeros),
        )

        riccati, scaling = outcome.basis, lax.rsqrt(curvatures)
        weights = joined(riccati.of_rows, *(riccati.diagonal - proximal,) * problem.bounded)
        added = jnp.where((outcome.side[p:] != 0) & (weights > 0), 1 / weights, 0)
        factor = ControlFactor(riccati.table, self.rows, weights, proximal, added)
        face = Face(
            factor, outcome.side, outcome.saturated, scaling, problem.norms(scaling), rounding
        )
        face = face._replace(is_feasible=self._limits_only_inputs(problem))
        return outcome._replace(basis=None), face, history

    def _limits_only_inputs(self, problem: Stacked) -> Flag:
        is_hard = ~problem.soft & ((problem.lower > -jnp.inf) | (problem.upper < jnp.inf))
        numbers = indices(problem.k)
        is_of_input = (numbers >= problem.m) & self.rows.is_input(numbers - problem.m)
        return ~some(is_hard & (numbers >= self.rows.equations) & ~is_of_input)

    def factor(self, problem: Stacked, compliance: PerConstraint, scaling: Vector) -> ControlFactor:
        limits, sharpness = (
            StageLimits(self.rows, problem.bounded),
            sharpness_of(SHARP_DIGITS, scaling.dtype),
        )
        own = compliance[self.rows.equations :]
        added = jnp.where(
            own < jnp.inf, limits.squared_norms(self.responses(scaling)) / sharpness, 0
        )
        proximal = jnp.where(self.definite, 0, 1 / (sharpness_of(8, scaling.dtype) * scaling**2))
        weights = 1 / (own + added)
        riccati = refactored(
            self.regulator, self.hessians, self.rows, *limits.split(weights, proximal)
        )
        return ControlFactor(riccati.table, self.rows, weights, proximal, added)


def _without_inequalities(problem: Stacked, test: Flag) -> Stacked:
    drops = test & ~problem.is_equality
    return problem._replace(
        lower=jnp.where(drops, -jnp.inf, problem.lower),
        upper=jnp.where(drops, jnp.inf, problem.upper),
    )


def _inertia(rows: ControlRows, curvatures: Vector) -> Vector:
    """A limit on such a state has to be that much stiffer, before it moves the inputs."""
    N, nx, nz = rows.sizes
    own, squares = by_stage(curvatures, nx, nz)[0], rows.dynamics.entrywise(jnp.square).columns
    compliances = jnp.where(own > 0, 1 / own, jnp.inf)

    def forwards(of_states: Vector, k: Index) -> tuple[Vector, Vector]:
        own = take(compliances, k)
        moves = jnp.concatenate(
            [jnp.minimum(of_states, own[:nx]), jnp.where(own[nx:] < jnp.inf, own[nx:], 0)]
        )
        return (moves @ at_stage(squares, k),) * 2

    reached = sweep(forwards, jnp.zeros(nx, own.dtype), N)[1]
    inertia = jnp.where(reached > 0, WEAK_INPUT / reached, 0)
    return jnp.pad(jnp.pad(inertia, ((0, 0), (nz - nx, 0))).ravel(), (nx, 0))
