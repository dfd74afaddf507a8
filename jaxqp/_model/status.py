"""How a solve ended, as a code and as a name."""

import enum
from typing import Any

import numpy as np
from jaxtyping import Bool, Int, Shaped

MEMBERS_LISTED = 8


class _TakesArrays(enum.EnumType):
    """Arrays cannot be hashed, so an enum would not find their values by itself."""

    def __call__(cls, value: Any, *args: Any, **kwargs: Any) -> Any:  # type: ignore[override]
        if getattr(value, "size", 1) != 1:
            raise ValueError(
                f"Status takes the status of one problem, but this has shape {value.shape}."
                " Use solution[i].status, or solution.status_name for the whole batch."
            )
        if hasattr(value, "shape"):
            value = value.item()
        return super().__call__(value, *args, **kwargs)


class Status(enum.IntEnum, metaclass=_TakesArrays):
    """How a solve ended. The first three are said only after a check on the problem as given.

    A result's `status` is an integer array with an entry per problem. Compare it with a member,
    also under `jit`, or pass one problem's to `Status`.

    Attributes:
        SOLVED: the residuals passed their check.
        INFEASIBLE: no point meets all the constraints, and `certificate` proves it.
        UNBOUNDED: the objective falls for ever along `certificate.x`.
        NONCONVEX: Q has negative curvature where `A x = b` holds.
        INVALID_INPUT: a NaN, an infinity that is no absent limit, or a negative penalty.
        MAX_STEPS: the solver's `max_steps` ran out.
        INACCURATE: no answer and no certificate passed its check.

    >>> import jaxqp
    >>> solution = jaxqp.solve([[2, 0], [0, 2]], [-2, -5], G=[1, 2], h=3, lb=0)
    >>> Status(solution.status), bool(solution.status == Status.SOLVED)
    (<Status.SOLVED: 0>, True)
    """

    SOLVED = 0
    INFEASIBLE = 1
    UNBOUNDED = 2
    NONCONVEX = 3
    INVALID_INPUT = 4
    MAX_STEPS = 5
    INACCURATE = 6


def are_statuses(codes: np.ndarray) -> bool:
    """False for what `jax.tree.map` or `jax.grad` may have put in their place."""
    return codes.dtype.kind in "iu" and bool(np.isin(codes, list(Status)).all())


def names_of(codes: Int[np.ndarray, "*batch"]) -> str | Shaped[np.ndarray, "*batch"]:
    names = np.array([status.name for status in Status])[codes]
    return names if codes.ndim else str(names)


def list_members(chosen: Bool[np.ndarray, "*batch"]) -> str:
    """The first indices of a batch, as in "1, 3 and 5 more"."""
    members = np.argwhere(chosen)
    shown = [tuple(at) if len(at) > 1 else at[0] for at in members[:MEMBERS_LISTED].tolist()]
    more = f" and {len(members) - len(shown)} more" if len(members) > len(shown) else ""
    return ", ".join(map(str, shown)) + more
