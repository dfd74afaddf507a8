"""How jaxqp's speed changes with precision, problem size and batch size, and on real batches.

Times are microseconds per problem, and errors are the largest of x over the batch. DAQP and PIQP
are timed by their own clocks.
"""

from importlib.util import find_spec
from pathlib import Path

import jax
import numpy as np

import jaxqp

from .c_solvers import run_daqp, run_piqp
from .isolation import isolated, set_up_machine
from .jax_solvers import jaxqp_solve, on_device
from .options import at_least, parser_for, require
from .reference import exact_answers, largest_error
from .timing import best_warm_time, print_table, progress, timed
from .workloads import CORE_RANK, WORKLOADS, dense, layer, make, safety_filter

BESIDE_DAQP = ["jaxqp", "error", "DAQP", "error", "jaxqp / DAQP"]


def precision(options):
    """float32 beside float64"""
    yield ["workload", "float64", "error", "float32", "error", "solved in float32"]
    for name in options.workloads:
        data = make(name, options.seed, options.batch)
        exact = exact_answers(data).x
        time, error, _ = run_jaxqp(data, exact)
        *in_float32, (*_, success, _) = run_jaxqp(data, exact, np.float32)
        yield [name, time, error, *in_float32, f"{np.mean(success):.2%}"]


def real(options):
    """Real batches, with errors where the minimiser is unique"""
    yield ["batch", "problems", "n", *BESIDE_DAQP]
    paths = sorted(options.data.rglob("*.npz")) if options.data else []
    batches = {path.stem: stored for path in paths if _is_batch(stored := np.load(path))}
    if not batches:
        progress("Skipped: give --data a folder with .npz files of batches (see --help).")
    for name, stored in batches.items():
        data = {key: stored[key][: options.batch] for key in CORE_RANK if key in stored}
        exact, unique = (stored[key][: options.batch] for key in ("x", "unique"))
        yield [name, *exact.shape, *beside_daqp(data, exact, unique)]


def growth(options):
    """Growth with the number of variables n, with 2n rows"""
    yield ["n", "problems", *BESIDE_DAQP, "PIQP", "error", "jaxqp / PIQP"]
    for n in options.sizes:
        batch = capped(int(np.clip(400_000 // n**2, 2, 4096)), options)
        data = dense(np.random.default_rng(options.seed), batch, n, 2 * n)
        exact = exact_answers(data).x
        row, of_piqp = beside_daqp(data, exact), [None] * 3
        if find_spec("piqp"):
            x, seconds = run_piqp(data)
            time = seconds / batch * 1e6
            of_piqp = [time, largest_error(x, exact), row[0] / time]
        yield [n, batch, *row, *of_piqp]


def memory(options):
    """Large batches of filter-4, each in a fresh process; memory in MB"""
    columns = ["seconds", "per problem", "solved", "inputs", "outputs", "scratch", "process peak"]
    yield ["problems", *columns]
    for batch in sorted({capped(batch, options) for batch in (10_000, 100_000, 1_000_000)}):
        figures = isolated(_large_batch, batch, options.seed, time_limit=300)
        if "failure" in figures:
            progress(f"{batch:,} problems: {figures['failure']}")
        yield [batch, *map(figures.get, columns)]


def lock_step(options):
    """The lock-step form of accelerators, which takes the slowest problem's steps for all"""
    columns = ["mean steps", "most", "ratio", "time", "time / most steps", "error"]
    yield ["workload", *columns, "scratch, MB"]

    def compile_for(data):
        solve = jaxqp_solve(data, solver=jaxqp.DualActiveSet(batching="lock_step"))
        compiled = solve.lower(on_device(data)).compile()
        return compiled, compiled.memory_analysis().temp_size_in_bytes / 1e6

    for name in options.workloads:
        data = make(name, options.seed, options.batch)
        solve, scratch = compile_for(data)
        time, error, (*_, steps) = run(solve, on_device(data), exact_answers(data).x)
        mean, most = float(np.mean(steps)), int(np.max(steps))
        yield [name, mean, most, most / (mean or 1), time, time / (most or 1), error, scratch]

    # Compiled but not run: it shows whether each problem gets its own copy of a shared G.
    batch = capped(4096, options)
    data = layer(np.random.default_rng(options.seed), batch, n=50, m=1000)
    copies = batch * data["G"].nbytes / 1e6
    name = f"{batch:,} of n = 50 with 1,000 shared rows (a G for each: {copies:,.0f} MB)"
    yield [name, *[None] * len(columns), compile_for(data)[1]]


SECTIONS = {
    section.__name__.replace("_", "-"): section
    for section in (precision, real, growth, memory, lock_step)
}


def capped(batch, options):
    return min(batch, options.batch or batch)


def run_jaxqp(data, exact, dtype=np.float64, unique=slice(None)):
    return run(jaxqp_solve(data), on_device(data, dtype), exact, unique)


def run(solve, arrays, exact, unique=slice(None)):
    """Microseconds per problem, the error, and all that the solve returned."""
    found, _ = timed(solve, arrays)
    time = best_warm_time(solve, arrays) / len(exact) * 1e6
    return time, _error_where(unique, found[0], exact), found


def beside_daqp(data, exact, unique=slice(None)):
    time, error, _ = run_jaxqp(data, exact, unique=unique)
    x, seconds = run_daqp(data)
    of_daqp = seconds / len(exact) * 1e6
    return [time, error, of_daqp, _error_where(unique, x, exact), time / of_daqp]


def _error_where(unique, x, exact):
    return largest_error(np.asarray(x)[unique], exact[unique]) if exact[unique].size else None


def _is_batch(stored):
    return {"Q", "c", "x", "unique"} <= set(stored) and stored["c"].ndim == 2


def _large_batch(batch, seed):
    data = safety_filter(np.random.default_rng(seed), batch)
    solve, arrays = jaxqp_solve(data), on_device(data)
    del data
    compiled = solve.lower(arrays).compile()
    solved = np.mean(compiled(arrays)[-2])
    seconds, sizes = best_warm_time(compiled, arrays), compiled.memory_analysis()
    yield {
        "seconds": seconds,
        "per problem": seconds / batch * 1e6,
        "solved": f"{solved:.2%}",
        "inputs": sizes.argument_size_in_bytes / 1e6,
        "outputs": sizes.output_size_in_bytes / 1e6,
        "scratch": sizes.temp_size_in_bytes / 1e6,
    }
    # Not `ru_maxrss`, which a process inherits from its parent. Only Linux has this file.
    status = Path("/proc/self/status")
    if status.exists() and (peak := status.read_text().partition("VmHWM:")[2]):
        yield {"process peak": int(peak.split()[0]) * 1024 / 1e6}


def main(arguments=None):
    parser = parser_for("python -m benchmarks.scaling", __doc__)
    parser.add_argument("--sections", nargs="+", choices=SECTIONS, default=list(SECTIONS))
    parser.add_argument(
        "--workloads",
        nargs="+",
        choices=WORKLOADS,
        default=["dense-5", "dense-20", "mpc-20"],
        help="for precision and lock-step",
    )
    sizes = [2, 5, 10, 20, 50, 100, 200, 500]
    parser.add_argument("--sizes", nargs="+", type=at_least(1), default=sizes, help="for growth")
    parser.add_argument(
        "--data",
        type=Path,
        help="for real: a folder of .npz files that hold the arrays of `jaxqp.solve`, a minimiser"
        " `x` and whether it is `unique`, each with a leading batch axis",
    )
    options = parser.parse_args(arguments)
    require(parser, "daqp", "checking the answers", "peers")
    print(f"{set_up_machine(options.all_cores)}; microseconds per problem\n")
    jax.config.update("jax_enable_x64", True)
    for name in options.sections:
        progress(f"{name} ...")
        lines = SECTIONS[name](options)
        header, rows = next(lines), []
        for row in lines:
            progress(f"  {header[0]} {row[0]}: done")
            rows.append(row)
        if rows:
            print(f"{SECTIONS[name].__doc__}\n")
            print_table(header, rows)
        jax.clear_caches()


if __name__ == "__main__":
    main()
