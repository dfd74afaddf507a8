"""The batches that the benchmarks solve.

Each workload is a dict of NumPy float64 arrays named as `jaxqp.solve` names them:

    minimise 1/2 x'Qx + c'x   subject to   Ax = b,  Gx <= h,  lb <= x <= ub

An array with a leading batch axis differs per problem; one without is shared by the batch.
WORKLOADS have hard rows and a definite Q. APPLIED are shaped after problems in the field that have
not: their rows are soft, with a `penalty`, or their Q is singular.
"""

from functools import partial

import numpy as np

CORE_RANK = dict(Q=2, c=1, A=2, b=1, G=2, h=1, h_lower=1, lb=1, ub=1, penalty=1)


def dense(rng, batch, n, m, p=0):
    """Unrelated random problems; about 0.7 n constraints bind at the optimum."""
    root = rng.standard_normal((batch, n, n)) / np.sqrt(n)
    inside = rng.standard_normal((batch, n, 1))
    G = rng.standard_normal((batch, m, n))
    data = {
        "Q": root @ root.transpose(0, 2, 1) + 0.1 * np.eye(n),
        "c": rng.standard_normal((batch, n)),
        "G": G,
        "h": (G @ inside)[..., 0] + rng.uniform(0.1, 1.1, (batch, m)),
    }
    if p:
        A = rng.standard_normal((batch, p, n))
        data |= {"A": A, "b": (A @ inside)[..., 0]}
    return data


def safety_filter(rng, batch, n=4, m=8):
    """The nearest control to a wanted one within state-dependent half-spaces and a box."""
    return {
        "Q": np.eye(n),
        "c": -rng.standard_normal((batch, n)),
        "G": rng.standard_normal((batch, m, n)),
        "h": rng.uniform(0.05, 2.0, (batch, m)),
        "lb": -np.ones(n),
        "ub": np.ones(n),
    }


def layer(rng, batch, n=16, m=32):
    """A learned layer: one Q, G and h, and a cost that the network gives per sample."""
    root = rng.standard_normal((n, n)) / np.sqrt(n)
    return {
        "Q": root @ root.T + 0.1 * np.eye(n),
        "c": rng.standard_normal((batch, n)),
        "G": rng.standard_normal((m, n)),
        "h": rng.uniform(0.5, 1.5, m),
    }


def mpc(rng, batch, horizon=20, dt=0.2):
    """Condensed control of a double integrator with input and speed limits, many start states."""
    step, push = np.array([[1, dt], [0, 1]]), np.array([dt * dt / 2, dt])
    powers = [np.linalg.matrix_power(step, k) for k in range(horizon + 1)]
    free = np.concatenate(powers[1:])
    forced = np.zeros((2 * horizon, horizon))
    for k in range(horizon):
        for j in range(k + 1):
            forced[2 * k : 2 * k + 2, j] = powers[k - j] @ push
    weight = np.tile([1.0, 0.1], horizon)[:, None]
    drift = rng.uniform([-3, -0.9], [3, 0.9], (batch, 2)) @ free.T
    speed = drift[:, 1::2]
    return {
        "Q": forced.T @ (weight * forced) + 0.1 * np.eye(horizon),
        "c": drift @ (weight * forced),
        "G": np.concatenate([forced[1::2], -forced[1::2]]),
        "h": np.concatenate([1 - speed, 1 + speed], axis=1),
        "lb": -np.ones(horizon),
        "ub": np.ones(horizon),
    }


def portfolio(rng, batch, n=30):
    """Long-only, fully invested, capped; a factor covariance and expected returns per sample."""
    loadings = 0.3 * rng.standard_normal((batch, n, 5))
    return {
        "Q": loadings @ loadings.transpose(0, 2, 1) + 0.2 * np.eye(n),
        "c": -0.03 * rng.standard_normal((batch, n)),
        "A": np.ones((1, n)),
        "b": np.ones(1),
        "lb": np.zeros(n),
        "ub": np.full(n, 0.2),
    }


def barrier_filter(rng, batch, n=7, m=182):
    """An arm's torques under many soft rows. Few bind; in a third of the batch some conflict."""
    root = rng.standard_normal((batch, n, n)) / np.sqrt(n)
    h = rng.uniform(2.0, 12.0, (batch, m))
    h[:, :12] -= 6 * (rng.random((batch, 1)) < 1 / 3)
    Q = root @ root.transpose(0, 2, 1) + 0.1 * np.eye(n)
    wanted = 0.7 * rng.standard_normal((batch, n, 1))
    G = rng.standard_normal((batch, m, n))
    return {"Q": Q, "c": -(Q @ wanted)[..., 0], "G": G, "h": h, "penalty": np.full(m, 1e3)}


def soft_mpc(rng, batch):
    """`mpc` with a soft speed limit that is often out of reach at first. Bounds stay hard."""
    data = mpc(rng, batch)
    return data | {"h": data["h"] - 0.5, "penalty": np.full(len(data["G"]), 50.0)}


def svm(rng, batch, n=25, features=8):
    """The dual of a linear SVM per sample: Q has the rank of the features."""
    labels = np.resize([1.0, -1.0], n)
    points = rng.standard_normal((batch, n, features)) + 0.3 * labels[:, None]
    signed = points * labels[:, None]
    Q = signed @ signed.transpose(0, 2, 1)
    return {
        "Q": Q,
        "c": -np.ones((batch, n)),
        "A": labels[None],
        "b": np.zeros(1),
        "lb": np.zeros(n),
        "ub": np.ones(n),
    }


def redundant_arm(rng, batch, n=18, tasks=12):
    """Inverse kinematics with fewer tasks than joints, a token damping and speed limits."""
    J = rng.standard_normal((batch, tasks, n))
    error = 0.1 * rng.standard_normal((batch, 1, tasks))
    return {
        "Q": J.transpose(0, 2, 1) @ J + 1e-12 * np.eye(n),
        "c": -(error @ J)[:, 0],
        "lb": np.full(n, -0.03),
        "ub": np.full(n, 0.03),
    }


def linear(rng, batch, n=10, m=20):
    """A linear program over one polytope, with a cost that the network gives per sample."""
    return {
        "Q": np.zeros((n, n)),
        "c": rng.standard_normal((batch, n)),
        "G": rng.standard_normal((m, n)),
        "h": rng.uniform(0.5, 1.5, m),
        "lb": -np.ones(n),
        "ub": np.ones(n),
    }


# Each with its usual batch size.
WORKLOADS = {
    "filter-4": (safety_filter, 8192),
    "dense-5": (partial(dense, n=5, m=10), 8192),
    "dense-10": (partial(dense, n=10, m=20), 4096),
    "dense-20": (partial(dense, n=20, m=40, p=5), 2048),
    "dense-50": (partial(dense, n=50, m=100, p=10), 256),
    "layer-16": (layer, 4096),
    "mpc-20": (mpc, 2048),
    "portfolio-30": (portfolio, 1024),
}
APPLIED = {
    "barrier-7": (barrier_filter, 512),
    "soft-mpc-20": (soft_mpc, 512),
    "svm-25": (svm, 512),
    "ik-18": (redundant_arm, 1024),
    "lp-10": (linear, 2048),
}


def make(name, seed=0, max_batch=None):
    build, batch = (WORKLOADS | APPLIED)[name]
    return build(np.random.default_rng(seed), min(batch, max_batch or batch))


def batch_axes(data):
    """The `in_axes` for `jax.vmap`: 0 for an array that differs per problem, else None."""
    return {key: 0 if value.ndim > CORE_RANK[key] else None for key, value in data.items()}


def members(data):
    """The problems of a batch, one by one."""
    axes = batch_axes(data)
    for i in range(len(data["c"])):
        yield {key: value[i] if axes[key] == 0 else value for key, value in data.items()}
