"""The log-barrier problem around an optimum, and a start for its Newton steps.

The problem is written in the coordinates of its optimum's basis, x = x* + step @ directions.
There every working constraint is one coordinate. So an equality is a coordinate that stays zero,
a small slack is found without cancellation, and the barrier's huge curvatures fall on the
diagonal, where they do not hurt a Cholesky factor: float32 follows the path to a tiny mu.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._backend.cholesky import inverse_cholesky
from .._backend.control import update_if
from .._backend.form import Batching, data_type
from .._backend.matrices import diagonal, product
from .._backend.vectors import Flag, Scalar, gather, indices, largest
from .._core.result import Result
from .._methods.interior_point.barrier import Barrier, PerConstraint, Room, at_limit, reach
from .._methods.interior_point.elimination import Slacks
from .._model.data import Data
from .._model.layout import stack
from .._model.stacked import Stacked
from .._tolerances import clearly_nonzero, data_noise, negligible, noise, tiny
from .kkt import exact_basis

Matrix = Float[Array, "n n"]
Vector = Float[Array, " n"]


class BasisSystem(NamedTuple):
    """A `NewtonSystem`, and its own `Response`."""

    P: Matrix
    g: Vector  # the cost's gradient at the optimum, with the saturated rows' prices
    normals: Float[Array, "k n"]
    free: Bool[Array, " n"]  # the coordinates that no equality fixes
    hessian: Matrix
    root: Matrix  # root' root inverts the Hessian on the free coordinates
    directions: Matrix  # this and the next two as in the optimum's `Basis`
    constraint: Int[Array, " n"]
    slot: Int[Array, " k"]

    def gradient(self, step: Vector, multipliers: PerConstraint) -> Vector:
        return self.P @ step + self.g + multipliers @ self.normals

    def solved(
        self, step: Vector, curvature: PerConstraint, multipliers: PerConstraint
    ) -> tuple["BasisSystem", Vector, PerConstraint]:
        hessian = self.P + product(self.normals.T * curvature, self.normals)
        root = _inverse_root(hessian, self.free)
        direction = root @ -self.gradient(step, multipliers) @ root
        return self._replace(hessian=hessian, root=root), direction, self.normals @ direction

    def finished(self, step: Vector, multipliers: Array) -> tuple[Any, Vector, Array, Flag]:
        # What is left of the gradient is the equalities' multipliers, and the others' rounding.
        multipliers -= gather(self.gradient(step, multipliers), self.slot)
        sizes = jnp.concatenate([diagonal(self.hessian), diagonal(self.root)])
        fits = largest(sizes) * tiny(data_type(step.dtype)) < 1
        # A pivot that is mere rounding holds its coordinate still, which looks like convergence.
        fits &= (
            largest(diagonal(self.root) ** 2 * diagonal(self.hessian)) * negligible(step.dtype) < 1
        )
        return self, step @ self.directions, multipliers, fits

    def to(
        self,
        data: Data,
        batching: Batching,
        curvature: Array,
        gradient: Vector,
        du: Array,
        shift: Array,
    ) -> tuple[Vector, PerConstraint, PerConstraint]:
        """These matrices have their exact zeros and ones. The problem's add their derivatives."""
        problem = stack(data)
        free, directions, still = self.free, self.directions, lax.stop_gradient(problem)

        def values(step: Vector) -> PerConstraint:
            dx = lax.dot(step, directions)
            return lax.dot(self.normals, step) + (problem.values(dx) - still.values(dx))

        def slopes(step: Vector, du: PerConstraint) -> Vector:
            dx = lax.dot(step, directions)
            live, dead = (p.objective.times(dx) + p.combine(du) for p in (problem, still))
            own = lax.dot(self.P, step) + lax.dot(du, self.normals)
            return own + lax.dot(directions, live - dead)

        def multiplier_moves(moves: PerConstraint, of_equalities: Vector) -> PerConstraint:
            return curvature * moves + _pick(jnp.where(free, 0, of_equalities), self.slot)

        def newton_product(unknowns: Float[Array, "2 n"]) -> Float[Array, "2 n"]:
            step, of_equalities = unknowns
            moves = values(step)
            offsets = jnp.where(free, of_equalities, _pick(moves, self.constraint))
            return jnp.stack([slopes(step, multiplier_moves(moves, of_equalities)), offsets])

        def newton_solve(_: Any, residuals: Float[Array, "2 n"]) -> Float[Array, "2 n"]:
            rhs, offsets = residuals
            step = jnp.where(free, 0, offsets)
            step += lax.dot(lax.dot(self.root, rhs - lax.dot(self.hessian, step)), self.root)
            return jnp.stack([step, jnp.where(free, offsets, rhs - lax.dot(self.hessian, step))])

        gradient = lax.dot(directions, gradient)
        dual_residual = gradient + slopes(jnp.zeros_like(gradient), du + curvature * shift)
        residuals = jnp.stack([dual_residual, jnp.where(free, 0, _pick(shift, self.constraint))])
        step, of_equalities = lax.custom_linear_solve(
            newton_product, -residuals, newton_solve, symmetric=True
        )
        moves = values(step) + shift
        du += multiplier_moves(moves, of_equalities)
        # What is left of the gradient is the rounding of huge curvatures.
        du -= _pick(gradient + slopes(step, du), self.slot)
        return lax.dot(step, directions), du, moves


def barrier_around(
    data: Data, optimum: Result, mu: Scalar
) -> tuple[Barrier, BasisSystem, Vector, Slacks, PerConstraint]:
    """The barrier, with what is known exactly put in, and the start of its Newton steps."""
    # Even at a vertex, a proximal term leaves too few digits to tell which rows are dependent.
    face = update_if(
        optimum.regularised, lambda face: exact_basis(stack(data), optimum, face.side), optimum.face
    )
    optimum = optimum._replace(face=face)
    problem, x, dtype = stack(data).with_cost(), optimum.x, optimum.x.dtype
    system, values, soft = _in_basis(problem, optimum), problem.values(x), problem.soft
    room = jnp.stack([problem.upper - values, values - problem.lower])
    # A hard limit that binds outside the working set is moved by its rounding, for an interior.
    extent = largest(x / optimum.scaling)
    extent = jnp.where(extent > 0, extent, 1) * optimum.scaling
    rounding = data_noise(dtype) * problem.sizes(jnp.abs(x) + extent)
    can_move = jnp.abs(system.normals) @ system.free.astype(dtype) > 0
    limited = (room < jnp.inf) & (problem.lower < problem.upper)
    limited &= soft | can_move | (room > rounding)
    exact_room = jnp.maximum(room, jnp.where(soft, 0, rounding))
    if optimum.saturated is not None:
        exact_room = jnp.where(at_limit(optimum.saturated), jnp.minimum(room, 0), exact_room)
    exact_room = jnp.where(at_limit(optimum.face.side), 0, exact_room)
    barrier = Barrier.of(problem, limited, problem.penalty_multipliers(x, optimum.saturated), mu)
    return barrier, system, *_start(barrier, system, exact_room, problem, optimum, extent)


def _in_basis(problem: Stacked, optimum: Result) -> BasisSystem:
    basis, dtype = optimum.face, optimum.x.dtype
    directions, slots = basis.directions, indices(problem.n)
    free = ~gather((problem.lower >= problem.upper) & ~problem.soft, basis.constraint).astype(bool)
    P = product(product(directions, problem.Q), directions.T)
    P = jnp.where(basis.flat[:, None] | basis.flat, 0, P)
    g = -gather(optimum.multipliers, basis.constraint)

    # Where the interior is thin, a huge multiplier would turn rounding in a normal into a force.
    lengths = jnp.sqrt(directions**2 @ optimum.scaling**-2)[:, None] * optimum.scaling
    directions = jnp.where(jnp.abs(directions) > noise(dtype) * lengths, directions, 0)
    normals = product(directions, problem.rows.T).T
    sizes = product(jnp.abs(directions), jnp.abs(problem.rows).T).T
    normals = jnp.where(jnp.abs(normals) > negligible(data_type(dtype)) * sizes, normals, 0)
    normals = jnp.concatenate([normals, directions.T]) if problem.bounded else normals
    normals = jnp.where((basis.side != 0)[:, None], basis.slot[:, None] == slots, normals)
    return BasisSystem(P, g, normals, free, P, P, *basis.factors)


def _start(
    barrier: Barrier,
    system: BasisSystem,
    room: Room,
    problem: Stacked,
    optimum: Result,
    extent: Vector,
) -> tuple[Vector, Slacks, PerConstraint]:
    """Off each working limit, about as far as the path would be if it were the only one.

    At a degenerate vertex that step breaks other limits that bind. Their slacks get an offset.
    """
    present, mu, basis = barrier.present, barrier.mu, optimum.face
    near = clearly_nonzero(room.dtype) * problem.sizes(extent)
    binds = ((room <= near) | at_limit(basis.side)) & ~problem.soft
    stops, distance = present[:2] & ~binds, room
    if barrier.weights is not None:  # the start does not go beyond a soft row's kink
        stops, distance = stops | present[2:], jnp.abs(room) + 2 * barrier.kink_width

    # Along an edge that costs nothing, the next limit or else the size of x tells how far to go.
    closeness = jnp.where(stops, 1 / distance, 0)
    closeness = (closeness[0] + closeness[1]) @ jnp.abs(system.normals)
    closeness += jnp.abs(system.directions) @ (1 / extent)
    slope = jnp.abs(system.g) + jnp.sqrt(mu * jnp.abs(diagonal(system.P))) + mu * closeness
    lengths = jnp.where(system.free & (slope > 0), mu / slope, 0)
    side = gather(basis.side, basis.constraint)
    values = system.normals @ (-side * lengths)
    rates = jnp.stack([values, -values])
    farthest = reach(distance, jnp.where(stops, jnp.where(room < 0, -rates, rates), 0))
    share = jnp.minimum(farthest / 2, 1)
    margin = jnp.where(binds[0] | binds[1], jnp.sqrt(system.normals**2 @ lengths**2) / 2, 0)
    return -share * side * lengths, *barrier.start(problem, room - share * rates, share * margin)


def _inverse_root(hessian: Matrix, free: Bool[Array, " n"]) -> Matrix:
    moving = free & (diagonal(hessian) > 0)  # a variable that nothing depends on stays put
    both = moving[:, None] & moving
    identity = jnp.eye(len(free), dtype=hessian.dtype)
    return jnp.where(both, inverse_cholesky(jnp.where(both, hessian, identity)), 0)


def _pick(vector: Vector, index: Int[Array, " k"]) -> PerConstraint:
    """`gather`, without the negative index that `checkify` would report outside a kernel."""
    return jnp.where(index >= 0, gather(vector, jnp.maximum(index, 0)), 0)
