"""A round for a dense problem.

The first starts from the factor that a batch shares. A later one makes its own, in balanced units.
"""

from typing import NamedTuple

import jax.numpy as jnp

from .._backend.control import update_if
from .._backend.simd import padded
from .._backend.vectors import Flag, Index
from .._core.scaling import equilibrate
from .._core.screen import Survey
from .._core.structure import Face, PerConstraint, Round
from .._linalg.face import add_all
from .._methods.base import (
    Factors,
    History,
    Method,
    Outcome,
    Start,
    step_budget,
    tol_of,
    usual_budget,
)
from .._model.cost import Cost
from .._model.data import Data
from .._model.layout import stack
from .._model.solution import Status, status_of
from .._model.stacked import Stacked
from .._model.structure import Vector
from .._tolerances import noise, sum_rounding
from .factor import BasisFactor, margin_of, spread_of
from .fresh import Fresh, Metric, balanced_metric, factored, proximal_weights
from .normal import NormalFactor
from .padding import with_padding, without_padding
from .scaled_copy import run_on_copy
from .shared import Shared, shared_factors

# A run gets a share of the usual budget, so that one that cycles leaves steps for a fresh one.
FIRST_SHARE, LATER_SHARE = 8, 4


class _Prepared(NamedTuple):
    factors: Factors  # without the basis and the weights
    scaling: Vector
    fresh: Fresh


class Dense(NamedTuple):
    """A `Structure`."""

    cost: Cost
    shared: Shared

    @property
    def matrices(self) -> Survey:
        return self.shared.matrices

    def stack(self, data: Data) -> Stacked:
        return stack(data, self.cost)

    def factor(self, problem: Stacked, compliance: PerConstraint, scaling: Vector) -> NormalFactor:
        return NormalFactor.of(problem, compliance, scaling)

    def suits_interior(self, problem: Stacked) -> bool:
        return False

    def minimise(
        self, method: Method, round: Round, history: History
    ) -> tuple[Outcome, Face, History]:
        round = round._replace(max_steps=_allowance(method, round))
        run = self._run_on_factors if method.takes_factors else self._run_on_copy
        outcome, scaling, fresh, history = run(method, round, history)

        problem = round.shifted
        hessian = problem.piece(outcome.saturated).objective.times
        factor = BasisFactor(outcome.basis, hessian, fresh.weights)
        is_own = not method.takes_factors or round.is_later
        norms = update_if(is_own, lambda _: problem.norms(scaling), self.shared.scaled_norms)
        face = Face(factor, outcome.side, outcome.saturated, scaling, norms, fresh.rounding)
        return outcome, face, history

    def _run_on_factors(
        self, method: Method, round: Round, history: History
    ) -> tuple[Outcome, Vector, Fresh, History]:
        posed, is_later = with_padding(round.shifted), round.is_later
        factors, scaling, fresh = self._prepared(method, round)
        factors = factors._replace(
            basis=fresh.basis,
            weights=padded(fresh.weights, posed.n),
            scaling=padded(factors.scaling, posed.n, value=1),
        )
        start = Start(
            jnp.zeros(posed.n, scaling.dtype),
            round.side,
            round.warm,
            jnp.where(fresh.is_convex, round.max_steps, 0),
            fresh.rounding,
            round.saturated,
            factors,
            has_working_set=bool(round.layout.p) or round.warm | is_later,
        )
        outcome, history = method.run(posed, start, history.about(round.centre))
        status = status_of(
            (fresh.is_convex, outcome.status),
            (is_later & ~self.shared.usable, Status.NONCONVEX),
            (True, Status.INACCURATE),
        )
        farkas = jnp.where(status == Status.INFEASIBLE, outcome.farkas, 0)
        outcome = without_padding(outcome, round.given.n)._replace(status=status, farkas=farkas)
        return outcome, scaling, fresh, history

    def _prepared(self, method: Method, round: Round) -> _Prepared:
        """The factors of the guessed working set."""
        shared, given, is_later = self.shared, round.given, round.is_later
        factors = shared_factors(round.shifted, shared, round.pivot_tol)
        rounding = jnp.array(sum_rounding(shared.scaling.dtype), shared.scaling.dtype)
        assert factors.weights is not None
        first = Fresh(factors.basis, factors.weights, rounding, shared.usable)
        factors = factors._replace(basis=None, weights=None)
        if is_later is False:
            posed, guess = with_padding(round.shifted), (round.side, factors.norms, round.pivot_tol)
            basis = update_if(round.warm, lambda basis: add_all(posed, basis, *guess), first.basis)
            return _Prepared(factors, shared.scaling, first._replace(basis=basis))

        def refitted(last: _Prepared) -> _Prepared:
            metric = update_if(
                is_later,
                lambda _: balanced_metric(round, equilibrate(given), shared.definite),
                Metric(shared.scaling, factors.norms, first.weights, jnp.array(False)),
            )
            fresh = factored(round, metric, tol_of(method, given), last.fresh.basis, round.is_first)
            own = update_if(
                is_later, lambda old: _with_sizes(old, given, metric, fresh), last.factors
            )
            is_convex = jnp.where(is_later, fresh.is_convex, shared.usable)
            return _Prepared(own, metric.scaling, fresh._replace(is_convex=is_convex))

        prepared = _Prepared(factors._replace(least_tol=round.tolerance), shared.scaling, first)
        return update_if(is_later | round.warm, refitted, prepared)

    def _run_on_copy(
        self, method: Method, round: Round, history: History
    ) -> tuple[Outcome, Vector, Fresh, History]:
        """A method from the papers finds only the working set, which is factored afterwards."""
        shared, given, equilibration = self.shared, round.given, equilibrate(round.given)
        round = round._replace(level=round.level + round.is_first)
        metric, tol = balanced_metric(round, equilibration, shared.definite), tol_of(method, given)

        rounding, is_convex = update_if(
            ~shared.usable & (round.rounding == 0),
            lambda _: factored(round._replace(side=0 * round.side), metric, tol, shared.basis)[2:],
            (jnp.maximum(round.rounding, sum_rounding(metric.scaling.dtype)), jnp.array(True)),
        )
        is_plain: Flag = (metric.is_definite & (given.caps is None)) | (not method.needs_definite)
        weights = jnp.where(is_plain & round.is_first, 0, proximal_weights(round, equilibration))
        weights += jnp.where(shared.usable, 0, margin_of(given.objective, rounding))
        run = round._replace(max_steps=jnp.where(is_convex, round.max_steps, 0))
        outcome, history = run_on_copy(method, run, equilibration, weights, ~shared.usable, history)

        found = round._replace(side=outcome.side, rounding=rounding)
        fresh = factored(found, metric, tol, shared.basis, saturated=outcome.saturated)
        status = jnp.where(is_convex, outcome.status, Status.NONCONVEX)
        outcome = outcome._replace(status=status, basis=fresh.basis, side=fresh.basis.side)
        return without_padding(outcome, given.n), metric.scaling, fresh, history


def _with_sizes(factors: Factors, given: Stacked, metric: Metric, fresh: Fresh) -> Factors:
    """The sizes by which a method judges pivots and violations."""
    alone = 1 / (jnp.abs(given.objective.diagonal()) + fresh.weights)
    spread = jnp.sqrt(jnp.maximum(spread_of(fresh.basis)[: given.n], alone))
    tol_per_size = noise(spread.dtype) * given.sizes(metric.scaling)
    return factors._replace(
        norms=given.norms(spread), scaling=metric.scaling, tol_per_size=tol_per_size
    )


def _allowance(method: Method, round: Round) -> Index:
    budget, usual = step_budget(method, round.given), usual_budget(round.given)
    if not method.has_fallback:
        return round.max_steps
    shares = usual // FIRST_SHARE, max(budget, usual) // LATER_SHARE
    return jnp.minimum(round.max_steps, jnp.where(round.is_first & method.takes_factors, *shares))
