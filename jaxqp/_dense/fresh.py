"""A factor for one member alone, in balanced units. Making it also tests Q for convexity."""

from typing import NamedTuple

import jax.numpy as jnp

from .._backend.control import select, update_if, while_loop
from .._backend.simd import padded
from .._backend.vectors import Flag, Scalar, largest
from .._core.scaling import Equilibration
from .._core.structure import PerConstraint, Round
from .._linalg.basis import Basis, empty_basis
from .._linalg.face import add_all
from .._model.stacked import Saturated
from .._model.structure import Vector
from .._tolerances import entry_rounding, proximal_share, sum_rounding
from .factor import conjugated, margin_of, with_weights
from .padding import with_padding, with_padding_slots


class Metric(NamedTuple):
    """The units and the proximal term of a round."""

    scaling: Vector
    norms: PerConstraint
    weights: Vector
    is_definite: Flag  # Q is factored as it is, without weights or a margin


class Fresh(NamedTuple):
    basis: Basis
    weights: Vector  # with the margin for Q's rounding
    rounding: Scalar  # as in `Face`
    is_convex: Flag  # with that rounding, where the equalities hold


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


def balanced_metric(round: Round, equilibration: Equilibration, definite: Flag) -> Metric:
    """A Q that is `definite` does without a proximal term, unless the last round went wrong."""
    definite &= (round.level >= 0) & ~round.seeks_feasibility
    weights = jnp.where(definite, 0, proximal_weights(round, equilibration))
    return Metric(
        equilibration.scaling, round.given.norms(equilibration.scaling), weights, definite
    )


def factored(
    round: Round,
    metric: Metric,
    tol: float,
    shared: Basis,
    is_shared: Flag | bool = False,
    saturated: Saturated = None,
) -> Fresh:
    """The basis of the round's working set. One that `is_shared` only gets those constraints.

    Q is convex if it is definite where the equalities hold, once its diagonal is raised by its
    rounding: that of the arithmetic, or of the data, or at most `tol`.
    """
    posed, dtype = with_padding(round.shifted), metric.scaling.dtype
    roundings = sum_rounding(dtype), 2 * entry_rounding(dtype), tol
    axes = jnp.where(jnp.eye(posed.n, dtype=bool), padded(metric.scaling, posed.n), 0)
    plain = with_padding_slots(empty_basis(axes, posed.k), len(metric.scaling))
    is_own = is_shared is False or jnp.logical_not(is_shared)

    def weights_of(last: Fresh) -> Vector:
        margin = jnp.where(metric.is_definite, 0, margin_of(round.given.objective, last.rounding))
        return margin + jnp.where(last.is_convex, metric.weights, 0)

    def next_try(carry: tuple[Fresh, Flag]) -> tuple[Fresh, Flag]:
        last, _ = carry
        side, weights = jnp.where(last.is_convex, round.side, 0), weights_of(last)
        basis = select(is_shared, last.basis, plain)
        basis = add_all(posed, basis, side, metric.norms, round.pivot_tol)
        hessian = with_weights(posed.piece(saturated).objective.times, padded(weights, posed.n))
        basis, definite = update_if(
            is_own, lambda both: conjugated(hessian, both[0]), (basis, jnp.array(True))
        )
        wider = jnp.where(last.rounding < roundings[1], roundings[1], roundings[2]).astype(dtype)
        goes_on = jnp.where(definite, ~last.is_convex, wider > last.rounding)
        weights = jnp.where(is_shared, metric.weights, weights)
        return Fresh(basis, weights, jnp.where(definite, last.rounding, wider), definite), goes_on

    is_known = (
        is_shared | metric.is_definite | (round.rounding > 0) | round.given.objective.is_convex
    )
    first = Fresh(shared, metric.weights, jnp.maximum(round.rounding, roundings[0]), is_known)
    return while_loop(lambda carry: carry[1], next_try, (first, jnp.array(True)))[0]
