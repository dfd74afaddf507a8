"""Checks of answers to problems with soft rows, by reducing them to problems without."""

import jax
import numpy as np

from jaxqp import Status

from . import oracle

INF = np.inf


def penalties(rng, *shape):
    """A third of the problems are hard. The others mix prices, some whole or zero, with `inf`."""
    prices = rng.choice([0, 0.3, 1, 2, 30, INF], shape, p=[0.04, 0.2, 0.2, 0.2, 0.1, 0.26])
    prices[::3] = INF
    return prices


def member(problem, i):
    return {name: np.asarray(array[i], float) for name, array in problem.items()}


def hard_part(problem):
    soft = problem["penalty"] < INF
    h, h_lower = np.where(soft, INF, problem["h"]), np.where(soft, -INF, problem["h_lower"])
    return problem | dict(h=h, h_lower=h_lower)


def kkt_error(problem, x, y, z, z_box, near):
    """A soft row's multiplier must be a subgradient of its price. Then it is a term of the cost."""
    soft = problem["penalty"] < INF
    price, values = np.where(soft, problem["penalty"], 0), problem["G"] @ x
    above, below, near = (
        values - problem["h"],
        problem["h_lower"] - values,
        near * (1 + max(abs(x))),
    )
    least = price * (1.0 * (above > near) - (below > -near))
    most = price * (1.0 * (above > -near) - (below > near))
    outside = (np.maximum(least - z, z - most) / (1 + price))[soft].max(initial=0)
    hard = hard_part(problem) | dict(c=problem["c"] + (z * soft) @ problem["G"])
    return max(outside, oracle.kkt_error(hard, x, y, z * ~soft, z_box))


def proves_infeasible(problem, y, z, z_box, tol=1e-7):
    hard = hard_part(problem)
    crossed = (hard["lb"] > hard["ub"]).any() or (hard["h_lower"] > hard["h"]).any()
    return crossed or oracle.proves_infeasible(hard, y, z, z_box, tol)


def proves_unbounded(problem, ray, tol=1e-7):
    rates, price = problem["G"] @ ray, np.where(problem["penalty"] < INF, problem["penalty"], 0)
    paid = np.isfinite(np.where(rates > 0, problem["h"], problem["h_lower"])) * np.sign(rates)
    c = problem["c"] + (price * paid) @ problem["G"]
    return oracle.proves_unbounded(hard_part(problem) | dict(c=c), ray, tol)


def assert_right(problem, solution, tol=1e-9):
    """Every status in a batch is borne out by the KKT conditions or by its certificate."""
    solution = jax.tree.map(lambda leaf: np.asarray(leaf, float), solution)
    proof, loose = solution.certificate, max(tol, 1e-7)
    for i, status in enumerate(solution.status):
        one = member(problem, i)
        if status == Status.SOLVED:
            assert kkt_error(one, *(getattr(solution, f)[i] for f in oracle.FIELDS), tol) < tol, i
        elif status == Status.UNBOUNDED:
            assert proves_unbounded(one, proof.x[i], loose), i
        else:
            assert status == Status.INFEASIBLE, i
            assert proves_infeasible(one, proof.y[i], proof.z[i], proof.z_box[i], loose), i
