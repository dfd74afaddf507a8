"""The exact optimum with the derivatives of a point on the central path. Every method shares them.

The point is found without derivatives, and `lax.custom_root` differentiates its conditions,

    P s + g + normals' u = 0,    u = mu / slack for a limit,    slack = 0 for an equality,

in any mode and to any order, with the factor of Newton's last step. The values of the answer never
depend on the point, so a program that takes no derivative does not compute it.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from .._arrays.tolerances import negligible, noise
from .._arrays.vectors import Flag, Scalar, gather, indices, largest
from .._engine.reporting import concrete
from .._engine.result import Result
from .._jax.control import select
from .._jax.form import full_precision
from .._model.data import Data
from .._model.inputs import as_array
from .._model.layout import Layout, stack
from .._model.solution import Solution, Status
from .._model.stacked import Stacked
from .barrier import Barrier, Centre, find_centre
from .rule import at_point


def read_smoothing(smoothing: Any, dtype: Any) -> Scalar | None:
    """The barrier parameter as an array, or None if it is known to be zero."""
    mu = as_array("smoothing", smoothing)
    if mu.ndim:
        raise ValueError(f"smoothing must be one number, but has shape {mu.shape}.")
    known = concrete(mu)
    if known is not None and not 0 <= known < float("inf"):
        raise ValueError(f"smoothing must be finite and at least 0, not {known}.")
    return None if known is not None and known == 0 else jnp.asarray(mu, dtype)


@full_precision
def with_smoothing(data: Data, result: Result, solution: Solution, mu: Scalar | None) -> Solution:
    """Give one problem's result the path's derivatives. Without a path, it keeps its own."""
    if mu is None:
        return solution
    usable = (result.status == Status.SOLVED) & (mu > 0)
    problem, optimum = _zero_unless(usable, (stack(data), lax.stop_gradient(result)))
    barrier = _barrier_around(problem, optimum, jnp.where(usable, mu, 1))
    fixed = lax.stop_gradient(barrier)
    centre = find_centre(fixed, _inward(fixed, optimum))

    found = usable & centre.found
    centre = _zero_unless(found, centre)._replace(slacks=jnp.where(found, centre.slacks, 1))
    step, multipliers = _differentiable(_zero_unless(found, barrier), centre, optimum)
    x = optimum.x + step @ optimum.basis.directions
    layout = Layout.of(data)
    exact = solution.x, layout.join(solution.y, solution.z, solution.z_box, mu), solution.objective
    smooth = select(found, (x, multipliers, problem.objective(x)), exact)
    valid = (mu >= 0) & (mu < jnp.inf)  # a traced parameter could not be refused beforehand
    return at_point(solution, layout, _moving_like(_zero_unless(valid, smooth), exact))


def _barrier_around(problem: Stacked, optimum: Result, mu: Scalar) -> Barrier:
    """The barrier problem in the optimum's coordinates, with what is known exactly put in."""
    x, basis, dtype = optimum.x, optimum.basis, optimum.x.dtype
    directions, held = basis.directions, basis.side != 0
    equality = problem.lower >= problem.upper
    free = ~gather(equality, basis.constraint).astype(bool)

    P = directions @ problem.Q @ directions.T
    exact_P = jnp.where(basis.flat[:, None] | basis.flat, 0, P)
    g = directions @ problem.gradient(x)
    exact_g = -gather(optimum.multipliers, basis.constraint)

    normals = jax.vmap(problem.values, out_axes=1)(directions)
    roundoff = negligible(dtype) * jax.vmap(problem.sizes, out_axes=1)(jnp.abs(directions))
    units = (basis.slot[:, None] == indices(problem.n)).astype(dtype)
    exact_normals = jnp.where(held[:, None], units, jnp.where(abs(normals) > roundoff, normals, 0))

    values = problem.values(x)
    room = jnp.stack([problem.upper - values, values - problem.lower])
    # A limit that binds outside the working set is moved by its rounding, to leave an interior.
    extent = jnp.where(largest(x) > 0, largest(x), 1)
    rounding = noise(dtype) * problem.sizes(jnp.abs(x) + extent)
    at_limit = jnp.stack([basis.side > 0, basis.side < 0])
    exact_room = jnp.where(at_limit, 0, jnp.maximum(room, rounding))
    can_move = ((exact_normals != 0) & free).any(1)
    limited = (room < jnp.inf) & ~equality & (can_move | (room > rounding))

    exact = exact_P, exact_g, exact_normals, exact_room
    P, g, normals, room = _moving_like((P, g, normals, room), exact)
    return Barrier(P, g, normals, room, limited, free, mu)


def _inward(barrier: Barrier, optimum: Result) -> Float[Array, " n"]:
    """Off each working limit, about as far as the path would be if it were the only one."""
    side = gather(optimum.basis.side, optimum.basis.constraint)
    force = jnp.abs(barrier.g) + jnp.sqrt(barrier.mu * jnp.abs(jnp.diagonal(barrier.P)))
    return jnp.where(barrier.free, -side * jnp.where(force > 0, barrier.mu / force, 1), 0)


def _differentiable(
    barrier: Barrier, centre: Centre, optimum: Result
) -> tuple[Float[Array, " n"], Float[Array, " k"]]:
    """The centre's step and multipliers, as functions of the barrier problem."""
    basis, free = optimum.basis, barrier.free

    def balance(unknowns: Float[Array, "2 n"]) -> tuple[Array, Array]:
        step, of_equalities = unknowns
        slacks = jnp.where(barrier.limited, barrier.room, 1) - barrier.shrinkage(step)
        multipliers = barrier.multipliers(_moving_like(slacks, centre.slacks))
        multipliers += gather(jnp.where(free, 0, of_equalities), basis.slot)
        return barrier.gradient(step, multipliers), multipliers

    def conditions(unknowns: Float[Array, "2 n"]) -> Float[Array, "2 n"]:
        step, of_equalities = unknowns
        to_limit = jnp.where(basis.side > 0, barrier.room[0], -barrier.room[1])
        offsets = gather(barrier.normals @ step - to_limit, basis.constraint)
        return jnp.stack([balance(unknowns)[0], jnp.where(free, of_equalities, offsets)])

    def solve_linearised(product: Callable[[Array], Array], change: Array) -> Array:
        return lax.custom_linear_solve(
            product, change, lambda _, change: _solve_newton(centre, free, change), symmetric=True
        )

    unknowns = jnp.stack([centre.step, jnp.zeros_like(centre.step)])
    unbalanced = lax.stop_gradient(balance(unknowns)[0])
    unknowns = jnp.stack([centre.step, jnp.where(free, 0, -unbalanced)])
    unknowns = lax.custom_root(conditions, unknowns, lambda _, root: root, solve_linearised)
    # The imbalance is zero all along the path. Taking it off cancels the rounding of mu / slack.
    imbalance, multipliers = balance(unknowns)
    return unknowns[0], multipliers - gather(imbalance, basis.slot)


def _solve_newton(
    centre: Centre, free: Bool[Array, " n"], change: Float[Array, "2 n"]
) -> Float[Array, "2 n"]:
    force, shift = change
    step = jnp.where(free, 0, shift)
    step += centre.root @ (force - centre.hessian @ step) @ centre.root
    return jnp.stack([step, jnp.where(free, shift, force - centre.hessian @ step)])


def _zero_unless(keep: Flag, tree: Any) -> Any:
    """Mask a problem on the way in as well as on the way out, since 0 * NaN is NaN."""
    return jax.tree.map(lambda leaf: jnp.where(keep, leaf, jnp.zeros_like(leaf)), tree)


@jax.custom_jvp
def _moving_like(model: Any, value: Any) -> Any:
    """`value`, with the derivatives of `model`."""
    return value


@_moving_like.defjvp
def _moving_like_jvp(primals: tuple[Any, Any], tangents: tuple[Any, Any]) -> tuple[Any, Any]:
    return _moving_like(*primals), tangents[0]
