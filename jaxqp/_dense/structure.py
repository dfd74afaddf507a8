"""A round for a dense problem.

The first starts from the factor that a batch shares. A later one makes its own, in balanced units.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp

from .._backend.control import select, update_if, while_loop
from .._backend.simd import padded
from .._backend.vectors import Flag, Index, Scalar, largest
from .._core.scaling import Equilibration, equilibrate
from .._core.screen import Survey
from .._core.structure import Face, Round
from .._linalg.basis import Basis, empty_basis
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
from .._tolerances import entry_rounding, noise, proximal_share, sum_rounding
from .factor import BasisFactor, conjugated, margin_of, spread_of, with_weights
from .padding import with_padding, with_padding_slots, without_padding
from .scaled_copy import run_on_copy
from .shared import Shared, shared_factors

# A run gets a share of the usual budget, so that one that cycles leaves steps for a fresh one.
FIRST_SHARE, LATER_SHARE = 8, 4


class _Try(NamedTuple):
    basis: Basis
    rounding: Scalar
    is_convex: Flag  # with that rounding, where the equalities hold
    goes_on: Flag


class Dense(NamedTuple):
    """A `Structure`."""

    cost: Cost
    shared: Shared

    @property
    def matrices(self) -> Survey:
        return self.shared.matrices

    def stack(self, data: Data) -> Stacked:
        return stack(data, self.cost)

    def minimise(self, method: Method, round: Round, history: History) -> tuple[Outcome, Face, History]:
        problem, dtype = round.shifted, round.centre.dtype
        round = round._replace(max_steps=_allowance(method, round))
        if not method.takes_factors:
            return self._minimise_copy(method, round, history)
        posed, is_later = with_padding(problem), round.is_first is not True and ~round.is_first
        factors, scaling = shared_factors(problem, self.shared, round.pivot_tol), self.shared.scaling
        if is_later is False:
            basis = update_if(round.warm, lambda basis: add_all(posed, basis, round.side, factors.norms, round.pivot_tol), factors.basis)
            first = factors._replace(basis=basis), scaling, jnp.array(sum_rounding(dtype), dtype), self.shared.usable
        else:
            first = factors._replace(least_tol=round.tolerance), scaling, jnp.array(sum_rounding(dtype), dtype), self.shared.usable
            first = update_if(is_later | round.warm, lambda first: self._fitted(method, round, posed, first), first)
        factors, scaling, rounding, usable = first
        size = posed.n
        padded_factors = factors._replace(weights=None if factors.weights is None else padded(factors.weights, size), scaling=padded(factors.scaling, size, value=1))
        start = Start(
            jnp.zeros(size, dtype),
            round.side,
            round.warm,
            jnp.where(usable, round.max_steps, 0),
            rounding,
            round.saturated,
            padded_factors,
            has_working_set=bool(round.layout.p) or round.warm | is_later,
        )
        outcome, history = method.run(posed, start, history.about(round.centre))
        outcome = without_padding(outcome, problem.n)
        status = status_of((usable, outcome.status), (is_later, Status.NONCONVEX), (True, Status.INACCURATE))
        outcome = outcome._replace(status=status, farkas=jnp.where(status == Status.INFEASIBLE, outcome.farkas, 0))
        return outcome, _face(problem, outcome, factors.weights, scaling, rounding), history

    def _fitted(self, method: Method, round: Round, posed: Stacked, first: Any) -> Any:
        """The factors for a guessed working set."""
        factors, scaling, _, usable = first
        is_later, given = ~round.is_first, round.given

        def balanced(_: Any) -> tuple[Vector, Vector, Any]:
            equilibration = equilibrate(given)
            scaling = equilibration.scaling
            return scaling, proximal_weights(round, equilibration), given.norms(scaling)

        scaling, weights, norms = update_if(is_later, balanced, (scaling, factors.weights, factors.norms))
        is_definite = self.shared.definite & (round.level >= 0) & ~round.seeks_feasibility
        weights = jnp.where(is_definite, 0, weights)
        basis, weights, rounding, is_convex = factored(method, round, posed, factors.basis, scaling, norms, weights, ~is_later, is_definite)

        def with_sizes(_: Any) -> Any:
            spread = jnp.maximum(spread_of(basis)[: given.n], 1 / (jnp.abs(given.objective.diagonal()) + weights))
            tol_per_size = noise(scaling.dtype) * given.sizes(scaling)
            own = Factors(None, weights, given.norms(jnp.sqrt(spread)), round.pivot_tol, scaling, round.tolerance, tol_per_size)
            return own, is_convex

        factors, usable = update_if(is_later, with_sizes, (factors._replace(basis=None), usable))
        return factors._replace(basis=basis), scaling, rounding, usable

    def _minimise_copy(self, method: Method, round: Round, history: History) -> tuple[Outcome, Face, History]:
        """A method from the papers finds only the working set, which is factored afterwards."""
        problem, equilibration = round.shifted, equilibrate(round.given)
        scaling, posed = equilibration.scaling, with_padding(problem)
        norms, weights = problem.norms(scaling), proximal_weights(round._replace(level=round.level + round.is_first), equilibration)
        is_definite = self.shared.definite & ((round.level >= 0) | round.is_first) & ~round.seeks_feasibility
        weights = jnp.where(is_definite, 0, weights)

        def factor(round: Round) -> Any:
            return factored(method, round, posed, self.shared.basis, scaling, norms, weights, False, is_definite)

        needs_test = ~self.shared.usable & (round.rounding == 0)
        rounding = jnp.where(round.rounding > 0, round.rounding, sum_rounding(scaling.dtype))
        rounding, is_convex = update_if(needs_test, lambda _: factor(round._replace(side=0 * round.side))[2:], (rounding, jnp.array(True)))
        margin = jnp.where(is_definite | self.shared.usable, 0, margin_of(round.given.objective, rounding))
        is_plain = ((is_definite & (problem.caps is None)) | (not method.needs_definite)) & round.is_first
        of_method = margin + jnp.where(is_plain, 0, proximal_weights(round._replace(level=round.level + round.is_first), equilibration))
        run = round._replace(max_steps=jnp.where(is_convex, round.max_steps, 0))
        outcome, history = run_on_copy(method, run, equilibration, of_method, ~self.shared.usable, history)
        posed = posed.piece(outcome.saturated)._replace(lower=posed.lower, upper=posed.upper)
        basis, weights, rounding, _ = factor(round._replace(side=outcome.side, rounding=rounding))
        status = jnp.where(is_convex, outcome.status, Status.NONCONVEX)
        outcome = without_padding(outcome._replace(basis=basis, side=basis.side, status=status), problem.n)
        return outcome, _face(problem, outcome, weights, scaling, rounding), history


def proximal_weights(round: Round, equilibration: Equilibration) -> Vector:
    """Light enough for x to cross its region in a round, and heavy enough to keep most digits."""
    given, scaling = round.given, equilibration.scaling
    extent = jnp.maximum(equilibration.extent, largest(round.centre / scaling))
    slope = largest(round.slopes * scaling) / extent
    stiffness = jnp.maximum(slope, largest(given.objective.diagonal() * scaling**2))
    if given.caps is not None:  # the prices may be the whole objective
        prices = largest(jnp.where(given.soft, given.caps, 0) * given.norms(scaling)) / extent
        stiffness = jnp.where(stiffness > 0, stiffness, prices)
    share = jnp.where(round.seeks_feasibility, 1, proximal_share(round.level + 3, scaling.dtype))
    return share * jnp.where(stiffness > 0, stiffness, 1) / scaling**2


def factored(
    method: Method,
    round: Round,
    posed: Stacked,
    shared: Basis,
    scaling: Vector,
    norms: Any,
    weights: Vector,
    is_shared: Flag | bool,
    is_definite: Flag,
) -> tuple[Basis, Vector, Scalar, Flag]:
    """The basis of the working set; its weights; the rounding of Q; and whether that is convex.

    Q is convex if it is definite where the equalities hold, once its diagonal is raised by its
    rounding: that of the arithmetic, or of the data, or at most `tol`.
    """
    objective, size, dtype = round.given.objective, posed.n, scaling.dtype
    roundings = sum_rounding(dtype), 2 * entry_rounding(dtype), tol_of(method, posed)
    plain = jnp.where(jnp.eye(size, dtype=bool), padded(scaling, size), 0)
    plain = with_padding_slots(empty_basis(plain, posed.k), len(scaling))

    def weights_of(last: _Try) -> Vector:
        margin = jnp.where(is_definite, 0, margin_of(objective, last.rounding))
        return margin + jnp.where(last.is_convex, weights, 0)

    def next_try(last: _Try) -> _Try:
        side = jnp.where(last.is_convex, round.side, 0)
        basis = add_all(posed, select(is_shared, last.basis, plain), side, norms, round.pivot_tol)
        hessian = with_weights(posed.objective.times, padded(weights_of(last), size))
        is_own = not is_shared if isinstance(is_shared, bool) else ~is_shared
        basis, definite = update_if(is_own, lambda c: conjugated(hessian, c[0]), (basis, jnp.array(True)))
        wider = jnp.where(last.rounding < roundings[1], roundings[1], roundings[2]).astype(dtype)
        goes_on = jnp.where(definite, ~last.is_convex, wider > last.rounding)
        return _Try(basis, jnp.where(definite, last.rounding, wider), definite, goes_on)

    is_known = is_shared | is_definite | (round.rounding > 0) | objective.is_convex
    first = _Try(shared, jnp.maximum(round.rounding, roundings[0]), jnp.asarray(is_known), jnp.array(True))
    end = while_loop(lambda last: last.goes_on, next_try, first)
    return end.basis, jnp.where(is_shared, weights, weights_of(end)), end.rounding, end.is_convex


def _face(problem: Stacked, outcome: Outcome, weights: Any, scaling: Vector, rounding: Scalar) -> Face:
    factor = BasisFactor(outcome.basis, problem.piece(outcome.saturated).objective.times, weights)
    return Face(factor, outcome.side, outcome.saturated, scaling, problem.norms(scaling), rounding)


def _allowance(method: Method, round: Round) -> Index:
    budget, usual = step_budget(method, round.given), usual_budget(round.given)
    if not method.has_fallback:
        return round.max_steps
    shares = usual // FIRST_SHARE, max(budget, usual) // LATER_SHARE
    return jnp.minimum(round.max_steps, jnp.where(round.is_first & method.takes_factors, *shares))
