"""Public problems with reference answers: reading a folder of them, and judging an answer.

A set is a subfolder of .npz files. Each holds one problem, or a batch with a leading axis on every
array: dense float64 Q, c, A, b, G, h_lower, h, lb and ub (an absent block has no rows, an absent
limit is infinite), the optimal `objective`, a minimiser `x`, and whether it is `unique`. The set
`reports` is the file reports.json, a list of objects with a `name`, a `problem` (those arrays as
lists, absent ones left out), the right `status` by name and, if that is SOLVED, the `objective` and
any unique `x`.

An answer is wrong if it is a false claim of infeasibility or unboundedness, or if it is called
solved and one of these is above 1e-6, or 1e-3 in float32:

- the largest violation, over 1 + the largest finite limit;
- the largest entry of Qx + c + A'y + G'z + z_box, over 1e-4 + the largest of its terms;
- the error of the objective, over 1 + its size;
- where the minimiser is unique, the largest error of x, over 1e-4 + its largest entry.

In float32 the problem is the rounded one, which is all that the solver sees. Its minimiser and
objective are found in float64 without jaxqp: DAQP proposes a working set, and NumPy solves its KKT
system and confirms feasibility and the signs of the multipliers. Where that fails, as with
dependent equalities or a Q that rounding has made indefinite, the stored answers stand in.
"""

import json

import numpy as np

from jaxqp import Status

from .reference import exact_minimiser
from .workloads import members

SETS = ("mpc", "ik", "maros_meszaros", "free_for_all", "reports")
FIELDS = ("Q", "c", "A", "b", "G", "h_lower", "h", "lb", "ub")
TOLERANCES = {"float64": 1e-6, "float32": 1e-3}


def path_of(root, name):
    return root / ("reports.json" if name == "reports" else name)


def batches(root, name):
    """(label, batch, reference) for each file of a set, with a leading axis on every array."""
    if name == "reports":
        for case in json.loads(path_of(root, name).read_text()):
            batch = {key: value[None] for key, value in _whole(case["problem"]).items()}
            answer = {key: [case.get(key)] for key in ("objective", "x")}
            yield case["name"], batch, answer | dict(status=case["status"], unique=["x" in case])
        return
    for path in sorted(path_of(root, name).glob("*.npz")):
        data = dict(np.load(path))
        if data["c"].ndim == 1:
            data = {key: value[None] for key, value in data.items()}
        yield path.stem, {key: data[key] for key in FIELDS}, data | dict(status="SOLVED")


def verdicts(batch, reference, answer):
    """Per problem of the batch that the solver was given: "right", "refused" or "lied"."""
    dtype = batch["c"].dtype.name
    parts = [np.asarray(getattr(answer, field), float) for field in ("x", "y", "z", "z_box")]
    problems = members({key: value.astype(float) for key, value in batch.items()})
    for i, (problem, code) in enumerate(zip(problems, np.asarray(answer.status), strict=True)):
        right = Status(code).name == reference["status"]
        if right and code == Status.SOLVED:
            problem["Q"] = (problem["Q"] + problem["Q"].T) / 2
            x, objective = reference["x"][i], reference["objective"][i]
            if dtype == "float32" and (of_rounded := exact_minimiser(problem)) is not None:
                x, objective = of_rounded, _objective(problem, of_rounded)
            x = np.array(x) if reference["unique"][i] else None
            right = _error(problem, [part[i] for part in parts], objective, x) <= TOLERANCES[dtype]
        yield "right" if right else "lied" if code <= Status.UNBOUNDED else "refused"


def error_of_x(x, minimiser):
    return abs(x - minimiser).max() / _size(1e-4, minimiser)


def _objective(problem, x):
    return x @ problem["Q"] @ x / 2 + problem["c"] @ x


def _error(problem, answer, objective, minimiser):
    Q, c, A, b, G, h_lower, h, lb, ub = (problem[key] for key in FIELDS)
    x, y, z, z_box = answer
    violations = np.concatenate([abs(A @ x - b), G @ x - h, h_lower - G @ x, x - ub, lb - x])
    forces = [Q @ x, c, y @ A, z @ G, z_box]
    errors = [
        violations.max() / _size(1, b, h, h_lower, lb, ub),
        abs(_objective(problem, x) - objective) / _size(1, objective),
        abs(sum(forces)).max() / _size(1e-4, *forces, abs(Q) @ abs(x)),
        0 if minimiser is None else error_of_x(x, minimiser),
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
