"""CvxpyLayer against cvxpylayers' JAX layer, on least squares over a simplex.

Each of 256 problems has 10 variables and its own 15 rows. cvxpylayers runs with its defaults, and
outside `jit`, which its default solver does not allow. Errors are against Clarabel's answers.
"""

import jax
import jax.numpy as jnp
import numpy as np

import jaxqp

from .options import parser_for, require
from .timing import best_time, cell, pin_to_one_core, print_table, processor, progress

VARIABLES, ROWS = 10, 15


def simplex_fit():
    import cvxpy as cp

    x, R, s = cp.Variable(VARIABLES), cp.Parameter((ROWS, VARIABLES)), cp.Parameter(ROWS)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(R @ x - s)), [x >= 0, cp.sum(x) == 1])
    return problem, [R, s], [x]


def reference(values):
    problem, (R, s), (x,) = simplex_fit()
    answers = []
    for R.value, s.value in zip(*values, strict=True):
        problem.solve("CLARABEL", tol_gap_abs=1e-13, tol_gap_rel=1e-13, tol_feas=1e-13)
        answers.append(x.value)
    return np.array(answers)


def measure(layer, wrap, values, exact):
    """Milliseconds for the value and for value and gradient, the error, and the gradient."""
    solve = wrap(lambda values: layer(*values)[0])
    loss = wrap(jax.value_and_grad(lambda values: jnp.sum(layer(*values)[0] ** 2)))
    times = [1e3 * best_time(function, values, budget=10) for function in (solve, loss)]
    return times, float(np.abs(solve(values) - exact).max()), loss(values)[1]


def main(arguments=None):
    parser = parser_for("python -m benchmarks.cvxpy_layer", __doc__)
    options = parser.parse_args(arguments)
    require(parser, "cvxpy", "This benchmark", "cvxpy")
    if not options.all_cores:
        pin_to_one_core()
    try:
        from cvxpylayers.jax import CvxpyLayer
    except ImportError:
        parser.error("This benchmark needs cvxpylayers: pip install cvxpylayers")
    jax.config.update("jax_enable_x64", True)
    rng, count = np.random.default_rng(options.seed), options.batch or 256
    values = rng.standard_normal((count, ROWS, VARIABLES)), rng.standard_normal((count, ROWS))
    exact, values = reference(values), jax.device_put(values)

    results = {}
    for name, build, wrap in (
        ("jaxqp", jaxqp.nn.CvxpyLayer, jax.jit),
        ("cvxpylayers", CvxpyLayer, lambda function: function),
    ):
        progress(f"{name} ...")
        results[name] = measure(build(*simplex_fit()), wrap, values, exact)
    print(f"JAX {jax.__version__} on {processor()}; float64; {count:,} problems a batch\n")
    rows = [[name, *times, error] for name, (times, error, _) in results.items()]
    print_table(["layer", "value, ms", "value and gradient, ms", "largest error in x"], rows)
    (our_times, _, ours), (their_times, _, theirs) = results.values()
    value, both = map(cell, np.divide(their_times, our_times))
    print(f"jaxqp is {value} times as fast for the value, and {both} for value and gradient.")
    difference = np.median(np.abs(ours[1] - theirs[1]).max(axis=-1))
    print(f"The gradients for s differ by {cell(difference)} in the median problem.")


if __name__ == "__main__":
    main()
