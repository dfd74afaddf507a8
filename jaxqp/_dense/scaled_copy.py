"""A scaled, convex and hard copy of a round's problem, as a method from the papers needs it."""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._backend.control import update_if
from .._backend.matrices import product
from .._backend.vectors import Flag, gather, largest
from .._core.scaling import Equilibration
from .._core.structure import Round
from .._linalg.basis import Basis, empty_basis
from .._linalg.face import add_all
from .._methods.base import History, Method, Outcome, Start
from .._model.solution import Status
from .._model.stacked import Stacked
from .._model.structure import Vector
from .._tolerances import data_noise, noise
from .slacks import with_slacks, without_slacks


def run_on_copy(
    method: Method,
    round: Round,
    equilibration: Equilibration,
    weights: Vector,
    is_indefinite: Flag,
    history: History,
) -> tuple[Outcome, History]:
    """`weights` are those of the proximal term. The outcome is that for the problem itself."""
    scaling, problem, dtype = equilibration.scaling, round.shifted, weights.dtype
    scaled = equilibration.apply(problem)
    ones, nowhere = jnp.ones_like(scaling), jnp.zeros_like(scaled.lower)
    basis = empty_basis(jnp.eye(problem.n, dtype=dtype), problem.k)
    basis = add_all(scaled, basis, nowhere, scaled.norms(ones), round.pivot_tol)
    Q, c = update_if(is_indefinite, lambda _: _on_equalities(scaled, basis), (scaled.Q, scaled.c))

    # A method would take the rounding of a dependent equality for one more constraint, and
    # violations that are only rounding for a conflict.
    room = jnp.where(scaled.is_equality, 0, round.tolerance / equilibration.rows)
    is_dependent = scaled.is_equality & (basis.side == 0)
    x = gather(scaled.limits(basis.side), basis.constraint) @ basis.directions
    conflicts = scaled.violations(scaled.values(x)) - round.tolerance / equilibration.rows
    is_dependent &= conflicts <= data_noise(dtype) * scaled.sizes(ones * largest(x))
    room = jnp.where(is_dependent, jnp.inf, room)
    scaled = scaled.with_cost(Q, c)._replace(lower=scaled.lower - room, upper=scaled.upper + room)

    tolerance = jnp.where(round.level < 0, data_noise(dtype), noise(dtype)).astype(dtype)
    tolerance = jnp.where(round.is_first, noise(dtype), tolerance)
    start = Start(
        round.x / scaling,
        round.side,
        jnp.asarray(round.warm),
        round.max_steps,
        tolerance,
        round.saturated,
    )
    hard, start = with_slacks(scaled, start, round.layout)
    weights = weights * scaling**2 / equilibration.cost
    weights = jnp.pad(weights, (0, hard.n - problem.n), constant_values=largest(weights))
    hard = hard.with_cost(hard.Q + weights * jnp.eye(hard.n, dtype=dtype))

    with jax.named_scope("iterate"):
        outcome, history = method.run(hard, start, history.about(round.centre, scaling))
    outcome = without_slacks(outcome, problem, round.layout)
    farkas = jnp.where(outcome.status == Status.INFEASIBLE, outcome.farkas / equilibration.rows, 0)
    return outcome._replace(x=outcome.x * scaling, farkas=farkas), history


def _on_equalities(problem: Stacked, basis: Basis) -> tuple[Array, Array]:
    """A Q and c that are the same where the equalities hold, and have no part across them."""
    along = jnp.where(basis.curved[:, None], basis.directions, 0)
    projector = product(along.T, along)
    x = gather(problem.limits(basis.side), basis.constraint) @ basis.directions
    across = largest(problem.Q) * (jnp.eye(problem.n, dtype=x.dtype) - projector)
    Q = product(projector, product(problem.Q, projector)) + across
    return (Q + Q.T) / 2, projector @ problem.gradient(x)
