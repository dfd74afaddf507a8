"""Time jaxqp on soft rows beside ElastiQP and qpax, and on a singular Q beside DAQP, in float64.

ElastiQP and qpax's elastic form take no bounds, and get them as rows with a high price. qpax has
its default settings, and DAQP is timed as in `python -m benchmarks`. Each solver runs in its own
process. A minimiser need not be unique here, so an answer's error is the larger of its violation of
a hard limit and its objective's excess over the lowest feasible one of any solver, divided by
1 + that objective's size. The table has the largest over the batch.
"""

from importlib.util import find_spec

import jax
import numpy as np

from .c_solvers import run_daqp
from .isolation import isolated, set_up_machine
from .jax_solvers import elastiqp_solve, jaxqp_solve, on_device, qpax_elastic
from .options import add_time_limit, parser_for, require
from .outcome import exit_if_wrong, print_failures
from .timing import best_warm_time, cell, geometric_mean, print_table, progress, timed, with_error
from .workloads import APPLIED, make

SOLVERS = ("jaxqp", "DAQP", "ElastiQP", "qpax")
SOLVE = {"jaxqp": jaxqp_solve, "ElastiQP": elastiqp_solve, "qpax": qpax_elastic}
FEASIBLE = 1e-9  # the largest violation of an answer whose objective others are held to


def measure(solver, data):
    """Microseconds per problem, and the minimisers: NaN where jaxqp or DAQP gave up."""
    if solver == "DAQP":
        x, seconds = run_daqp(data)
    else:
        solve, arrays = SOLVE[solver](data), jax.block_until_ready(on_device(data))
        (x, *rest), _ = timed(solve, arrays)
        seconds = best_warm_time(solve, arrays)
        if solver == "jaxqp":
            *_, success, steps = map(np.asarray, rest)
            x = np.where(success[:, None], x, np.nan)
            yield {"steps": steps.mean()}
    yield {"time": seconds / len(x) * 1e6, "x": np.asarray(x)}


def errors(data, answers):
    """The largest error of each solver's minimisers, which are stacked along the first axis."""

    def times(matrix):
        return (matrix @ answers[..., None])[..., 0]

    objective = np.sum(answers * (times(data["Q"]) / 2 + data["c"]), axis=-1)
    excesses = [data.get("lb", -np.inf) - answers, answers - data.get("ub", np.inf)]
    if "A" in data:
        excesses.append(np.abs(times(data["A"]) - data["b"]))
    if "penalty" in data:
        objective += np.maximum(times(data["G"]) - data["h"], 0) @ data["penalty"]
    elif "G" in data:
        excesses.append(times(data["G"]) - data["h"])
    violation = np.concatenate(excesses, axis=-1).max(axis=-1, initial=0)
    lowest = np.where(violation <= FEASIBLE, objective, np.inf).min(axis=0)
    with np.errstate(invalid="ignore"):
        error = np.maximum(violation, (objective - lowest) / (1 + np.abs(lowest)))
    return np.where(np.isnan(error), np.inf, error).max(axis=-1)


def run_workload(name, options):
    """The figures by solver: jaxqp, then the peer that it is compared with, then any other."""
    data, results = make(name, options.seed, options.batch), {}
    soft_peers = ["ElastiQP", "qpax"] if find_spec("qpax") else ["ElastiQP"]
    for solver in ["jaxqp", *(soft_peers if "penalty" in data else ["DAQP"])]:
        progress(f"{name}, {solver} ...")
        results[solver] = isolated(measure, solver, data, time_limit=options.time_limit)
    finished = [figures for figures in results.values() if "x" in figures]
    if len(finished) < 2:
        results["jaxqp"].setdefault("failure", "no peer's answer to check it against")
        return results
    answers = np.array([figures["x"] for figures in finished])
    for figures, error in zip(finished, errors(data, answers), strict=True):
        figures["error"] = error
    return results


def print_results(results):
    rows = []
    for name, by_solver in results.items():
        ours, peer, *_ = by_solver.values()
        ratio = ours["time"] / peer["time"] if "time" in ours and "time" in peer else None
        found = [by_solver.get(solver, {}) for solver in SOLVERS]
        times = [with_error(figures.get("time"), figures.get("error")) for figures in found]
        rows.append([name, *times, ours.get("steps"), ratio])
    print_table(["workload", *SOLVERS, "jaxqp's steps", "jaxqp / DAQP or ElastiQP"], rows)
    if ratios := [ratio for *_, ratio in rows if ratio]:
        print(f"Geometric mean of {len(ratios)} ratios: {cell(geometric_mean(ratios))}")


def main(arguments=None):
    parser = parser_for("python -m benchmarks.applied", __doc__)
    parser.add_argument("--workloads", nargs="+", choices=APPLIED, default=list(APPLIED))
    add_time_limit(parser)
    options = parser.parse_args(arguments)
    for package in ("daqp", "elastiqp"):
        require(parser, package, "checking the answers", "peers")
    machine = set_up_machine(options.all_cores)
    results = {name: run_workload(name, options) for name in options.workloads}
    print(f"{machine}; float64; microseconds per problem (error)\n")
    print_results(results)
    print_failures(results)
    exit_if_wrong(results, ["jaxqp"])


if __name__ == "__main__":
    main()
