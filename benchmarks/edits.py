"""Edits, paths and warm starts beside cold solves, in float64 on one core.

python -m benchmarks.edits [--quick] [--sections edits path loop drift]
"""

import argparse
import functools

import jax
import jax.numpy as jnp
import numpy as np

import jaxqp

from .timing import best_time, best_times_in_turn, pin_to_one_core, print_table, processor, progress
from .workloads import make

N, EQUALITIES, ROWS = 50, 5, 50
NUDGE = 0.02  # the size of a small edit, relative to the entries that it changes
HORIZON, MASSES, TICKS = 25, 4, 200
LEGS, TICKS_A_LEG = 10, 100  # of the drift, from one random start state to the next
SECTIONS = ("edits", "path", "loop", "drift")


def random_problems(rng, count):
    root = rng.standard_normal((count, N, N))
    return jaxqp.QP(
        root @ root.mT / N + 0.1 * np.eye(N),
        2 * rng.standard_normal((count, N)),
        A=rng.standard_normal((count, EQUALITIES, N)),
        b=np.zeros((count, EQUALITIES)),
        G=rng.standard_normal((count, ROWS, N)),
        h=rng.uniform(1, 3, (count, ROWS)),
        lb=-np.ones((count, N)),
        ub=np.ones((count, N)),
    )


def small_edits(rng, solved):
    """By name, a method of `SolvedQP` and its arguments."""
    qp, x = jax.tree.map(np.asarray, (solved.qp, solved.solution.x))

    def nudged(array):
        return array + NUDGE * array.std() * rng.standard_normal(array.shape)

    row = rng.standard_normal(x.shape)
    cut = dict(row=row, h=(row * x).sum(axis=1) - NUDGE * N**0.5)  # x violates it
    column = dict(c=nudged(qp.c)[:, 0], A=nudged(qp.A[..., 0]), G=nudged(qp.G[..., 0]))
    stiffer = qp.Q[..., 0] * (1 + NUDGE * (np.arange(N) == 0))
    twin = np.concatenate([qp.Q[..., 0], qp.Q[:, :1, 0] + 1], axis=1)
    return {
        "new c": ("update", dict(c=nudged(qp.c))),
        "new h": ("update", dict(h=nudged(qp.h))),
        "add a violated row": ("add_constraint", cut),
        "change a row": ("set_constraint", dict(i=0, row=nudged(qp.G[:, 0]))),
        "remove a row": ("remove_constraint", dict(i=0)),
        "add an equality": ("add_equality", dict(row=row, b=cut["h"])),
        "add a variable": ("add_variable", dict(Q=twin, lb=-1.0, ub=1.0, **column)),
        "change a variable": ("set_variable", dict(j=0, Q=stiffer, **column)),
        "remove a variable": ("remove_variable", dict(j=0)),
    }


def microseconds(count, function, *args):
    return 1e6 * best_time(function, *args) / count


def compare_edits(rng, qp, cold_time, quick):
    solved, count, rows = jaxqp.SolvedQP(qp), len(qp.c), []
    edits = list(small_edits(rng, solved).items())
    cold_steps = float(solved.solution.steps.mean())
    for name, (method, arguments) in edits[:1] if quick else edits:
        progress(name)
        edit = jax.jit(lambda solved, given, method=method: getattr(solved, method)(**given))
        arguments = jax.tree.map(jnp.asarray, arguments)
        edited = edit(solved, arguments)
        assert edited.solution.success.all() and not edited.refactored.any()
        steps, time = (
            float(edited.solution.steps.mean()),
            microseconds(count, edit, solved, arguments),
        )
        error = float(jnp.maximum(*jax.tree.leaves(edited.solution.residuals)[:2]).max())
        rows.append((name, steps, steps / cold_steps, time, time / cold_time, error))
    header = ("edit", "steps", "of cold", "microseconds", "of cold", "largest residual")
    print_table(header, [("cold solve", cold_steps, 1.0, cold_time, 1.0, None), *rows])


def compare_path(rng, qp, cold_time):
    progress("path")
    count, dc = len(qp.c), jnp.asarray(2 * rng.standard_normal(qp.c.shape))
    trace = jax.jit(lambda qp, dc: jaxqp.solve_path(qp, (0.0, 3.0), dc=dc))
    path = trace(qp, dc)
    assert path.success.all()
    pieces = float(path.pieces.mean())
    per_piece = (microseconds(count, trace, qp, dc) - cold_time) / pieces
    row = ("c moves", pieces, float(path.steps.mean()) / pieces, per_piece, per_piece / cold_time)
    print_table(("path", "pieces", "steps a piece", "microseconds a piece", "of cold"), [row])


def controller():
    """A chain of masses and springs, pushed at both ends by bounded forces, under MPC."""
    springs = np.eye(MASSES, k=1) + np.eye(MASSES, k=-1) - 2 * np.eye(MASSES)
    one, tick = np.eye(MASSES), 0.1
    A = np.block([[one + tick**2 * springs, tick * one], [tick * springs, one]])
    B = tick * np.vstack([tick * one, one])[:, [0, -1]]
    powers = [np.linalg.matrix_power(A, k) for k in range(HORIZON + 1)]
    steps = range(HORIZON)
    forced = np.block([[powers[max(k - j, 0)] @ B * (j <= k) for j in steps] for k in steps])
    return A, B, forced.T @ forced + 0.01 * np.eye(N), forced.T @ np.vstack(powers[1:])


def compare_control_loops():
    rng = np.random.default_rng(0)
    A, B, Q, gain = map(jnp.asarray, controller())
    state, gusts = 2 * rng.standard_normal(len(A)), 0.02 * rng.standard_normal((TICKS, len(A)))
    first = jaxqp.SolvedQP(jaxqp.QP(Q, gain @ state, lb=-0.5, ub=0.5))

    def cold(_, c):
        return None, jaxqp.solve(Q, c, lb=-0.5, ub=0.5)

    def warm(last, c):
        solution = jaxqp.solve(Q, c, lb=-0.5, ub=0.5, warm_start=last)
        return solution, solution

    def edited(solved, c):
        solved = solved.update(c=c)
        return solved, solved.solution

    def run(plan, kept):
        def tick(carry, gust):
            state, kept = carry
            kept, solution = plan(kept, gain @ state)
            state = A @ state + B @ solution.x[:2] + gust
            return (state, kept), (state, solution.steps, solution.success)

        return jax.lax.scan(tick, (state, kept), gusts)[1]

    loops = {"cold": (cold, None), "warm_start": (warm, first.solution), "update": (edited, first)}
    compare_ticks("control loop", run, loops)


def compare_drift():
    """`mpc-20`, whose c and h are affine in the start state, while that state moves slowly."""
    data = make("mpc-20", max_batch=LEGS + 1)
    times = np.arange(LEGS * TICKS_A_LEG) / TICKS_A_LEG
    shares = np.maximum(1 - np.abs(times[:, None] - np.arange(LEGS + 1)), 0)
    moving = {key: shares @ data.pop(key) for key in "ch"}
    first = jaxqp.solve(**data, c=moving["c"][0], h=moving["h"][0])

    def run(is_warm, kept):
        def tick(last, now):
            solution = jaxqp.solve(**data, **now, warm_start=last)
            return solution if is_warm else None, (solution.x, solution.steps, solution.success)

        return jax.lax.scan(tick, kept, moving)[1]

    compare_ticks("mpc-20 drifting", run, {"cold": (False, None), "warm_start": (True, first)})


def compare_ticks(title, run, loops):
    """`run(*loop)` gives each tick's result, steps and success. The cold loop comes first."""
    calls = [functools.partial(jax.jit(run, static_argnums=0), *loop) for loop in loops.values()]
    progress(title)
    found, seconds, rows = [jax.device_get(call()) for call in calls], best_times_in_turn(calls), []
    for name, (results, steps, success), time in zip(loops, found, seconds, strict=True):
        assert success.all()
        difference = np.abs(results - found[0][0]).max()
        rows.append((name, steps.mean(), 1e6 * time / len(steps), time / seconds[0], difference))
    print_table((title, "steps a tick", "microseconds a tick", "of cold", "differs by"), rows)


def main(quick=False, sections=SECTIONS):
    rng = np.random.default_rng(0)
    print(f"{processor()}, JAX {jax.__version__}\n")
    if {"edits", "path"} & set(sections):
        qp = random_problems(rng, 10 if quick else 100)
        sizes = f"{N} bounded variables, {EQUALITIES} equalities and {ROWS} rows"
        print(f"Means over {len(qp.c)} problems with {sizes}\n")
        cold_time = microseconds(len(qp.c), jax.jit(jaxqp.QP.solve), qp)
    if "edits" in sections:
        compare_edits(rng, qp, cold_time, quick)
    if "path" in sections:
        compare_path(rng, qp, cold_time)
    if "loop" in sections:
        compare_control_loops()
    if "drift" in sections:
        compare_drift()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="one kind of edit, on fewer problems")
    parser.add_argument("--sections", nargs="+", choices=SECTIONS, default=SECTIONS)
    pin_to_one_core()
    jax.config.update("jax_enable_x64", True)
    main(**vars(parser.parse_args()))
