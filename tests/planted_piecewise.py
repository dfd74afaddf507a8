"""Piecewise quadratic functions built around a known answer, and a judge, in NumPy."""

from typing import NamedTuple

import numpy as np

import jaxqp


class Case(NamedTuple):
    problem: dict  # the arguments of `jaxqp.solve_piecewise`
    status: str
    x: np.ndarray  # a minimiser of `plain`, if there is one
    plain: dict  # the problem before its variables and its value were rescaled
    units: np.ndarray  # what multiplies an x of `problem` to give one of `plain`


def hard(rng, n, p, m, status="SOLVED", orders=8):
    """Any rank of A, repeated and absent rows, kinks and weak bounds, bad scaling."""
    whole = rng.random() < 0.4  # small integers make exact ties

    def draw(*shape):
        return rng.integers(-2, 3, shape) * 1.0 if whole else rng.standard_normal(shape)

    rank, x = rng.integers(min(n, p) + 1), draw(n)
    A, G = draw(p, rank) @ draw(rank, n), draw(m, n) * (rng.random((m, n)) < 0.8)
    G = G[rng.integers(m, size=m)] if m and rng.random() < 0.3 else G
    ray = np.zeros(n)
    if status == "UNBOUNDED":
        ray = draw(n)
        ray[0] = 1
        A[:, 0] -= A @ ray
        A[np.abs(A) < 1e-13] = 0
        G[G @ ray > 0] *= -1

    misfit = draw(p) * rng.integers(2)
    excess = rng.choice([-np.inf, -1, 0, 1], m) * rng.integers(1, 20, m) / 8
    side = rng.choice([-1, 1], n) * (rng.random(n) < rng.choice([0, 0.4, 0.9]))
    room = np.where(rng.random((2, n)) < 0.5, np.inf, rng.integers(0, 20, (2, n)) / 8)
    lb = np.where(ray < 0, -np.inf, np.where(side < 0, x, x - room[0]))
    ub = np.where(ray > 0, np.inf, np.where(side > 0, x, x + room[1]))
    c = -(misfit @ A + np.maximum(excess, 0) @ G + side * rng.integers(0, 4, n) / 2)
    if status == "UNBOUNDED":
        c[0] -= c @ ray + rng.uniform(0.5, 2)
    c[np.abs(c) < 1e-13] = 0
    plain = dict(c=c, A=A, b=A @ x - misfit, G=G, h=G @ x - excess, lb=lb, ub=ub)

    spread = orders * (rng.random() < 0.5)
    units, root = (10.0 ** (spread * rng.uniform(-0.5, 0.5, size)) for size in (n, ()))
    factors = dict(c=root**2 * units, A=root * units, G=root * units, b=root, h=root)
    problem = {key: value * factors.get(key, 1 / units) for key, value in plain.items()}
    return Case(problem, status, x, plain, units)


def mixed(seed, count, n=6, p=5, m=8, orders=8):
    rng = np.random.default_rng(seed)
    kinds = rng.choice(["SOLVED", "UNBOUNDED"], count, p=[0.85, 0.15])
    return [hard(rng, n, p, m, kind, orders) for kind in kinds]


def value_and_gradient(problem, x):
    misfit = problem["A"] @ x - problem["b"]
    excess = np.maximum(problem["G"] @ x - problem["h"], 0)
    value = problem["c"] @ x + (misfit @ misfit + excess @ excess) / 2
    return value, problem["c"] + misfit @ problem["A"] + excess @ problem["G"]


def is_minimiser(case, x, tol):
    (value, gradient), plain = value_and_gradient(case.plain, x), case.plain
    best, _ = value_and_gradient(plain, case.x)
    stays = np.abs(np.clip(x - gradient, plain["lb"], plain["ub"]) - x).max()
    size = 1 + np.abs(plain["c"]).max() + np.abs(plain["A"]).max(initial=0) ** 2
    return stays <= tol * size and abs(value - best) <= tol * (size + abs(best))


def is_ray(plain, ray, tol):
    ray = ray / np.abs(ray).max()
    limited = (plain["G"] @ ray)[np.isfinite(plain["h"])]
    bounded = ray[np.isfinite(plain["ub"])], -ray[np.isfinite(plain["lb"])]
    escapes = np.concatenate([np.abs(plain["A"] @ ray), limited, *bounded])
    return plain["c"] @ ray < -tol and escapes.max(initial=0) <= tol


def verdicts(cases, solution, tol):
    """Per case: "right", "refused", or "lied" for a false claim or a false proof."""
    found = []
    parts = map(np.asarray, (solution.status, solution.x, solution.certificate.x))
    for case, code, x, ray in zip(cases, *parts, strict=True):
        status = jaxqp.Status(code).name
        if status in ("INACCURATE", "MAX_STEPS"):
            found.append("refused")
        elif status != case.status:
            found.append("lied")
        elif status == "SOLVED":
            found.append("right" if is_minimiser(case, x * case.units, tol) else "lied")
        else:
            found.append("right" if is_ray(case.plain, ray * case.units, tol) else "lied")
    return found
