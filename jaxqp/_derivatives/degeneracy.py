"""The constraints that hold x although the working set can do without them.

Where a constraint binds with a zero multiplier, the solver may hold it or not. Usually that is a
kink, and either choice gives the derivative of one side. But if no move from x makes the constraint
slack without breaking another, as when an equality is written as two rows, there is no other side.
Such an *implied equality* has to be held.

They are found by looking for a move that makes all these weak constraints slack at once, by the
criss-cross method: its least-index rule cannot cycle. Where it is stuck, the rows of Farkas's proof
are implied equalities, and it goes on with those fixed.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._arrays.tolerances import data_noise, half_precision, least_pivot
from .._arrays.vectors import Index, first, gather, indices, put, smallest, some, take
from .._engine.result import Result
from .._jax.control import optimisation_barrier, repeat, select, while_loop
from .._jax.form import data_type
from .._linalg.basis import Basis, hold, no_change, project
from .._model.stacked import Stacked

STEPS_PER_CONSTRAINT = 20  # a guard against rounding; the method takes about one


class Search(NamedTuple):
    basis: Basis
    weak: Float[Array, " k"]  # the side that x may not pass, of those not yet known to be implied
    waiting: Bool[Array, " k"]  # those that the present move does not make slack
    steps: Index


def hold_implied_equalities(problem: Stacked, result: Result) -> Basis:
    """The result's basis, with as many of the implied equalities as are independent."""
    weak, two_sided = _weak_constraints(problem, result)
    norms, units, dtype = problem.sizes(result.units), result.units, data_type(weak.dtype)

    def pivot(search: Search) -> Search:
        basis, weak, waiting, steps = search
        k, signs = first(waiting), gather(weak, basis.constraint)
        coordinates = problem.image(basis.directions, k)
        cosines = coordinates / (take(norms, k) * jnp.sqrt(basis.directions**2 @ units**-2))
        moved = optimisation_barrier(jnp.abs(cosines) > least_pivot(dtype))
        free = jnp.where(some(moved & basis.flat), basis.flat, basis.curved)
        helps = moved & (signs != 0) & (take(weak, k) * signs * cosines >= 0)
        leaving = smallest(jnp.where(helps, basis.constraint, problem.k))
        among = jnp.where(some(moved & free), free, basis.constraint == leaving)
        among, enters = optimisation_barrier((among, some(moved & among)))

        change = hold(basis, project(basis, coordinates, among), k, 1.0, among)
        replaced = basis.slot == change.turn.slot
        change = change._replace(slot=jnp.where(replaced, -1, change.slot))
        in_proof = (indices(problem.k) == k) | gather(moved, basis.slot).astype(bool)
        basis = select(enters, change, no_change(basis)).applied_to(basis)
        weak = jnp.where(~enters & in_proof, 0, weak)

        move = gather(-weak * norms, basis.constraint) @ basis.directions
        slack = weak * problem.values(move) <= (half_precision(dtype) - 1) * norms
        waiting = (put(waiting, k, False) & two_sided) | ((weak != 0) & (basis.slot < 0) & ~slack)
        return Search(basis, weak, waiting, steps + 1)

    def search_from_optimum(turn: Index, last: tuple[Basis, Array]) -> tuple[Basis, Array]:
        """The first search finds them. The second, among them alone, fills the basis."""
        outside = result.basis.slot < 0
        candidates = jnp.where((turn == 0) | (outside & (last[1] == 0)), weak, 0)
        end = while_loop(
            lambda s: some(s.waiting) & (s.steps < STEPS_PER_CONSTRAINT * problem.k),
            pivot,
            Search(
                result.basis, candidates, outside & ((candidates != 0) | two_sided), jnp.int32(0)
            ),
        )
        return end.basis, end.weak

    return repeat(2, search_from_optimum, (result.basis, weak))[0]


def _weak_constraints(problem: Stacked, result: Result) -> tuple[Array, Bool[Array, " k"]]:
    """The side of each constraint that binds without force, and those that bind at both limits."""
    x, u, basis, dtype = result.x, result.multipliers, result.basis, result.x.dtype
    values, terms = problem.values(x), problem.sizes(jnp.abs(x))
    near = 2 * data_noise(dtype) * terms
    at_upper, at_lower = (
        jnp.abs(values - limit) <= near for limit in (problem.upper, problem.lower)
    )
    side = jnp.where(basis.side != 0, basis.side, at_upper.astype(dtype) - at_lower)

    forces = problem.gradient_sizes(jnp.abs(x)) + problem.reaction_sizes(u)
    rounding = data_noise(dtype) * gather(jnp.abs(basis.directions) @ forces, basis.slot)
    two_sided = at_upper & at_lower
    weak = jnp.where((jnp.abs(u) <= rounding) & ~two_sided & ~problem.pinned, side, 0)
    if problem.caps is None:
        return weak, two_sided
    # At its cap a row may be violated, and not made slack. Without a price it holds nothing.
    at_cap = (jnp.abs(u) >= problem.caps - rounding) & ((basis.side != 0) | at_upper | at_lower)
    weak = jnp.where(at_cap, -jnp.sign(u), weak)
    return jnp.where(problem.caps > 0, weak, 0), two_sided & ~at_cap
