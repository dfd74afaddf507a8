"""qpax's functions: replace `import qpax` by `from jaxqp.compat import qpax`.

The settings of qpax's interior point method are accepted and have no effect, since the answer is
exact. Unlike qpax's, each function takes leading batch axes and both modes of differentiation.
"""

import enum
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from .._backend.concrete import concrete
from .._model.inputs import as_floats, check_shape
from .._model.solution import Solution
from .._solve import QP
from ..nn._failures import nan_unless
from ._least_violation import has_point, or_least_violation
from ._relaxed import relax
from ._rows import if_solved, row_values

__all__ = [
    "LinearSolver",
    "QPData",
    "QPState",
    "SolverParams",
    "relax_qp",
    "solve_qp",
    "solve_qp_elastic",
    "solve_qp_elastic_primal",
    "solve_qp_primal",
]


class LinearSolver(enum.Enum):
    """The values of `linear_solver`, which has no effect.

    >>> LinearSolver.QR.value
    'qr'
    """

    CHOLESKY = "cholesky"
    QR = "qr"


class QPData(NamedTuple):
    """A problem, in the order of `solve_qp`'s arguments."""

    Q: Float[Array, "*#batch n n"]
    q: Float[Array, "*#batch n"]
    A: Float[Array, "*#batch p n"]
    b: Float[Array, "*#batch p"]
    G: Float[Array, "*#batch m n"]
    h: Float[Array, "*#batch m"]


class QPState(NamedTuple):
    """A point, in the order of `solve_qp`'s results."""

    x: Float[Array, "*batch n"]
    s: Float[Array, "*batch m"]
    z: Float[Array, "*batch m"]
    y: Float[Array, "*batch p"]


class SolverParams(NamedTuple):
    """qpax's record of its settings."""

    tol: float = 1e-5
    max_iter: int = 30
    linear_solver: LinearSolver = LinearSolver.CHOLESKY


def solve_qp(
    Q: Float[ArrayLike, "*#batch n n"],
    q: Float[ArrayLike, "*#batch n"],
    A: Float[ArrayLike, "*#batch p n"] | None,
    b: Float[ArrayLike, "*#batch p"] | None,
    G: Float[ArrayLike, "*#batch m n"] | None,
    h: Float[ArrayLike, "*#batch m"] | None,
    *,
    backend: str = "e",
    solver_tol: float = 1e-5,
    max_iter: int = 30,
    linear_solver: Any = LinearSolver.CHOLESKY,
    return_bad_step: bool = False,
    sigma: float = 0.125,
    verbose: bool = False,
) -> tuple[Array, ...]:
    """Minimise `x'Qx/2 + q'x` with `A x = b` and `G x <= h`.

    Args:
        Q, q, A, b, G, h: the problem. A block that is absent has no rows, or is None.
        return_bad_step: add a last result, which says whether x is not finite.
        backend, solver_tol, max_iter, linear_solver, sigma, verbose: have no effect.

    Returns:
        `(x, s, z, y, converged, iters)`, with `s = h - G x`, `z >= 0` and `Qx + q + A'y + G'z = 0`.
        `converged` is 1 or 0, and `iters` counts changes of the working set. Derivatives are exact.
        If the rows cannot be met, x is the point of least total violation.

    >>> x, s, z, y, converged, _ = solve_qp([[2, 0], [0, 2]], [-2, -5], [], [], [[1, 2]], [3])
    >>> [round(value, 3) for value in x.tolist() + z.tolist()], int(converged)
    ([0.4, 1.3, 1.2], 1)
    """
    _check_backend(backend)
    qp = QP(Q, q, A=A, b=b, G=G, h=h)
    solution = or_least_violation(qp, qp.solve())
    slack = jnp.maximum(_room(qp, solution), 0)
    results = (solution.x, slack, solution.z, solution.y, *_progress(solution))
    return (*results, ~jnp.isfinite(solution.x).all(-1)) if return_bad_step else results


def solve_qp_primal(
    Q: Float[ArrayLike, "*#batch n n"],
    q: Float[ArrayLike, "*#batch n"],
    A: Float[ArrayLike, "*#batch p n"] | None,
    b: Float[ArrayLike, "*#batch p"] | None,
    G: Float[ArrayLike, "*#batch m n"] | None,
    h: Float[ArrayLike, "*#batch m"] | None,
    *,
    backend: str = "e",
    solver_tol: float = 1e-5,
    target_kappa: ArrayLike = 1e-3,
    max_iter: int = 30,
) -> Float[Array, "*batch n"]:
    """The minimiser of `x'Qx/2 + q'x` with `A x = b` and `G x <= h`, with smoothed derivatives.

    Args:
        Q, q, A, b, G, h: as for `solve_qp`.
        target_kappa: derivatives are those of the point where each slack times its multiplier has
            this value. 0 gives the exact ones.
        backend, solver_tol, max_iter: have no effect.

    >>> x = solve_qp_primal([[2, 0], [0, 2]], [-2, -5], [], [], [[1, 2]], [3])
    >>> [round(value, 3) for value in x.tolist()]
    [0.4, 1.3]
    """
    _check_backend(backend)
    qp = QP(Q, q, A=A, b=b, G=G, h=h)
    solution = or_least_violation(qp, qp.solve(smoothing=target_kappa))
    return nan_unless(has_point(qp, solution), solution.x)


def solve_qp_elastic(
    Q: Float[ArrayLike, "*#batch n n"],
    q: Float[ArrayLike, "*#batch n"],
    G: Float[ArrayLike, "*#batch m n"],
    h: Float[ArrayLike, "*#batch m"],
    penalty: Float[ArrayLike, "*#batch m"] | float,
    *,
    backend: str = "e",
    solver_tol: float = 1e-3,
    max_iter: int = 30,
    sigma: float = 0.125,
    verbose: bool = False,
) -> tuple[Array, ...]:
    """Minimise `x'Qx/2 + q'x + sum(penalty * t)` with `G x - t <= h` and `t >= 0`.

    Args:
        Q, q, G, h: the problem.
        penalty: the price of a unit of violation, for all rows or for each.
        backend, solver_tol, max_iter, sigma, verbose: have no effect.

    Returns:
        `(x, t, s1, s2, z1, z2, converged, iters)`. The slack and multiplier of `t >= 0` are
        `s1 = t` and `z1 = penalty - z2`; those of the rows are `s2 = h + t - G x` and `z2`.

    >>> x, t, *_ = solve_qp_elastic([[2, 0], [0, 2]], [-2, -5], [[1, 2]], [3], penalty=1.0)
    >>> [round(value, 3) for value in x.tolist() + t.tolist()]
    [0.5, 1.5, 0.5]
    """
    _check_backend(backend)
    qp = QP(Q, q, G=G, h=h, penalty=penalty)
    solution = qp.solve()
    room = _room(qp, solution)
    t, s2 = jnp.maximum(-room, 0), jnp.maximum(room, 0)
    z1 = solution.z if qp.penalty is None else if_solved(qp.penalty, solution) - solution.z
    return solution.x, t, t, s2, z1, solution.z, *_progress(solution)


def solve_qp_elastic_primal(
    Q: Float[ArrayLike, "*#batch n n"],
    q: Float[ArrayLike, "*#batch n"],
    G: Float[ArrayLike, "*#batch m n"],
    h: Float[ArrayLike, "*#batch m"],
    penalty: Float[ArrayLike, "*#batch m"] | float,
    *,
    backend: str = "e",
    solver_tol: float = 1e-5,
    target_kappa: ArrayLike = 1e-3,
    max_iter: int = 30,
) -> Float[Array, "*batch n"]:
    """The minimiser of `x'Qx/2 + q'x + sum(penalty * max(G x - h, 0))`, with smoothed derivatives.

    Args:
        Q, q, G, h, penalty: as for `solve_qp_elastic`. `penalty` has a derivative too.
        target_kappa: as for `solve_qp_primal`.
        backend, solver_tol, max_iter: have no effect.

    >>> x = solve_qp_elastic_primal([[2, 0], [0, 2]], [-2, -5], [[1, 2]], [3], penalty=1.0)
    >>> [round(value, 3) for value in x.tolist()]
    [0.5, 1.5]
    """
    _check_backend(backend)
    solution = QP(Q, q, G=G, h=h, penalty=penalty).solve(smoothing=target_kappa)
    return nan_unless(solution.success, solution.x)


def relax_qp(
    Q: Float[ArrayLike, "*#batch n n"],
    q: Float[ArrayLike, "*#batch n"],
    A: Float[ArrayLike, "*#batch p n"] | None,
    b: Float[ArrayLike, "*#batch p"] | None,
    G: Float[ArrayLike, "*#batch m n"] | None,
    h: Float[ArrayLike, "*#batch m"] | None,
    x: Float[ArrayLike, "*#batch n"],
    s: Float[ArrayLike, "*#batch m"],
    z: Float[ArrayLike, "*#batch m"],
    y: Float[ArrayLike, "*#batch p"],
    *,
    backend: str = "e",
    solver_tol: float = 1e-5,
    target_kappa: ArrayLike = 1e-3,
    max_iter: int = 30,
    return_bad_step: bool = False,
    sigma: float = 0.125,
    verbose: bool = False,
) -> tuple[Array, ...]:
    """Move from a solution to the point of the central path where `s * z = target_kappa`.

    Args:
        Q, q, A, b, G, h: as for `solve_qp`.
        x, s, z, y: what `solve_qp` returned, or another guess.
        target_kappa: a positive number.
        return_bad_step: add a last result, which says whether x is not finite.
        backend, solver_tol, max_iter, sigma, verbose: have no effect.

    Returns:
        `(x, s, z, y, converged, iters)`, where `iters` counts Newton steps. If no such point is
        found, `converged` is 0 and the guess comes back, with a zero derivative.

    >>> x, s, z, *_ = relax_qp([[1]], [0], [], [], [[-1]], [0], [0], [0], [0], [], target_kappa=4)
    >>> [round(value, 3) for value in x.tolist() + s.tolist() + z.tolist()]
    [2.0, 2.0, 2.0]
    """
    _check_backend(backend)
    qp: Any = QP(Q, q, A=A, b=b, G=G, h=h)
    n, dtype = qp.c.shape[-1], qp.c.dtype
    if (known := concrete(target_kappa)) is not None and not (known > 0).all():
        raise ValueError(f"target_kappa must be positive, not {target_kappa}.")
    no_rows = jnp.zeros((0, n), dtype), jnp.zeros(0, dtype)
    equalities = no_rows if qp.A is None else (qp.A, qp.b)
    rows = no_rows if qp.G is None else (qp.G, qp.h)
    guess, _ = as_floats(dict(x=x, s=s, z=z, y=y))
    m, p = rows[1].shape[-1], equalities[1].shape[-1]
    for name, size in dict(x=n, s=m, z=m, y=p).items():
        check_shape(name, guess[name], (size,), f"the problem needs {size} entries")
    rest = (jnp.asarray(array, dtype) for array in (target_kappa, *map(guess.get, "xszy")))
    *point, found, steps = relax(qp.Q, qp.c, *equalities, *rows, *rest)
    results = (*point, found.astype(int), steps)
    return (*results, ~jnp.isfinite(point[0]).all(-1)) if return_bad_step else results


def _check_backend(backend: str) -> None:
    if backend not in ("e", "i"):
        raise ValueError(f"backend must be 'e' or 'i', not {backend!r}.")


def _room(qp: QP, solution: Solution) -> Float[Array, "*batch m"]:
    """`h - G x`."""
    values = row_values(qp, solution)
    return values if qp.h is None else if_solved(qp.h, solution) - values


def _progress(solution: Solution) -> tuple[Array, Array]:
    return solution.success.astype(int), solution.steps.astype(int)
