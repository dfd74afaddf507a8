"""The wait for a first value and gradient beside qpax's, in CPU seconds without imports.

Each call is made in a new process with no compilation cache, on 16 problems in float64. "eager" is
`jax.value_and_grad` without `jit`, as in a notebook; the others, and qpax, are under `jit`. The
loss is sum(x**2), and the error is the larger of its own and that of its gradient for c. qpax
smooths its gradient on purpose.
"""

import time

import jax
import jax.numpy as jnp
import numpy as np

import jaxqp

from .isolation import isolated, set_up_machine
from .jax_solvers import on_device, qpax_differentiable
from .options import add_time_limit, parser_for, require
from .outcome import exit_if_wrong, print_failures
from .reference import exact_answers, largest_error
from .timing import geometric_mean, print_table, progress, with_error
from .workloads import WORKLOADS, make

OURS = ("eager", "fallback=False", "default")


def measure(way, data, exact):
    solver = jaxqp.DualActiveSet(fallback=way != "fallback=False")
    by_qpax = qpax_differentiable(data) if way == "qpax" else None

    def loss(arrays):
        x = by_qpax(arrays)[0] if by_qpax else jaxqp.solve(**arrays, solver=solver).x
        return jnp.sum(x**2)

    function, arrays = jax.value_and_grad(loss), jax.block_until_ready(on_device(data))
    function, start = function if way == "eager" else jax.jit(function), time.process_time()
    value, gradient = jax.block_until_ready(function(arrays))
    seconds = time.process_time() - start
    errors = largest_error(value, np.sum(exact.x**2)), largest_error(gradient["c"], exact.gradient)
    yield {"seconds": seconds, "error": max(errors)}


def over_qpax(results, way):
    times = [[row[key].get("seconds") for key in (way, "qpax")] for row in results.values()]
    return geometric_mean(ours / theirs for ours, theirs in times) if np.all(times) else None


def main(arguments=None):
    parser = parser_for("python -m benchmarks.first_call", __doc__)
    usual = ["dense-5", "layer-16", "dense-50"]
    parser.add_argument("--workloads", nargs="+", choices=WORKLOADS, default=usual)
    add_time_limit(parser)
    parser.set_defaults(batch=16)
    options = parser.parse_args(arguments)
    for package in ("daqp", "qpax"):
        require(parser, package, "this benchmark", "peers")
    machine, ways = set_up_machine(options.all_cores), (*OURS, "qpax")
    results, rows = {name: {} for name in options.workloads}, []
    for name, row in results.items():
        data = make(name, options.seed, options.batch)
        exact = exact_answers(data)
        for way in ways:
            progress(f"{name}, {way} ...")
            row[way] = isolated(measure, way, data, exact, time_limit=options.time_limit)
        rows.append([name, *(with_error(f.get("seconds"), f.get("error")) for f in row.values())])
    rows.append(["over qpax, geometric mean", *(over_qpax(results, way) for way in ways)])
    print(f"{machine}; CPU seconds (error)\n")
    print_table(["workload", *ways], rows)
    print_failures(results)
    exit_if_wrong(results, OURS)


if __name__ == "__main__":
    main()
