"""The batches that the benchmarks solve.

Each workload is a dict of NumPy float64 arrays named as `jaxqp.solve` names them:

    minimise 1/2 x'Qx + c'x   subject to   Ax = b,  Gx <= h,  lb <= x <= ub

An array with a leading batch axis differs per problem; one without is shared by the batch.
Every problem has a unique minimiser.
"""

from functools import partial

import numpy as np

CORE_RANK = {"Q": 2, "c": 1, "A": 2, "b": 1, "G": 2, "h": 1, "h_lower": 1, "lb": 1, "ub": 1}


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


def singular(rng, batch, n, m, rank):
    """Like `dense`, in a box, with a Q of any rank: zero gives a linear program."""
    root = rng.standard_normal((batch, n, rank)) / np.sqrt(n)
    box = {"lb": np.full(n, -5.0), "ub": np.full(n, 5.0)}
    return dense(rng, batch, n, m) | box | {"Q": root @ root.transpose(0, 2, 1)}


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


def make(name, seed=0, max_batch=None):
    build, batch = WORKLOADS[name]
    return build(np.random.default_rng(seed), min(batch, max_batch or batch))


def batch_axes(data):
    """The `in_axes` for `jax.vmap`: 0 for an array that differs per problem, else None."""
    return {key: 0 if value.ndim > CORE_RANK[key] else None for key, value in data.items()}


def members(data):
    """The problems of a batch, one by one."""
    axes = batch_axes(data)
    for i in range(len(data["c"])):
        yield {key: value[i] if axes[key] == 0 else value for key, value in data.items()}
