"""Telling the user which problems failed, why, and what to try next."""

import inspect
import warnings
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from .._model.concrete import concrete as concrete
from .._model.solution import Status


class SolveWarning(UserWarning):
    """Some problem was not solved, or its input looks mistaken. Given only outside `jit`."""


class SolveError(RuntimeError):
    """Some problem was not solved, and `throw=True`."""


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
        "Q has a negative eigenvalue. Check its sign, pass the whole symmetric matrix, or build it"
        " as L @ L.T"
    ),
    Status.INVALID_INPUT: (
        "the data holds a NaN, an infinity outside the limits, a limit that is infinite on the"
        " wrong side, or a negative penalty. Check what computed it"
    ),
    Status.MAX_STEPS: "the steps ran out. Raise the solver's `max_steps`, or give a `warm_start`",
    Status.INACCURATE: (
        "no answer passed the residual check. Use float64, rescale the problem, or raise the"
        " solver's `tol`"
    ),
}
CUT_TO_FLOAT32 = (
    "The data was float64 but was cut to float32, because JAX's x64 mode is off. That may be the"
    ' cause: call jax.config.update("jax_enable_x64", True) at start-up.'
)
MEMBERS_LISTED = 8


def report(
    answer: Any,
    status: Int[Array, "*batch"],
    *,
    throw: bool,
    was_cut: bool = False,
    advice: dict[Status, str] | None = None,
    problem: Any = None,
    solver: Any = None,
) -> Any:
    """Warn or raise about failures, and return the answer. Under `jit` only `throw` acts."""
    was_cut = was_cut or (hasattr(problem, "Q") and problem._cut_to_float32.holds)
    known, advice = concrete(status), ADVICE | (advice or {})
    if known is None:
        return _throw_at_run_time(answer, status, was_cut, advice) if throw else answer
    if (known != Status.SOLVED).any():
        message = "\n".join([_describe(known, advice), *[CUT_TO_FLOAT32] * was_cut])
        if throw:
            raise SolveError(message)
        warn(message)
    return answer


def warn_if_triangular(Q: Array) -> None:
    known = concrete(Q)
    if known is None or Q.shape[-1] < 2:
        return
    # A full Q almost always shows both triangles next to the diagonal, which is cheap to see.
    if (np.diagonal(known, 1, -2, -1).any(-1) & np.diagonal(known, -1, -2, -1).any(-1)).all():
        return
    if (np.triu(known, 1).any((-2, -1)) != np.tril(known, -1).any((-2, -1))).any():
        warn(
            "Q is triangular, and its symmetric part (Q + Q.T) / 2 is used, which halves the"
            " entries off the diagonal. If it is one triangle of a symmetric matrix, as OSQP takes"
            " it, pass Q + Q.T - diag(diag(Q))."
        )


def warn(message: str) -> None:
    """Warn, pointing at the first caller outside this package and Equinox."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in ("jaxqp", "equinox"):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, SolveWarning, stacklevel=level)


def _describe(status: np.ndarray, advice: dict[Status, str]) -> str:
    if not status.ndim:
        code = Status(int(status))
        return f"The problem was not solved. {code.name}: {advice[code]}."
    lines = [f"{np.count_nonzero(status)} of {status.size} problems were not solved."]
    for code, text in advice.items():
        members = np.argwhere(status == code)
        if len(members):
            shown = [
                tuple(at) if len(at) > 1 else at[0] for at in members[:MEMBERS_LISTED].tolist()
            ]
            more = f" and {len(members) - len(shown)} more" if len(members) > len(shown) else ""
            lines.append(f"{code.name} at index {', '.join(map(str, shown))}{more}: {text}.")
    return "\n".join(lines)


def _throw_at_run_time(
    answer: Any, status: Int[Array, "*batch"], was_cut: bool, advice: dict[Status, str]
) -> Any:
    note = f" {CUT_TO_FLOAT32}" * was_cut
    messages = [f"A problem was not solved. {s.name}: {text}.{note}" for s, text in advice.items()]
    worst = jnp.max(status, initial=0)
    return eqx.branched_error_if(answer, worst > 0, jnp.maximum(worst - 1, 0), messages)
