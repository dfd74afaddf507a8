"""Two CPU devices against one, for solves and for gradients: `python -m benchmarks.devices`."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

import jaxqp

from .timing import best_time, print_table, processor, progress

# Variables, rows, problems, and whether they share Q and G.
WORKLOADS = ((20, 40, 4_000, False), (32, 64, 2_000, True))


def problems(n: int, m: int, count: int, shared: bool) -> dict[str, jax.Array]:
    rng, own = np.random.default_rng(0), () if shared else (count,)
    root = rng.standard_normal((*own, n, n))
    arrays = dict(
        Q=root @ root.swapaxes(-1, -2) / n + np.eye(n),
        c=3 * rng.standard_normal((count, n)),
        G=rng.standard_normal((*own, m, n)),
        h=rng.uniform(0.5, 1.5, (count, m)),
    )
    return jax.tree.map(jnp.asarray, arrays)


def spread(problem: dict[str, jax.Array], mesh: Mesh) -> dict[str, jax.Array]:
    """The arrays where the devices need them, so that a call moves no data."""

    def place(array: jax.Array) -> jax.Array:
        spec = PartitionSpec("batch") if len(array) == len(problem["c"]) else PartitionSpec()
        return jax.device_put(array, NamedSharding(mesh, spec))

    return jax.tree.map(place, problem)


def solve(problem: dict[str, jax.Array], mesh: Mesh | None) -> jax.Array:
    return jaxqp.solve(**problem, mesh=mesh).x


def gradient(problem: dict[str, jax.Array], mesh: Mesh | None) -> jax.Array:
    return jax.grad(lambda Q: jnp.sum(solve(problem | {"Q": Q}, mesh) ** 2))(problem["Q"])


def main() -> None:
    jax.config.update("jax_num_cpu_devices", 2)
    jax.config.update("jax_enable_x64", True)
    mesh, rows = Mesh(jax.devices("cpu"), "batch"), []
    for n, m, count, shared in WORKLOADS:
        problem = problems(n, m, count, shared)
        for task in (solve, gradient):
            name = f"{task.__name__}, {count:,} of {n} x {m}{', shared matrices' * shared}"
            progress(name)
            run = jax.jit(task, static_argnums=1)
            runs = (problem, None), (spread(problem, mesh), mesh), (problem, mesh)
            one, *two = (1e3 * best_time(run, *arguments, repeats=9) for arguments in runs)
            expected = np.asarray(run(problem, None))
            difference = np.abs(run(problem, mesh) - expected).max() / np.abs(expected).max()
            rows.append((name, one, *(one / time for time in two), float(difference)))
    print(f"{processor()}, JAX {jax.__version__}, float64\n")
    speed_ups = "speed-up, inputs sharded", "speed-up, inputs on one device"
    print_table(("", "one device, ms", *speed_ups, "difference"), rows)


if __name__ == "__main__":
    main()
