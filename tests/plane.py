"""Problems in two variables, padded to one shape so that they share a compiled program."""

import numpy as np

import jaxqp

ROWS = 3


def problem(Q, c, G=(), h_lower=-np.inf, h=np.inf, lb=-np.inf, ub=np.inf):
    G = np.reshape(G, (-1, 2))

    def padded(limit, absent):
        return np.append(np.broadcast_to(limit, len(G)), np.full(ROWS - len(G), absent))

    return dict(
        Q=np.array(Q, float),
        c=np.array(c, float),
        G=np.vstack([G, np.zeros((ROWS - len(G), 2))]),
        h_lower=padded(h_lower, -np.inf),
        h=padded(h, np.inf),
        lb=np.full(2, lb, float),
        ub=np.full(2, ub, float),
    )


def guess(x, active=(0, 0, 0), active_box=(0, 0)):
    return jaxqp.WarmStart(np.array(x, float), np.array(active), np.array(active_box))


def working_sets(trace):
    """Per iterate, the constraints held: the rows from 1 to 3, then the bounds as 4 and 5."""
    held = np.hstack([trace.active, trace.active_box])[: trace.length]
    return [set(np.flatnonzero(row) + 1) for row in held]


EXAMPLE_16_4 = problem(2 * np.eye(2), [-2, -5], [[1, -2], [-1, -2], [-1, 2]], [-2, -6, -2], lb=0)
