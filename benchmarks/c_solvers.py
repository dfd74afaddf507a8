"""DAQP and PIQP on a batch, timed by their own clocks, so that Python's overhead is left out."""

import numpy as np

from .timing import least
from .workloads import batch_axes, members

DAQP_EQUALITY = 5
DAQP_INFINITY = 1e30


def stacked(problem):
    """The rows, and the limits of the bounds (if any), the equalities and the inequalities."""
    n, none = len(problem["c"]), np.zeros(0)
    A, G = (problem.get(key, np.zeros((0, n))) for key in "AG")
    b, h = problem.get("b", none), problem.get("h", none)
    h_lower = problem.get("h_lower", np.full(len(h), -np.inf))
    lower = np.concatenate([problem.get("lb", none), b, h_lower])
    return np.concatenate([A, G]), lower, np.concatenate([problem.get("ub", none), b, h])


def daqp_answers(data):
    """Per problem: x, the objective, the exit flag, and a dict of multipliers and times."""
    import daqp

    def arguments(problem):
        rows, lower, upper = stacked(problem)
        sense = np.where(lower == upper, DAQP_EQUALITY, 0).astype(np.intc)
        limits = (np.clip(limit, -DAQP_INFINITY, DAQP_INFINITY) for limit in (upper, lower))
        Q = problem["Q"].copy() if problem["Q"].any() else None
        return Q, problem["c"].copy(), rows, *limits, sense

    # All are made first: NumPy's work between the calls would cool the caches, and slow DAQP.
    problems = [arguments(problem) for problem in members(data)]
    return [daqp.solve(*problem, primal_tol=1e-9) for problem in problems]


def run_daqp(data):
    """The minimisers, NaN where it failed, and the best seconds for the batch.

    Its set-up counts only where the matrices differ, since a user would otherwise do it once.
    """
    pays_setup = any(batch_axes(data).get(key) == 0 for key in "QAG")

    def seconds():
        return sum(i["solve_time"] + pays_setup * i["setup_time"] for *_, i in daqp_answers(data))

    minimisers = [np.where(flag == 1, x, np.nan) for x, _, flag, _ in daqp_answers(data)]
    return np.array(minimisers), least(seconds)


def run_piqp(data):
    """The same for PIQP's dense solver, set-up included, on problems with only G and h."""
    import piqp

    def solve(problem):
        solver = piqp.DenseSolver()
        solver.settings.compute_timings = True
        Q, G = (np.asfortranarray(problem[key]) for key in "QG")
        solver.setup(Q, problem["c"], G=G, h_u=problem["h"])
        solved = solver.solve() == piqp.PIQP_SOLVED
        return np.where(solved, solver.result.x, np.nan), solver.result.info.run_time

    minimisers, seconds = zip(*map(solve, members(data)), strict=True)
    return np.array(minimisers), sum(seconds)
