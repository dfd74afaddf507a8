"""What a run says last. Results are figures by workload and then by solver."""

LARGEST_ERROR = 1e-6  # of jaxqp in float64, beyond which the run fails


def print_failures(results):
    for workload, by_solver in results.items():
        for solver, figures in by_solver.items():
            if "failure" in figures:
                print(f"{solver} on {workload}: {figures['failure']}")


def exit_if_wrong(results, ours):
    """End with an error if a solver named in `ours` did not finish or gave a wrong answer."""
    wrong = [
        workload
        for workload, by_solver in results.items()
        if any(_is_wrong(by_solver.get(solver, {})) for solver in ours)
    ]
    if wrong:
        raise SystemExit(f"jaxqp failed or was inaccurate on {', '.join(wrong)}.")


def _is_wrong(figures):
    errors = [value for key, value in figures.items() if key.endswith("error")]
    return "failure" in figures or max(errors, default=0) > LARGEST_ERROR
