"""`solve_least_squares` beside forming R'R and calling `solve`: its time, and what it is for.

Every x has the bounds -1 and 1. In the well-conditioned batches about a third of them bind, and the
time includes forming R'R. In the ill-conditioned ones the residual is zero but for rounding and no
bound binds, so the exact x is that of NumPy's QR in float64, on the data as the solver gets it.
Errors are the largest of x over the problems that were called solved.
"""

import functools

import jax
import numpy as np

import jaxqp

from .isolation import set_up_machine
from .options import parser_for, require
from .reference import exact_answers, largest_error
from .timing import best_times_in_turn, print_table, progress

# Rows, variables, problems, and whether they share R.
SHAPES = ((15, 10, 2048, False), (100, 20, 512, False), (60, 20, 2048, True))
CONDITIONS = {"float64": 1e7, "float32": 1e4}


def normal_equations(R, s):
    n = R.shape[-1]
    return dict(Q=R.mT @ R, c=-(s[:, None] @ R)[:, 0], lb=-np.ones(n), ub=np.ones(n))


@jax.jit
def on_R(R, s):
    solution = jaxqp.solve_least_squares(R, s, lb=-1.0, ub=1.0)
    return solution.x, solution.success


@jax.jit
def on_normal_equations(R, s):
    solution = jaxqp.solve(**normal_equations(R, s))
    return solution.x, solution.success


def well_conditioned(rng, rows, n, batch, shared):
    R = rng.standard_normal((rows, n) if shared else (batch, rows, n))
    s = (R @ rng.standard_normal((batch, n, 1)))[..., 0] + 0.1 * rng.standard_normal((batch, rows))
    return R, s


def ill_conditioned(rng, rows, n, batch, dtype):
    """R, s and the exact x."""
    U, V = (np.linalg.qr(rng.standard_normal((batch, size, n))).Q for size in (rows, n))
    R = (U * np.geomspace(1, 1 / CONDITIONS[dtype], n) @ V).astype(dtype)
    s = (R @ rng.uniform(-0.5, 0.5, (batch, n, 1))).astype(dtype)
    orthogonal, triangle = np.linalg.qr(R.astype(float))
    return R, s[..., 0], np.linalg.solve(triangle, orthogonal.mT @ s)[..., 0]


def compare_times(rng, shapes):
    table = []
    for rows, n, batch, shared in shapes:
        name = f"{batch:,} of {rows} x {n}{', shared R' * shared}"
        progress(f"{name} ...")
        data = well_conditioned(rng, rows, n, batch, shared)
        exact, arrays, row = exact_answers(normal_equations(*data)).x, jax.device_put(data), []
        calls = [functools.partial(solve, *arrays) for solve in (on_R, on_normal_equations)]
        for call, seconds in zip(calls, best_times_in_turn(calls), strict=True):
            x, success = call()
            assert np.all(success)
            row += [seconds / batch * 1e6, largest_error(x, exact)]
        table.append([name, *row, row[0] / row[2]])
    print_table(["microseconds per problem", "on R", "error", "on R'R", "error", "ratio"], table)


def compare_errors(rng, rows, n, batch):
    table = []
    for dtype, condition in CONDITIONS.items():
        row = [f"{dtype}, condition {condition:.0e}"]
        progress(f"{row[0]} ...")
        R, s, exact = ill_conditioned(rng, rows, n, batch, dtype)
        for solve in (on_R, on_normal_equations):
            x, solved = map(np.asarray, solve(*jax.device_put((R, s))))
            error = largest_error(x[solved], exact[solved]) if solved.any() else None
            row += [error, f"{solved.mean():.1%}"]
        table.append(row)
    print_table([f"{batch:,} of {rows} x {n}", "error on R", "solved", "on R'R", "solved"], table)


def main(arguments=None):
    parser = parser_for("python -m benchmarks.least_squares", __doc__)
    options = parser.parse_args(arguments)
    require(parser, "daqp", "checking the answers", "peers")
    print(f"{set_up_machine(options.all_cores)}\n")
    jax.config.update("jax_enable_x64", True)
    rng = np.random.default_rng(options.seed)
    shapes = [(r, n, min(batch, options.batch or batch), shared) for r, n, batch, shared in SHAPES]
    compare_times(rng, shapes)
    compare_errors(rng, *shapes[0][:3])  # whose float64 programs are compiled by now


if __name__ == "__main__":
    main()
