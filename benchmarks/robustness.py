"""Count the right answers, refusals and wrong answers of jaxqp, DAQP and PIQP on hard problems.

The planted problems are those of the tests. The public ones are read from --data; the folder's
format and the rule by which an answer is wrong are in benchmarks/public_problems.py. Nearly all of
the time goes to compiling jaxqp for each shape, so the shapes are shared out among processes.
"""

import argparse
import multiprocessing
import os
from collections import Counter, defaultdict
from concurrent.futures import ProcessPoolExecutor, as_completed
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
UNIQUE_CONDITION = 1e8  # of Q; beyond it, rounding in the data moves x by too much to compare it


def on_planted(solvers, count, seed, n, p, m):
    cases = planted.mixed([seed, n], count, n=n, p=p, m=m)
    batch = planted.batch([case.problem for case in cases])
    for solver in solvers:
        yield (
            "planted",
            f"n = {n}",
            solver,
            Counter(planted_verdicts(cases, SOLVERS[solver](batch))),
        )


def planted_verdicts(cases, answer):
    """Those of the tests, but x is compared too where a definite Q makes it unique."""
    tol = public_problems.TOLERANCES["float64"]
    verdicts = oracle.verdicts(cases, answer, tol)
    for case, x, verdict in zip(cases, np.asarray(answer.x), verdicts, strict=True):
        if verdict == "right" and case.status == "SOLVED":
            least, most = np.linalg.eigvalsh(case.plain["Q"])[[0, -1]]
            error = public_problems.error_of_x(x * case.units["x"], case.x + case.origin)
            verdict = "lied" if least > most / UNIQUE_CONDITION and error > tol else verdict
        yield verdict


def on_public(solvers, files):
    for name, label, batch, reference in files:
        for solver in solvers:
            verdicts = public_problems.verdicts(batch, reference, SOLVERS[solver](batch))
            yield name, label, solver, Counter(verdicts)


def files_by_shape(root, sets, dtype):
    """Groups that share their programs, the largest problems first so that none is left to last."""
    groups = defaultdict(list)
    for name in sets:
        for label, batch, reference in public_problems.batches(root, name):
            batch = {key: value.astype(dtype) for key, value in batch.items()}
            groups[tuple(batch[key].shape[::-1] for key in "cbh")].append(
                (name, label, batch, reference)
            )
    return [groups[shapes] for shapes in sorted(groups, reverse=True)]


def run_task(task, *arguments):
    jax.config.update("jax_enable_x64", True)
    tallies = list(task(*arguments))
    jax.clear_caches()  # each program takes many memory maps, and a process may hold only so many
    return tallies


def entry(tally):
    return " / ".join(f"{tally[verdict]:,}" for verdict in ("right", "refused", "lied"))


def read_options(arguments):
    parser = argparse.ArgumentParser("python -m benchmarks.robustness", description=__doc__)
    parser.add_argument("--planted", type=at_least(0), default=100_000, help="how many")
    parser.add_argument("--seed", type=at_least(0), default=0)
    parser.add_argument("--data", type=Path, help="the folder of public problems")
    parser.add_argument("--sets", nargs="+", default=public_problems.SETS)
    parser.add_argument("--solvers", nargs="+", choices=SOLVERS, default=list(SOLVERS))
    parser.add_argument("--float32", action="store_true", help="jaxqp on the public problems")
    jobs = min(os.cpu_count() or 1, 4)
    parser.add_argument("--jobs", type=at_least(1), default=jobs, help="processes at a time")
    options = parser.parse_args(arguments)
    if options.float32:
        options.solvers, options.planted = ["jaxqp"], 0
    if options.data is None:
        if options.float32:
            parser.error("--float32 needs --data")
        options.sets = []
    for name in options.sets:
        if not (path := public_problems.path_of(options.data, name)).exists():
            parser.error(f"there is no {path}; choose among the others with --sets")
    return options


def main(arguments=None):
    options = read_options(arguments)
    solvers, dtype = options.solvers, np.float32 if options.float32 else np.float64
    tasks = [
        (on_planted, solvers, max(round(options.planted * share), 1), options.seed, *sizes)
        for *sizes, share in (PLANTED_SIZES if options.planted else ())
    ]
    tasks += [(on_public, solvers, f) for f in files_by_shape(options.data, options.sets, dtype)]
    totals = defaultdict(Counter)
    with ProcessPoolExecutor(options.jobs, multiprocessing.get_context("spawn")) as pool:
        futures = [pool.submit(run_task, *task) for task in tasks]
        for done, future in enumerate(as_completed(futures), 1):
            for name, label, solver, tally in future.result():
                totals[name, solver] += tally
                progress(f"[{done}/{len(tasks)}] {name}, {label}, {solver}: {entry(tally)}")
    names = [*options.sets, "planted"] if options.planted else options.sets
    rows = [[name, *(entry(totals[name, solver]) for solver in solvers)] for name in names]
    print_table(["right / refused / wrong", *solvers], rows)


if __name__ == "__main__":
    main()
