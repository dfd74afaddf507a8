"""What to tell the user about a failure: its cause, as far as the data shows it, and the cure."""

import functools
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from .._model.stacked import NO_LIMIT
from .._model.status import MEMBERS_LISTED, Status, list_members

# The array of this name for one member of the batch, or None if it cannot be seen.
Fetch = Callable[[str, tuple[int, ...]], np.ndarray | None]
Conflict = Callable[[Callable[[str], np.ndarray | None]], str | None]  # of one member's arrays

ADVICE = {
    Status.INFEASIBLE: (
        "no point meets all the constraints. The nonzero entries of `certificate` are the ones in"
        " conflict (if it is all zero, a lower limit exceeds its upper one); relax them, or make"
        " rows of G soft with `penalty`"
    ),
    Status.UNBOUNDED: (
        "the objective falls without end along `certificate.x`. Add a bound or some curvature in"
        " that direction"
    ),
    Status.NONCONVEX: (
        "Q has a negative eigenvalue, and negative curvature where the equalities hold. Check its"
        " sign, pass the whole symmetric matrix, or build it as L @ L.T"
    ),
    Status.INVALID_INPUT: (
        "the data holds a NaN, an infinity in a matrix, an infinite cost that no bound stops, a"
        " limit that is infinite on the wrong side, or a negative penalty, weight or damping. Check"
        " what computed it"
    ),
    Status.MAX_STEPS: "the steps ran out. Raise the solver's `max_steps`, or give a `warm_start`",
    Status.INACCURATE: (
        "no answer passed the residual check. Rescale the problem, or raise the solver's `tol`"
    ),
}
INACCURATE_IN_FLOAT32 = (
    "no answer passed the residual check. Use float64, rescale the problem, or raise the"
    " solver's `tol`"
)
WITHOUT_FALLBACK = (
    "the likely cause is `fallback=False`, which leaves out the rounds that singular and badly"
    " scaled problems need. Drop it, to get their answer or their true status"
)
TO_MAXIMISE = "jaxqp minimises; to maximise, negate Q and c"
TO_MASK = (
    "An infinite cost fixes its variable at a bound, so `inf` needs a finite `lb`, and `-inf` a"
    " finite `ub`"
)
CUT_TO_FLOAT32 = (
    "The data was float64 but was cut to float32, because JAX's x64 mode is off. That may be the"
    ' cause: call jax.config.update("jax_enable_x64", True) at start-up.'
)
_UPPER_LIMITS, _LOWER_LIMITS = (
    ("b", "h", "ub", "x_ub", "u_ub"),
    ("b", "h_lower", "lb", "x_lb", "u_lb"),
)
_BOUNDS_OF = {"c": ("lb", "ub"), "r": ("u_lb", "u_ub")}


class Context(NamedTuple):
    """What is known of a solve without looking at its numbers."""

    advice: Mapping[Status, str]  # the front door's own, which replaces the usual
    names: tuple[str, ...]  # of the problem's arrays
    in_float32: bool
    was_cut: bool
    fallback: bool
    usual_budget: bool
    conflict: Conflict | None


def describe(status: Int[np.ndarray, "*batch"], context: Context, fetch: Fetch) -> str:
    """Which problems failed and why. Only the members that are listed are looked at."""
    lines, blames_precision = [], False
    if status.ndim:
        lines.append(f"{np.count_nonzero(status)} of {status.size} problems were not solved.")
    for code in ADVICE:
        if not (status == code).any():
            continue
        members = list(map(tuple, np.argwhere(status == code)[:MEMBERS_LISTED].tolist()))
        text, is_precision = _diagnosis(code, context, fetch, members)
        blames_precision |= is_precision
        if status.ndim:
            lines.append(f"{code.name} at index {list_members(status == code)}: {text}.")
        else:
            lines.append(f"The problem was not solved. {code.name}: {text}.")
    return "\n".join(lines + [CUT_TO_FLOAT32] * (context.was_cut and blames_precision))


def describe_each(context: Context) -> list[str]:
    """A message for each status after SOLVED, for a program whose data cannot be seen."""
    messages = []
    for code in ADVICE:
        text, is_precision = _general(code, context)
        if code == Status.NONCONVEX and code not in context.advice:
            text += f". {TO_MAXIMISE}"
        note = f" {CUT_TO_FLOAT32}" * (context.was_cut and is_precision)
        messages.append(f"A problem was not solved. {code.name}: {text}.{note}")
    return messages


def _general(code: Status, context: Context) -> tuple[str, bool]:
    """The advice for a status, and whether precision could be its cause."""
    if code == Status.INACCURATE and not context.fallback:
        return WITHOUT_FALLBACK, False
    usual = ADVICE[code]
    if code == Status.INACCURATE and context.in_float32:
        usual = INACCURATE_IN_FLOAT32
    # Rounding can make a method cycle, but a budget that the user chose is the likelier cause.
    is_precision = code == Status.INACCURATE or (code == Status.MAX_STEPS and context.usual_budget)
    return context.advice.get(code, usual), is_precision


def _diagnosis(
    code: Status, context: Context, fetch: Fetch, members: list[tuple[int, ...]]
) -> tuple[str, bool]:
    text, is_precision = _general(code, context)
    if code == Status.INVALID_INPUT:
        found = [(name, _suspect(fetch, name, at)) for name in context.names for at in members]
        seen = [(name, array) for name, array in found if array is not None]
        faults = {f"{name} {fault}": fault for name, a in seen for fault in _faults(name, a)}
        if faults:
            # A finite number may have overflowed when it was cut.
            overflowed = "holds an infinity" in faults.values()
            masks = f". {TO_MASK}" * ("c holds an infinity" in faults)
            return f"{'; '.join(faults)}. Check what computed it{masks}", overflowed
    if code == Status.INFEASIBLE and context.conflict is not None:
        conflicts = [
            (at, context.conflict(functools.partial(_of_member, fetch, at))) for at in members
        ]
        named = [f"in {list(at)}, " * bool(at) + said for at, said in conflicts if said]
        text += f". Here {'; '.join(named)}" * bool(named)
    if code == Status.NONCONVEX and context.conflict is None:
        name = "Q" if "Q" in context.names else "M"
        matrices = [fetch(name, at) for at in members]
        diagonals = [fetch(part, at) for part in ("Q.d", "Q.diagonal") for at in members]
        if lowest := min((d.min() for d in diagonals if d is not None), default=0):
            text += f". The least entry of its diagonal is {lowest:.2g}. {TO_MAXIMISE}"
        spectra = [_spectrum(M) for M in matrices if M is not None and np.isfinite(M).all()]
        negative = [lowest < 0 and highest <= rounding for lowest, highest, rounding in spectra]
        if name == "Q" and spectra and not all(negative):
            text += _size_and_remedy(*min(spectra)[:2])
        if name == "Q" and any(negative):
            definite = all(highest < -rounding for _, highest, rounding in spectra)
            cause = f"Q is negative {'definite' if definite else 'semidefinite'}"
            text = f"{cause}. {TO_MAXIMISE}" if all(negative) else f"{text}. {TO_MAXIMISE}"
        is_precision = any(-lowest <= rounding for lowest, _, rounding in spectra)
    return text, is_precision


def _size_and_remedy(lowest: float, highest: float) -> str:
    shift = 1.1 * -lowest  # so that it is still enough when printed to two digits
    return (
        f". Its eigenvalues run from {lowest:.2g} to {highest:.2g}. If the negative ones are noise,"
        f" add {shift:.2g} to Q's diagonal, or raise the solver's `tol`"
    )


def _of_member(fetch: Fetch, at: tuple[int, ...], name: str) -> np.ndarray | None:
    return fetch(name, at)


def _suspect(fetch: Fetch, name: str, at: tuple[int, ...]) -> np.ndarray | None:
    """A member's array, without the infinite costs that fix a variable at a bound."""
    array = fetch(name, at)
    for bound, cost in zip(_BOUNDS_OF.get(name, ()), (np.inf, -np.inf), strict=False):
        if array is not None and (limits := fetch(bound, at)) is not None:
            array = np.where((array == cost) & (np.abs(limits) < NO_LIMIT), 0, array)
    return array


def _faults(name: str, array: np.ndarray) -> list[str]:
    faults = ["holds a NaN"] if np.isnan(array).any() else []
    is_price = name.endswith("penalty") or name == "l1"
    if (is_price or name == "damping") and (array < 0).any():
        faults.append("is negative")
    if is_price:
        return faults
    if name not in _UPPER_LIMITS + _LOWER_LIMITS:
        return faults + ["holds an infinity"] * bool(np.isinf(array).any())
    for names, sign, written in ((_UPPER_LIMITS, -1, "-inf"), (_LOWER_LIMITS, 1, "+inf")):
        if name in names and (sign * array >= NO_LIMIT).any():
            faults.append(f"holds {written} (or {sign * NO_LIMIT:g} and beyond), which no x meets")
    return faults


def _spectrum(matrix: Float[np.ndarray, "n n"]) -> tuple[float, float, float]:
    """The extreme eigenvalues of the symmetric part, and how far rounding may have moved them."""
    half = matrix.astype(float) / 2
    values = np.linalg.eigvalsh(half + half.T)
    rounding = len(matrix) * float(np.finfo(matrix.dtype).eps) * np.abs(values).max()
    return values[0], values[-1], rounding
