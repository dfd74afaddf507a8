"""The point of the central path that qpax's `relax_qp` returns, from a guess at it.

With each slack written as `kappa / z`, it is the root of

    Q x + c + G'z + A'y,    G x + kappa / z - h,    A x - b
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._backend.form import full_precision
from .._backend.partitioning import any_sharding
from .._model.stacked import NO_LIMIT

MAX_NEWTON_STEPS = 100
TO_BOUNDARY = 0.99  # the share of a slack or a multiplier that one step may use up

Rows = Float[Array, " m"]
Point = tuple[Float[Array, " n"], Rows, Float[Array, " p"]]  # x, z and y


class _Problem(NamedTuple):
    Q: Float[Array, "n n"]
    c: Float[Array, " n"]
    A: Float[Array, "p n"]
    b: Float[Array, " p"]
    G: Float[Array, "m n"]
    h: Rows
    kappa: Float[Array, ""]

    def residuals(self, point: Point, slacks: Rows | None = None) -> Point:
        x, z, y = point
        slacks = self.kappa / z if slacks is None else slacks
        gradient = self.Q @ x + self.c + z @ self.G + y @ self.A
        return gradient, self.G @ x + slacks - self.h, self.A @ x - self.b

    def error(self, point: Point, slacks: Rows) -> Float[Array, ""]:
        """The largest residual, each beside the size of its terms."""
        sizes = jax.tree.map(jnp.abs, self)
        sizes = sizes._replace(h=-sizes.h, b=-sizes.b)
        scales = sizes.residuals(jax.tree.map(jnp.abs, point), slacks)
        gradient, rows, equalities = self.residuals(point, slacks)
        # An entry whose terms all vanish at the root, as in x[0] = 0, has no size of its own.
        reach = jnp.abs(point[0]).max() * sizes.A.sum(axis=1) + self.kappa
        errors = [
            gradient / (scales[0].max() + self.kappa),
            rows / scales[1],
            equalities / (scales[2] + reach),
            slacks * point[1] / self.kappa - 1,
        ]
        # On a CPU, the maximum of a batch may pass over a NaN.
        return jnp.nan_to_num(jnp.abs(jnp.concatenate(errors)), nan=jnp.inf, posinf=jnp.inf).max()

    def solve(self, compliance: Rows, right: Point) -> Point:
        """Invert the Jacobian, in which the rows' block is `-diag(compliance)`."""
        n, weighted = len(self.c), self.G.T / compliance
        hessian = self.Q + weighted @ self.G
        # So slight a term changes no digit that counts, and lets equalities repeat each other.
        eps, lengths = jnp.finfo(self.c.dtype).eps, jnp.sum(self.A**2, axis=1)
        size = jnp.where(hessian.any(), jnp.abs(hessian).max(), 1)
        slight = jnp.where(lengths > 0, 8 * eps * lengths / size, 1)
        matrix = jnp.block([[hessian, self.A.T], [self.A, -jnp.diag(slight)]])
        step = jnp.linalg.solve(matrix, jnp.concatenate([right[0] + weighted @ right[1], right[2]]))
        return step[:n], (self.G @ step[:n] - right[1]) / compliance, step[n:]


class _Iterate(NamedTuple):
    point: Point
    slacks: Rows
    error: Float[Array, ""]
    previous_error: Float[Array, ""]
    steps: Int[Array, ""]


@any_sharding
@jax.jit
def relax(*arrays: Array) -> tuple[Array, ...]:
    """`(x, s, z, y, converged, steps)` from `Q, c, A, b, G, h, kappa, x, s, z, y`, batched."""
    signature = "(n,n),(n),(p,n),(p),(m,n),(m),(),(n),(m),(m),(p)->(n),(m),(m),(p),(),()"
    return jnp.vectorize(_relax_one, signature=signature)(*arrays)


@full_precision
def _relax_one(*arrays: Array) -> tuple[Array, ...]:
    given, guess = _Problem(*arrays[:7]), lax.stop_gradient(arrays[7:])
    absent = given.h >= NO_LIMIT
    problem = given._replace(
        Q=(given.Q + given.Q.T) / 2,
        G=jnp.where(absent[:, None], 0, given.G),
        h=jnp.where(absent, 1, given.h),
    )
    x, s, z, y = guess
    end, found = _newton(lax.stop_gradient(problem), (x, z, y), jnp.where(absent, 1, s))

    # A failure is differentiated at a harmless root, so that no NaN reaches a shared array.
    harmless = jax.tree.map(jnp.zeros_like, problem)._replace(
        Q=jnp.eye(len(x), dtype=x.dtype), h=jnp.ones_like(s), kappa=jnp.ones_like(given.kappa)
    )
    problem, root = jax.tree.map(
        lambda a, b: jnp.where(found, a, b),
        (problem, end.point),
        (harmless, (jnp.zeros_like(x), jnp.ones_like(z), jnp.zeros_like(y))),
    )

    x, z, y = _as_root_of(problem, root)
    centre = x, jnp.where(absent, jnp.inf, problem.kappa / z), jnp.where(absent, 0, z), y
    return *(jnp.where(found, *pair) for pair in zip(centre, guess, strict=True)), found, end.steps


@jax.custom_jvp
def _as_root_of(problem: _Problem, root: Point) -> Point:
    return root


@_as_root_of.defjvp
@full_precision
def _as_root_of_jvp(primals: tuple[_Problem, Point], tangents: tuple[_Problem, Point]) -> Any:
    """By the implicit function theorem. The root is taken again, for higher orders."""
    problem, root = primals[0], _as_root_of(*primals)
    _, change = jax.jvp(lambda moved: moved.residuals(root), (problem,), (tangents[0],))
    return root, problem.solve(problem.kappa / root[1] ** 2, jax.tree.map(jnp.negative, change))


def _newton(problem: _Problem, point: Point, slacks: Rows) -> tuple[_Iterate, Bool[Array, ""]]:
    """Primal-dual steps that keep s and z positive, until rounding ends their progress."""
    eps = jnp.finfo(slacks.dtype).eps

    def step(last: _Iterate) -> _Iterate:
        s, z = last.slacks, last.point[1]
        move = problem.solve(s / z, jax.tree.map(jnp.negative, problem.residuals(last.point)))
        ds = (problem.kappa - s * move[1]) / z - s
        shrinkage = jnp.concatenate([-ds / s, -move[1] / z]).max(initial=0)
        length = TO_BOUNDARY / jnp.maximum(shrinkage, TO_BOUNDARY)
        point, s = jax.tree.map(lambda a, da: a + length * da, (last.point, s), (move, ds))
        return _Iterate(point, s, problem.error(point, s), last.error, last.steps + 1)

    def running(last: _Iterate) -> Bool[Array, ""]:
        stalled = (last.error < eps**0.5) & (last.error >= last.previous_error / 2)
        unfinished = (last.error > 4 * eps) & (last.error < jnp.inf)
        return unfinished & ~stalled & (last.steps < MAX_NEWTON_STEPS)

    # An exact solution has a zero in each pair, from which Newton's method cannot move.
    (x, z, y), floor = point, jnp.sqrt(problem.kappa)
    point, slacks = (x, jnp.maximum(z, floor), y), jnp.maximum(slacks, floor)
    error = problem.error(point, slacks)
    start = _Iterate(point, slacks, error, jnp.full_like(error, jnp.inf), jnp.zeros((), int))
    end = lax.while_loop(running, step, start)
    return end, end.error < eps**0.5
