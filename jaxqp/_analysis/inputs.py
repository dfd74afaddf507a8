"""The check of a problem that edits, paths and sensitivity share."""

from typing import Any

from .._solve import QP


def check_problem(caller: str, qp: Any) -> None:
    if not isinstance(qp, QP):
        raise ValueError(f"{caller} takes a jaxqp.QP, not {type(qp).__name__}.")
    if qp.penalty is not None:
        raise ValueError(
            f"{caller} does not take a QP with a penalty. Give each soft row a slack variable"
            " s >= 0 of your own, with the row's weight as its cost and G x - s <= h."
        )
