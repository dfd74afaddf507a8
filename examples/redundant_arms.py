"""A batch of redundant arms whose tips follow paths, within limits on joint angles and speeds.

Each planar arm has seven joints for a task of two coordinates. At every tick of a `lax.scan`, one
warm-started `solve_least_squares` moves the joints of all arms. The baseline takes the step of the
damped pseudo-inverse and clips it to the same limits.
"""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
from _common import run, two_panels

import jaxqp

JOINTS, TICKS = 7, 200
LINK = 1 / JOINTS  # metres
ANGLE_LIMIT, MOVE_LIMIT = 0.6, 0.015  # radians, and radians a tick
DAMPINGS = (1e-4, 0.1)  # the powers of ten at which each of the two has its least mean error


def joint_positions(angles):
    headings = jnp.cumsum(angles, axis=-1)
    return LINK * jnp.cumsum(jnp.stack([jnp.cos(headings), jnp.sin(headings)], axis=-1), axis=-2)


def tip(angles):
    return joint_positions(angles)[..., -1, :]


def draw_paths(rng, arms):
    """The first angles and the tips' paths. A motion within the limits traces each path."""
    rates = rng.uniform(0.5, 1, (arms, JOINTS)) * MOVE_LIMIT / ANGLE_LIMIT
    phases = rng.uniform(0, 2 * np.pi, (arms, JOINTS))
    angles = ANGLE_LIMIT * np.sin(phases + rates * np.arange(TICKS + 1)[:, None, None])
    return jnp.asarray(angles[0], jnp.float32), tip(jnp.asarray(angles[1:], jnp.float32))


def least_squares(J, miss, lb, ub, damping, active):
    start = jaxqp.WarmStart(active_box=active)
    move = jaxqp.solve_least_squares(J, miss, damping=damping, lb=lb, ub=ub, warm_start=start)
    return move.x, move.active_box, {"solved": move.success, "solver steps a tick": move.steps}


def clipped_pseudo_inverse(J, miss, lb, ub, damping, active):
    move = J.mT @ jnp.linalg.solve(J @ J.mT + damping * jnp.eye(2), miss[..., None])
    return jnp.clip(move[..., 0], lb, ub), active, {}


@jax.jit(static_argnums=0)
def follow(controller, damping, start, paths):
    """At each tick: the angles, the tips' distances from their targets, and the solver's record."""

    def tick(carry, target):
        angles, active = carry
        J = jax.vmap(jax.jacfwd(tip))(angles)
        lb = jnp.maximum(-ANGLE_LIMIT - angles, -MOVE_LIMIT)
        ub = jnp.minimum(ANGLE_LIMIT - angles, MOVE_LIMIT)
        move, active, record = controller(J, target - tip(angles), lb, ub, damping, active)
        angles += move
        return (angles, active), (angles, jnp.linalg.norm(target - tip(angles), axis=-1), record)

    return jax.lax.scan(tick, (start, jnp.zeros(start.shape, jnp.int32)), paths)[1]


def main(quick: bool = False, plot: str | None = None):
    start, paths = draw_paths(np.random.default_rng(0), 32 if quick else 1000)
    runs, results = {}, {}
    controllers = {"least squares": least_squares, "pseudo-inverse": clipped_pseudo_inverse}
    for (kind, controller), damping in itertools.product(controllers.items(), DAMPINGS):
        name = f"{kind}, damping {damping}"
        runs[name] = jax.device_get(follow(controller, damping, start, paths))
        angles, errors, record = runs[name]
        results[name] = {
            "mean error in mm": 1e3 * errors.mean(),
            "largest error in mm": 1e3 * errors.max(),
            "ticks within 1 mm": np.mean(errors < 1e-3),
            "largest angle": np.abs(angles).max(),
            "largest move": np.abs(np.diff(angles, axis=0, prepend=start[None])).max(),
        } | {key: values.mean() for key, values in record.items()}
    if plot:
        draw(paths, runs, plot)
    return results


def draw(paths, runs, path):
    figure, (left, right) = two_panels()
    angles, _, _ = runs[f"least squares, damping {DAMPINGS[0]}"]
    poses = joint_positions(angles[:: TICKS // 8, 0])
    for pose in np.pad(poses, ((0, 0), (1, 0), (0, 0))):
        left.plot(*pose.T, "o-", color="C0", alpha=0.4, ms=3)
    left.plot(*paths[:, 0].T, "k")
    left.set(title="One arm and its path", aspect="equal")
    for name, (_, errors, _) in runs.items():
        right.semilogy(1e3 * errors.mean(axis=1), label=name)
    right.set(title="Mean distance from the path", xlabel="tick", ylabel="mm")
    right.legend()
    figure.savefig(path)


if __name__ == "__main__":
    run(main, __doc__, "redundant_arms.png")
