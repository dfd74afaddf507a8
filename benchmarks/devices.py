"""Two CPU devices against one, in float64: the speed-up that `mesh` gives.

The gradient is that of sum(x**2) with respect to every array, with its value. A batch of odd size
cannot be sharded, so each device holds all of it.
"""

import argparse
import functools

import jax
import jax.numpy as jnp
from jax.sharding import Mesh, NamedSharding, PartitionSpec

import jaxqp

from .jax_solvers import on_device
from .reference import largest_error
from .timing import best_times_in_turn, print_table, processor, progress
from .workloads import batch_axes, make

BATCHES = (("dense-20", 2048), ("dense-20", 2047), ("layer-16", 4096))


def spread(problem, mesh):
    """The arrays where the devices need them, so that a call moves no data."""
    specs = {0: PartitionSpec("batch"), None: PartitionSpec()}
    places = {key: NamedSharding(mesh, specs[axis]) for key, axis in batch_axes(problem).items()}
    return jax.device_put(problem, places)


def solve(problem, mesh):
    return jaxqp.solve(**problem, mesh=mesh).x


def gradient(problem, mesh):
    return jax.value_and_grad(lambda problem: jnp.sum(solve(problem, mesh) ** 2))(problem)


TASKS = {task.__name__: jax.jit(task, static_argnums=1) for task in (solve, gradient)}


def measure(run, problem, mesh):
    """Milliseconds on one device, the two speed-ups, and how far the results differ."""
    ways = [(problem, None), (problem, mesh)]
    if len(problem["c"]) % mesh.size == 0:
        ways.append((spread(problem, mesh), mesh))
    one, two, *rest = best_times_in_turn([functools.partial(run, *way) for way in ways])
    sharded = one / rest[0] if rest else None
    found, expected = (jax.device_get(run(problem, devices)) for devices in (mesh, None))
    differences = jax.tree.leaves(jax.tree.map(largest_error, found, expected))
    return 1e3 * one, sharded, one / two, max(differences)


def main(arguments=None):
    parser = argparse.ArgumentParser("python -m benchmarks.devices", description=__doc__)
    parser.add_argument("--tasks", nargs="+", choices=TASKS, default=list(TASKS))
    options = parser.parse_args(arguments)
    jax.config.update("jax_num_cpu_devices", 2)
    jax.config.update("jax_enable_x64", True)
    mesh, rows = Mesh(jax.devices("cpu"), "batch"), []
    for workload, count in BATCHES:
        problem = on_device(make(workload, max_batch=count))
        for task in options.tasks:
            progress(name := f"{task}, {len(problem['c']):,} of {workload}")
            rows.append((name, *measure(TASKS[task], problem, mesh)))
    print(f"{processor()}, JAX {jax.__version__}, float64\n")
    speed_ups = "speed-up, inputs sharded", "speed-up, inputs on one device"
    print_table(("", "one device, ms", *speed_ups, "difference"), rows)


if __name__ == "__main__":
    main()
