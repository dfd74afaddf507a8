"""Exact answers to check every solver against, DAQP included.

DAQP only proposes each working set. NumPy solves its KKT system, and confirms that the result is
feasible and that its multipliers have the right signs.
"""

from typing import NamedTuple

import numpy as np

from .c_solvers import daqp_answers, stacked
from .workloads import members


class Reference(NamedTuple):
    x: np.ndarray
    gradient: np.ndarray  # of sum(x**2) with respect to c


def exact_answers(data):
    pairs = zip(members(data), daqp_answers(data), strict=True)
    answers = [_on_working_set(problem, np.sign(info["lam"])) for problem, (*_, info) in pairs]
    return Reference(*map(np.array, zip(*answers, strict=True)))


def exact_minimiser(problem):
    """Of one problem, or None where it is not convex or no working set could be confirmed."""
    eigenvalues = np.linalg.eigvalsh(problem["Q"])
    if eigenvalues[0] < -1e-14 * eigenvalues[-1]:
        return None
    try:
        return exact_answers(problem | {"c": problem["c"][None]}).x[0]
    except (RuntimeError, np.linalg.LinAlgError):
        return None


def largest_error(found, exact):
    """Relative to the largest exact entry or 1; infinite if anything is NaN."""
    error = np.abs(np.asarray(found) - exact).max() / max(np.abs(exact).max(), 1)
    return float(error) if np.isfinite(error) else np.inf


def _on_working_set(problem, side):
    rows, lower, upper = stacked(problem)
    n = rows.shape[1]
    normals = np.concatenate([np.eye(n)[: len(lower) - len(rows)], rows])
    held = (side != 0) | (lower == upper)
    N, k = normals[held], held.sum()
    kkt = np.block([[problem["Q"], N.T], [N, np.zeros((k, k))]])
    limits = np.where(side > 0, upper, lower)[held]
    x, multipliers = np.split(np.linalg.solve(kkt, np.concatenate([-problem["c"], limits])), [n])

    violation = np.maximum(normals @ x - upper, lower - normals @ x).max()
    wrong_sign = (-multipliers * (side * (lower < upper))[held]).max(initial=0)
    if not max(violation, wrong_sign) < 1e-7:
        raise RuntimeError("DAQP's working set is not optimal, so there is no reference answer.")
    return x, np.linalg.solve(kkt, np.concatenate([-2 * x, np.zeros(k)]))[:n]
