"""jaxqp's, DAQP's and PIQP's answers to a batch in one form, for judging them alike."""

import warnings
from types import SimpleNamespace

import numpy as np

import jaxqp
from jaxqp import Status

from .c_solvers import daqp_answers


def by_jaxqp(batch, solver=None):
    with warnings.catch_warnings(action="ignore"):
        return jaxqp.solve(**batch, solver=solver)


def by_daqp(batch):
    statuses = {1: Status.SOLVED, -1: Status.INFEASIBLE, -3: Status.UNBOUNDED}
    n, p = batch["c"].shape[1], batch["b"].shape[1]
    answers = []
    for x, _, flag, info in daqp_answers(batch):
        z_box, y, z = np.split(info["lam"], [n, n + p])
        answers.append((statuses.get(flag, Status.INACCURATE), x, y, z, z_box))
    return _gathered(answers)


def by_piqp(batch):
    import piqp

    statuses = {
        piqp.PIQP_SOLVED: Status.SOLVED,
        piqp.PIQP_PRIMAL_INFEASIBLE: Status.INFEASIBLE,
        piqp.PIQP_DUAL_INFEASIBLE: Status.UNBOUNDED,
    }

    def solve(Q, c, A, b, G, h_lower, h, lb, ub):
        solver = piqp.DenseSolver()
        solver.settings.eps_abs = solver.settings.eps_duality_gap_abs = 1e-9
        limited = np.isfinite(h_lower) | np.isfinite(h)  # PIQP prints a line for any other row
        Q, A, G = map(np.asfortranarray, (Q, A, G[limited]))
        solver.setup(Q, c, A, b, G, h_lower[limited], h[limited], lb, ub)
        status, r, z = (
            statuses.get(solver.solve(), Status.INACCURATE),
            solver.result,
            np.zeros(len(h)),
        )
        z[limited] = r.z_u - r.z_l
        return status, r.x.copy(), r.y.copy(), z, r.z_bu - r.z_bl

    members = zip(*batch.values(), strict=True)
    return _gathered([solve(**dict(zip(batch, member, strict=True))) for member in members])


def _gathered(answers):
    status, x, y, z, z_box = map(np.array, zip(*answers, strict=True))
    return SimpleNamespace(status=status, x=x, y=y, z=z, z_box=z_box, certificate=None)


SOLVERS = {"jaxqp": by_jaxqp, "daqp": by_daqp, "piqp": by_piqp}
