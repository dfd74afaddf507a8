"""Time jaxqp beside DAQP, qpax and Moreau, in float64, and check every answer.

A JAX solver's time is that of a jitted call on the whole batch, with its default settings; the
gradient is that of sum(x**2) with respect to every array. DAQP's time is what its C code reports,
and leaves out its set-up where the batch shares its matrices. Errors are the largest over the
batch, of x and of the gradient for c; qpax smooths its gradient on purpose. Each solver runs in
its own process, on the default JAX device.
"""

from importlib.util import find_spec
from pathlib import Path

from .isolation import isolated, set_up_machine
from .measure import SOLVERS, measure
from .options import add_time_limit, parser_for, require
from .outcome import exit_if_wrong, print_failures
from .reference import exact_answers
from .timing import cell, geometric_mean, print_table, progress, with_error
from .workloads import WORKLOADS, make

TITLES = {
    "solve": "Solve: microseconds per problem (error)",
    "gradient": "Value and gradient: microseconds per problem (error)",
    "first call": "First call, with compilation: seconds",
}


def main(arguments=None):
    options = read_options(arguments)
    machine = set_up_machine(options.all_cores)
    results = run_all(options)
    print(f"{machine}; float64; seed {options.seed}\n")
    for figure in TITLES:
        print_figure(results, figure)
    print_ratios(results)
    print_failures(results)
    if options.chart:
        from .chart import save_chart

        save_chart(results, machine, options.chart)
    exit_if_wrong(results, ["jaxqp"])


def read_options(arguments):
    parser = parser_for("python -m benchmarks", __doc__)
    packages = [solver.lower() for solver in SOLVERS]
    parser.add_argument("--workloads", nargs="+", choices=WORKLOADS, default=list(WORKLOADS))
    parser.add_argument("--solvers", nargs="+", type=str.lower, choices=packages, default=packages)
    parser.add_argument("--no-gradient", action="store_true", help="time only the solve")
    add_time_limit(parser)
    parser.add_argument("--chart", type=Path, help="save a chart to this .svg, .png or .pdf file")
    options = parser.parse_args(arguments)
    require(parser, "daqp", "checking the answers", "peers")
    if options.chart:
        require(parser, "matplotlib", "--chart", "plot")
        if options.chart.suffix not in (".svg", ".png", ".pdf"):
            parser.error(f"--chart must end in .svg, .png or .pdf, not {options.chart}")
        if not options.chart.parent.is_dir():
            parser.error(f"--chart: there is no folder {options.chart.parent}")
    for package in options.solvers:
        if find_spec(package) is None:
            progress(f"Skipping {package}, which is not installed.")
    options.solvers = [s for s in SOLVERS if s.lower() in options.solvers and find_spec(s.lower())]
    return options


def run_all(options):
    """The figures, by workload and then by solver."""
    results = {workload: {} for workload in options.workloads}
    for number, workload in enumerate(results, 1):
        data = make(workload, options.seed, options.batch)
        exact = exact_answers(data)
        for solver in options.solvers:
            task = solver, data, exact, not options.no_gradient
            figures = isolated(measure, *task, time_limit=options.time_limit)
            outcome = figures.get("failure") or f"{cell(figures['solve'])} us per problem"
            progress(f"[{number}/{len(results)}] {workload}, {solver}: {outcome}")
            results[workload][solver] = figures
    return results


def print_figure(results, figure):
    def entry(figures):
        return with_error(figures.get(figure), figures.get(f"{figure} error"))

    solvers = [s for s in SOLVERS if any(figure in row.get(s, {}) for row in results.values())]
    if solvers:
        print(f"{TITLES[figure]}\n")
        rows = [[name, *(entry(row[s]) for s in solvers)] for name, row in results.items()]
        print_table(["workload", *solvers], rows)


def print_ratios(results):
    ours = "jaxqp", "solve"
    pairs = [(ours, ("DAQP", "solve")), (("jaxqp", "gradient"), ours)]
    pairs += [((peer, f), ("jaxqp", f)) for peer in SOLVERS[2:] for f in ("solve", "gradient")]
    rows = []
    for pair in pairs:
        times = [[row.get(s, {}).get(figure) for s, figure in pair] for row in results.values()]
        if ratios := [above / below for above, below in times if above and below]:
            name = " / ".join(" ".join(part) for part in pair)
            rows.append([name, geometric_mean(ratios), min(ratios), max(ratios), len(ratios)])
    if rows:
        print_table(["ratio of times", "geometric mean", "least", "most", "workloads"], rows)


if __name__ == "__main__":
    main()
