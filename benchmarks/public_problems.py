"""Public problems with reference answers: reading a folder of them, and judging an answer."""

import json

import numpy as np

from jaxqp import Status

SETS = ("mpc", "ik", "maros_meszaros", "free_for_all", "reports")
FIELDS = ("Q", "c", "A", "b", "G", "h_lower", "h", "lb", "ub")


def batches(root, name):
    """(batch, reference) for each file of a set, with a leading axis on every array."""
    if name == "reports":
        for case in json.loads((root / "reports.json").read_text()):
            answer = {key: [case.get(key)] for key in ("objective", "x")}
            reference = answer | dict(status=case["status"], unique=["x" in case])
            yield {key: value[None] for key, value in _whole(case["problem"]).items()}, reference
    for path in sorted((root / name).glob("*.npz")):
        data = dict(np.load(path))
        if data["c"].ndim == 1:
            data = {key: value[None] for key, value in data.items()}
        yield {key: data[key] for key in FIELDS}, data | dict(status="SOLVED")


def verdicts(batch, reference, answer, tol, compare_x):
    """Per problem: "right", "refused", or "lied" for a false claim."""
    parts = [np.asarray(getattr(answer, field), float) for field in ("x", "y", "z", "z_box")]
    for i, code in enumerate(np.asarray(answer.status)):
        right = Status(code).name == reference["status"]
        if right and code == Status.SOLVED:
            x = np.array(reference["x"][i]) if reference["unique"][i] and compare_x else None
            problem = {key: value[i] for key, value in batch.items()}
            right = (
                _error(problem, [part[i] for part in parts], reference["objective"][i], x) <= tol
            )
        yield "right" if right else "lied" if code <= Status.UNBOUNDED else "refused"


def _error(problem, answer, objective, minimiser):
    Q, c, A, b, G, h_lower, h, lb, ub = (problem[key] for key in FIELDS)
    x, y, z, z_box = answer
    violations = np.concatenate([abs(A @ x - b), G @ x - h, h_lower - G @ x, x - ub, lb - x])
    forces = [(Q + Q.T) @ x / 2, c, y @ A, z @ G, z_box]
    errors = [
        violations.max() / _size(1, b, h, h_lower, lb, ub),
        abs(x @ Q @ x / 2 + c @ x - objective) / _size(1, objective),
        abs(sum(forces)).max() / _size(1e-4, *forces, abs(Q) @ abs(x)),
        0 if minimiser is None else 0.1 * abs(x - minimiser).max() / _size(1e-4, minimiser),
    ]
    return np.max(errors)


def _size(floor, *arrays):
    values = np.concatenate([np.ravel(array) for array in arrays])
    return floor + np.abs(values[np.isfinite(values)]).max(initial=0)


def _whole(given):
    """The problem with every block present, as the C solvers' adapters take it."""
    n, m = len(given["c"]), len(given.get("G", ()))
    absent = dict(A=np.zeros((0, n)), b=[], G=np.zeros((0, n)), h=[np.inf] * m)
    absent |= dict(h_lower=[-np.inf] * m, lb=[-np.inf] * n, ub=[np.inf] * n)
    return {key: np.array(value, float) for key, value in (absent | given).items()}
