"""A control policy trained through a barrier-function safety filter.

A robot steers to a goal between round obstacles. At each step a QP finds the velocity nearest to
the policy's wish that closes in on no obstacle too fast. The baseline is the same network, trained
with no filter and fined for each intrusion. Both run from held-out starts, filtered and not.
"""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from _common import run, train, two_panels

import jaxqp

CENTRES = np.array([[-1.0, 0.0], [-1.9, 0.9], [-2.0, -0.8]], np.float32)  # the goal is at 0
RADIUS, TOP_SPEED, STEP, HORIZON = 0.5, 1.0, 0.15, 40
CAUTION = 0.7  # the share of its clearance that the robot may use up in one step
FINE, MARGIN = 30.0, 0.05  # the baseline pays for coming this near


def clearance(position):
    return jnp.linalg.norm(position[..., None, :] - CENTRES, axis=-1) - RADIUS


def safe(position, wish):
    """The clearance is convex, so a step that keeps its tangent positive keeps it positive."""
    towards = -jax.jacobian(clearance)(position)
    allowed = CAUTION * clearance(position) / STEP
    return jaxqp.solve(jnp.eye(2), -wish, G=towards, h=allowed, lb=-TOP_SPEED, ub=TOP_SPEED).x


@eqx.filter_jit
def drive(policy, starts, filtered):
    """The path from each start. The network adds a correction to a pull towards the goal."""

    def step(position, _):
        wish = TOP_SPEED * jnp.tanh(policy(position) - position)
        position = position + STEP * (safe(position, wish) if filtered else wish)
        return position, position

    return jax.vmap(lambda start: jax.lax.scan(step, start, length=HORIZON)[1])(starts)


def distance(paths):
    return jnp.sqrt(jnp.sum(paths**2, axis=-1) + 1e-6).mean()


def loss(policy, starts, filtered):
    paths = drive(policy, starts, filtered)
    if filtered:
        return distance(paths)
    return distance(paths) + FINE * jax.nn.relu(MARGIN - clearance(paths)).sum(-1).mean()


def draw_starts(rng, count):
    return rng.uniform([-3.5, -1.5], [-2.7, 1.5], (count, 2)).astype(np.float32)


def main(quick: bool = False, plot: str | None = None):
    rng = np.random.default_rng(0)
    test = draw_starts(rng, 500)
    policies = {"untrained": eqx.nn.MLP(2, 2, 32, 2, jnp.tanh, key=jax.random.key(0))}
    for name, filtered in (("trained through the filter", True), ("trained with a fine", False)):
        policies[name], _ = train(
            name,
            policies["untrained"],
            functools.partial(loss, filtered=filtered),
            lambda: draw_starts(rng, 32),
            steps=60 if quick else 1000,
            rate=0.01,
        )

    runs = {
        f"{name}, filter {'on' if filtered else 'off'}": drive(policy, test, filtered)
        for name, policy in policies.items()
        for filtered in (True, False)
    }
    if plot:
        draw(runs, plot)
    return {
        name: {
            "mean distance": float(distance(paths)),
            "arrivals": int(np.sum(np.linalg.norm(paths[:, -1], axis=-1) < 0.1)),
            "runs with a violation": int(np.sum(clearance(paths).min((1, 2)) < -1e-5)),
        }
        for name, paths in runs.items()
    }


def draw(runs, path):
    figure, panels = two_panels()
    names = "trained through the filter, filter on", "trained with a fine, filter off"
    for panel, name in zip(panels, names, strict=True):
        for centre in CENTRES:
            panel.add_patch(plt.Circle(centre, RADIUS, color="lightgrey"))
        for points in np.asarray(runs[name][:60]):
            panel.plot(*points.T, color="C3" if clearance(points).min() < -1e-5 else "C0", lw=0.7)
        panel.plot(0, 0, "k*")
        panel.set(title=name.capitalize(), aspect="equal")
    figure.suptitle("Held-out starts; paths that enter an obstacle are red")
    figure.savefig(path)


if __name__ == "__main__":
    run(main, __doc__, "safety_filter.png")
