"""Count right answers, refusals and lies of jaxqp, DAQP and PIQP on the same hard problems.

A lie is a wrong answer called solved, or a false claim of infeasibility or unboundedness. The
planted problems are those of the tests. The public ones are read from --data, a folder of
qpbenchmark's problems as .npz files; each of their shapes costs jaxqp a compilation.
"""

import argparse
from collections import Counter
from pathlib import Path

import jax
import numpy as np

from tests import oracle, planted

from . import public_problems
from .answers import SOLVERS
from .options import at_least
from .timing import print_table, progress

# Variables, equalities, rows of G, and the share of the problems.
PLANTED_SIZES = [(2, 0, 5, 0.2), (4, 2, 10, 0.3), (8, 2, 8, 0.4), (16, 4, 24, 0.1)]


def on_planted(solvers, count, seed):
    tallies = {solver: Counter() for solver in solvers}
    for n, p, m, share in PLANTED_SIZES:
        cases = planted.mixed([seed, n], max(round(count * share), 1), n=n, p=p, m=m)
        batch = planted.batch([case.problem for case in cases])
        for solver in solvers:
            tallies[solver] += oracle.tally(cases, SOLVERS[solver](batch))
            progress(f"planted, up to n = {n}, {solver}: {dict(tallies[solver])}")
    return tallies


def on_public(solvers, root, name, float32):
    tallies = {solver: Counter() for solver in solvers}
    for batch, reference in public_problems.batches(root, name):
        given = jax.tree.map(np.float32, batch) if float32 else batch
        for solver in solvers:
            answer, tol = SOLVERS[solver](given), 1e-3 if float32 else 1e-6
            tallies[solver].update(
                public_problems.verdicts(batch, reference, answer, tol, not float32)
            )
            progress(f"{name}, {solver}: {dict(tallies[solver])}")
        jax.clear_caches()
    return tallies


def main(arguments=None):
    parser = argparse.ArgumentParser("python -m benchmarks.robustness", description=__doc__)
    parser.add_argument("--planted", type=at_least(0), default=100_000, help="how many")
    parser.add_argument("--seed", type=at_least(0), default=0)
    parser.add_argument("--data", type=Path, help="the folder of public problems")
    parser.add_argument("--sets", nargs="+", default=public_problems.SETS)
    parser.add_argument("--solvers", nargs="+", choices=SOLVERS, default=list(SOLVERS))
    parser.add_argument("--float32", action="store_true", help="jaxqp on the public problems")
    options = parser.parse_args(arguments)
    jax.config.update("jax_enable_x64", True)
    solvers, results = ["jaxqp"] if options.float32 else options.solvers, {}
    for name in options.sets if options.data else ():
        results[name] = on_public(solvers, options.data, name, options.float32)
    if options.planted and not options.float32:
        results["planted"] = on_planted(solvers, options.planted, options.seed)

    def entry(tally):
        return " / ".join(f"{tally[verdict]:,}" for verdict in ("right", "refused", "lied"))

    rows = [[name, *map(entry, tallies.values())] for name, tallies in results.items()]
    print_table(["right / refused / lied", *solvers], rows)


if __name__ == "__main__":
    main()
