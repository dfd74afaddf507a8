"""One problem per call from Python, as a controller makes it, beside ElastiQP under `jit`.

A call takes float64 arrays that are already on the device, and returns x. The time is the median
over 2,000 calls, which go through 100 `dense-5` problems in turn. Each way runs in its own process,
which is not pinned to a core, since that would hide the cost of handing work between threads.
ElastiQP has only soft rows, and gets a high price for each.
"""

import argparse
import itertools
import time

import jax
import numpy as np

import jaxqp

from .isolation import isolated, set_up_machine
from .jax_solvers import elastiqp_minimiser, on_device
from .options import add_time_limit, require
from .outcome import exit_if_wrong, print_failures
from .reference import exact_answers, largest_error
from .timing import print_table, progress
from .workloads import make, members

WORKLOAD, PROBLEMS, CALLS = "dense-5", 100, 2000


def jaxqp_minimiser(problem):
    return jaxqp.solve(**problem).x


IN_THREAD = "jaxqp under jit, synchronous dispatch"
OURS = {
    "jaxqp under jit": jax.jit(jaxqp_minimiser),
    IN_THREAD: jax.jit(jaxqp_minimiser),
    "jaxqp without jit": jaxqp_minimiser,
}
PEER = "ElastiQP under jit"
WAYS = OURS | {PEER: jax.jit(elastiqp_minimiser)}


def measure(way, data, exact):
    jax.config.update("jax_cpu_enable_async_dispatch", way != IN_THREAD)
    solve, problems, seconds = WAYS[way], [on_device(problem) for problem in members(data)], []
    yield {"error": largest_error([solve(problem) for problem in problems], exact)}
    for problem in itertools.islice(itertools.cycle(problems), CALLS):
        start = time.perf_counter()
        solve(problem).block_until_ready()  # not `timed`, whose walk of a pytree would count here
        seconds.append(time.perf_counter() - start)
    yield {"median": np.median(seconds) * 1e6, "99th percentile": np.quantile(seconds, 0.99) * 1e6}


def main(arguments=None):
    parser = argparse.ArgumentParser("python -m benchmarks.single", description=__doc__)
    add_time_limit(parser)
    options = parser.parse_args(arguments)
    for package in ("daqp", "elastiqp"):
        require(parser, package, "this benchmark", "peers")
    machine, data = set_up_machine(all_cores=True), make(WORKLOAD, max_batch=PROBLEMS)
    exact, results = exact_answers(data).x, {}
    for way in WAYS:
        progress(f"{way} ...")
        results[way] = isolated(measure, way, data, exact, time_limit=options.time_limit)
    columns, unit, rows = ["median", "99th percentile", "error"], results[PEER].get("median"), []
    for way, figures in results.items():
        ratio = figures["median"] / unit if unit and "median" in figures else None
        rows.append([way, *map(figures.get, columns), ratio])
    print(f"{machine}; microseconds per call\n")
    print_table([WORKLOAD, *columns, "median / ElastiQP's"], rows)
    print_failures({WORKLOAD: results})
    exit_if_wrong({WORKLOAD: results}, OURS)


if __name__ == "__main__":
    main()
