"""One piecewise quadratic function from its arrays to a checked, differentiable minimum."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._arrays.tolerances import clearly_nonzero
from .._arrays.vectors import Flag, Index, Scalar
from .._engine.certificates import check_ray, without_roundoff
from .._engine.verify import error_scale
from .._jax.control import repeat, select, while_loop
from .._jax.form import full_precision
from .._jax.kernel import run_kernel
from .._methods.base import Method, step_budget, tol_of
from .._methods.proximal_multipliers import sosnowski
from .._methods.proximal_multipliers.triangular import Triangle, empty_triangle, solve_normal
from .._model.solution import RUNNING, Status, status_of
from .._model.stacked import Stacked, with_infinities

MAX_PASSES = 6


class Minimum(NamedTuple):
    x: Float[Array, " n"]
    objective: Scalar
    side: Float[Array, " k"]  # the rows of A, the rows of G, and the variables
    factor: Triangle
    status: Index
    steps: Index
    ray: Float[Array, " n"]


@full_precision
def minimum_with_derivatives(arrays: dict[str, Array], settings: Method) -> Minimum:
    """Differentiate "the gradient is zero on the free variables", with the factor that is left.

    The rule for QPs would need `A'A`, which has lost half of the digits that the factor keeps.
    """
    end = run_kernel(_search, (lax.stop_gradient(arrays), settings), settings.batching)
    # A failed problem is masked on the way in and on the way out, since 0 * NaN is NaN.
    solved = end.status == Status.SOLVED
    problem = _stack(arrays)
    c, rows = (jnp.where(jnp.isfinite(array), array, 0) for array in (problem.c, problem.rows))
    problem = problem._replace(c=c, rows=rows)
    side, free = jnp.where(solved, end.side, 0), solved & end.factor.columns
    pieces = side[: problem.m]
    fixed = jnp.where(side[problem.m :] != 0, problem.limits(side)[problem.m :], end.x)

    def slopes(x: Float[Array, " n"]) -> Float[Array, " n"]:
        return jnp.where(free, sosnowski.gradient(problem, jnp.where(free, x, fixed), pieces), 0)

    def solve_hessian(hessian: Any, vector: Float[Array, " n"]) -> Float[Array, " n"]:
        def solve(_: Any, vector: Float[Array, " n"]) -> Float[Array, " n"]:
            return jnp.where(free, solve_normal(end.factor, vector), 0)

        return lax.custom_linear_solve(hessian, vector, solve, symmetric=True)

    x = jnp.where(free, lax.custom_root(slopes, end.x, lambda _, x: x, solve_hessian), fixed)
    objective = jnp.where(solved, _objective(problem, x, pieces), end.objective)
    return end._replace(x=x, objective=objective)


def _search(inputs: tuple[dict[str, Array], Method]) -> Minimum:
    """Run the method, and again from where it ended, until a fresh factor changes nothing."""
    arrays, settings = inputs
    problem, status = _screen(_stack(arrays))
    tol, budget = tol_of(settings, problem), step_budget(settings, problem)
    units = sosnowski.units_of(problem)

    def next_pass(carry: tuple[Minimum, Index]) -> tuple[Minimum, Index]:
        last, passes = carry
        end = sosnowski.minimise(problem, last.x, last.side[: problem.m], budget - last.steps)
        side = sosnowski.working_sets(problem, end)
        ray, unbounded = check_ray(problem, without_roundoff(end.ray, units))
        is_last = passes + 1 == MAX_PASSES
        settled = (end.status == Status.SOLVED) & (passes > 0) & ((end.steps == 0) | is_last)
        status = status_of(
            (settled & _is_minimum(problem, end, units, tol), Status.SOLVED),
            ((end.status == Status.UNBOUNDED) & unbounded, Status.UNBOUNDED),
            (end.status == Status.MAX_STEPS, Status.MAX_STEPS),
            (is_last, Status.INACCURATE),
        )
        x = jnp.where(jnp.isfinite(end.x).all(), end.x, last.x)
        ray = jnp.where(status == Status.UNBOUNDED, ray, 0)
        steps = last.steps + end.steps
        return Minimum(x, last.objective, side, end.factor, status, steps, ray), passes + 1

    zeros, zero = jnp.zeros_like(problem.c), jnp.int32(0)
    x, side = jnp.clip(zeros, *problem.bounds), jnp.zeros_like(problem.lower)
    begin = Minimum(x, zeros[0], side, empty_triangle(x), status, zero, zeros)
    end, _ = while_loop(lambda carry: carry[0].status == RUNNING, next_pass, (begin, zero))
    return end._replace(objective=_objective(problem, end.x, sosnowski.pieces_at(problem, end.x)))


def _stack(arrays: dict[str, Array]) -> Stacked:
    """The rows of A, those of G, and one that is zero and has no limits, so that there is one."""
    c = arrays["c"]
    none, no_rows = jnp.full_like(c, jnp.inf), jnp.zeros((0, len(c)), c.dtype)
    b, h = arrays.get("b", c[:0]), with_infinities(arrays.get("h", c[:0]))
    rows = [arrays.get("A", no_rows), arrays.get("G", no_rows), jnp.zeros_like(c)[None]]
    lower = jnp.concatenate([b, jnp.full(len(h) + 1, -jnp.inf, c.dtype)])
    upper = jnp.concatenate([b, h, none[:1]])
    bounds = with_infinities(arrays.get("lb", -none)), with_infinities(arrays.get("ub", none))
    return sosnowski.soft_program(c, jnp.concatenate(rows), (lower, upper), bounds)


def _screen(problem: Stacked) -> tuple[Stacked, Index]:
    valid = jnp.all(problem.lower < jnp.inf) & jnp.all(problem.upper > -jnp.inf)
    valid &= jnp.isfinite(problem.c).all() & jnp.isfinite(problem.rows).all()
    crossed = jnp.any(problem.lower > problem.upper)
    status = status_of((~valid, Status.INVALID_INPUT), (crossed, Status.INFEASIBLE))
    return select(valid, problem, jax.tree.map(jnp.zeros_like, problem)), status


def _objective(problem: Stacked, x: Float[Array, " n"], pieces: Float[Array, " m"]) -> Scalar:
    residuals = sosnowski.residuals(problem, x, pieces)
    return problem.c @ x + residuals @ residuals / 2


def _is_minimum(problem: Stacked, end: sosnowski.Descent, units: Array, tol: float) -> Flag:
    """Are there forces, within rounding of the rows' residuals, that balance c off the bounds?

    The residuals themselves will not do. Far along a ray their rounding errors exceed c, and so
    does any tolerance that allows for them. A Newton step applied to them alone removes the errors.
    """
    x, pieces, (lb, ub) = end.x, end.pieces, problem.bounds

    def mend(_: Index, forces: Float[Array, " m"]) -> Float[Array, " m"]:
        step = solve_normal(end.factor, problem.c + forces @ problem.rows)
        return forces - jnp.where(pieces != 0, problem.rows @ step, 0)

    forces = repeat(2, mend, sosnowski.residuals(problem, x, pieces))
    forces = jnp.where(problem.pinned[: problem.m] | (pieces * forces > 0), forces, 0)
    true_pieces = sosnowski.pieces_at(problem, x)
    offsets = jnp.abs(forces - sosnowski.residuals(problem, x, true_pieces))
    either = jnp.where(pieces != 0, pieces, true_pieces)
    near = offsets <= tol * sosnowski.residual_sizes(problem, error_scale(x, units), either)

    slopes = problem.c + forces @ problem.rows
    errors = jnp.where(jnp.where(slopes > 0, x == lb, x == ub), 0, jnp.abs(slopes))
    given = sosnowski.residual_sizes(problem, jnp.where((x == lb) | (x == ub), abs(x), 0), pieces)
    terms = jnp.abs(forces) + clearly_nonzero(x.dtype) * given
    sizes = error_scale(jnp.abs(problem.c) + terms @ jnp.abs(problem.rows), 1 / units)
    return jnp.all(near) & jnp.all((errors <= tol * sizes) & (sizes < jnp.inf))
