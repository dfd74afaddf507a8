"""The six methods side by side: steps and time on easy problems, and answers to hard ones.

Each batch has 16 variables, 4 equalities, 24 two-sided rows and bounds, so a method compiles once.
"""

import jax
import numpy as np

import jaxqp
from tests import oracle, planted
from tests.methods import METHODS

from .options import parser_for
from .timing import best_warm_time, cell, pin_to_one_core, print_table, processor, progress, timed

SIZES = dict(n=16, p=4, m=24)


def measure(method, easy_batches, hard_cases):
    solve = jax.jit(lambda batch: jaxqp.solve(**batch, solver=method()))
    row = [method.__name__]
    for batch in easy_batches:
        solution, _ = timed(solve, jax.device_put(batch))
        oracle.assert_optimal(batch, solution, tol=1e-7)
        seconds = best_warm_time(solve, jax.device_put(batch))
        row += [float(solution.steps.mean()), seconds / len(solution.x) * 1e6]
    tally = oracle.tally(hard_cases, solve(planted.batch([case.problem for case in hard_cases])))
    return [*row, " / ".join(cell(tally[verdict]) for verdict in ("right", "refused", "lied"))]


def main(arguments=None):
    options = parser_for("python -m benchmarks.methods", __doc__).parse_args(arguments)
    if not options.all_cores:
        pin_to_one_core()
    jax.config.update("jax_enable_x64", True)
    rng, count = np.random.default_rng(options.seed), options.batch or 1000
    easy_batches = [
        planted.batch([planted.regular(rng, rank=rank, **SIZES)[0] for _ in range(count)])
        for rank in (SIZES["n"], 0)
    ]
    hard_cases, rows = planted.mixed(options.seed, count, **SIZES), []
    for method in METHODS:
        progress(f"{method.__name__} ...")
        rows.append(measure(method, easy_batches, hard_cases))
    print(f"JAX {jax.__version__} on {processor()}; float64; {count:,} problems a batch\n")
    header = ["method", "QP steps", "QP us", "LP steps", "LP us", "hard: right / refused / lied"]
    print_table(header, rows)


if __name__ == "__main__":
    main()
