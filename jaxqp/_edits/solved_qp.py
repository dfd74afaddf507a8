"""`SolvedQP`: an optimum that can be edited."""

import functools
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._methods.base import Method
from .._model.data import read_warm_start
from .._model.inputs import as_array
from .._model.layout import Layout
from .._model.readable import Readable
from .._model.solution import Solution, WarmStart
from .._reporting.report import concrete, report, warn_if_triangular
from .._routing import read_dense_method
from .._solve import QP, check_problem
from . import kinds
from .batch import Kept, Stored, apply_edit, solve_and_keep


class SolvedQP(Readable):
    """A solved problem, or a batch, that keeps its factors and re-optimises from them.

        minimise    1/2 x'Qx + c'x
        subject to  A x = b,    h_lower <= G x <= h,    lb <= x <= ub

    Each edit returns a new `SolvedQP`, at O(n^2) for each change of the working set. An edit may
    make the problem infeasible or unbounded, and a later one may mend it. The arguments of an edit
    may have leading batch axes, and are cast to the problem's dtype. An index may be negative or
    traced, but is the same for the whole batch.

    The edits are those of Tone, "Postoptimization of quadratic programming" (1976), solved by his
    parametric step. The factors are working state, and not a format to store.

    Args:
        qp: the problem, whose rows of G may be soft.
        solver: the method for the first solve. Its `tol`, `max_steps` and `batching` also govern
            the edits.
        warm_start: a guess for the first solve.

    Attributes:
        qp: the problem after all edits so far.
        solution: its differentiable solution; `steps` counts the last edit alone.
        refactored: per problem, whether the last edit had to solve it anew, because the updated
            factors failed their check or an earlier failure had left none.

    >>> solved = SolvedQP(QP(1.0, [-3, -1], G=[1, 1], h=3, lb=0))
    >>> print(solved.solution.x)
    [2.5 0.5]
    """

    qp: QP
    solution: Solution
    refactored: Bool[Array, "*batch"]
    _stored: Stored = eqx.field(repr=False)
    _inverse_factor: Float[Array, "*#batch n n"] = eqx.field(repr=False)
    _method: Method = eqx.field(repr=False)

    def __init__(
        self,
        qp: QP,
        *,
        solver: Method | None = None,
        warm_start: Solution | WarmStart | None = None,
    ):
        qp = check_problem("SolvedQP", qp)
        warn_if_triangular(qp.Q)
        self.qp, self._method = qp, read_dense_method("SolvedQP", solver)
        kept, self._inverse_factor = solve_and_keep(
            qp, self._method, read_warm_start(warm_start, qp)
        )
        self.solution, self._stored, self.refactored = _reported(kept, qp, qp, self._method)

    @property
    def status(self) -> Int[Array, "*batch"]:
        """That of `solution`."""
        return self.solution.status

    def _printed(self) -> dict[str, Any]:
        return self.solution._printed() | dict(steps=self.solution.steps)

    def update(
        self,
        *,
        c: Any = None,
        b: Any = None,
        h: Any = None,
        h_lower: Any = None,
        lb: Any = None,
        ub: Any = None,
        penalty: Any = None,
    ) -> "SolvedQP":
        """Replace whole vectors of the problem. What is not given stays as it is.

        Args:
            c: (..., n), the linear cost.
            b: (..., p), in `A x = b`.
            h, h_lower: (..., m), in `h_lower <= G x <= h`. An infinite limit is none.
            lb, ub: (..., n), in `lb <= x <= ub`.
            penalty: (..., m), the price per unit of violating each row of G; `inf` is hard.

        >>> solved = SolvedQP(QP(1.0, [-3, -1], G=[1, 1], h=3, lb=0))
        >>> print(solved.update(penalty=0.25).solution.x)
        [2.75 0.75]
        """
        limits = dict(b=b, h=h, h_lower=h_lower, lb=lb, ub=ub)
        return self._edited(kinds.Edit(), c=c, penalty=penalty, **limits)

    def add_constraint(
        self, row: Any, *, h: Any = None, h_lower: Any = None, penalty: Any = None, b: Any = None
    ) -> "SolvedQP":
        """Append `h_lower <= row @ x <= h` to G.

        Args:
            row: (..., n), the coefficients.
            h, h_lower: the limits, of which at least one is needed.
            penalty: the price per unit of violating it. Without one it is hard.
            b: in place of the three before, makes this `add_equality(row, b=b)`.

        >>> solved = SolvedQP(QP(1.0, [-3, -1], G=[1, 1], h=3, lb=0))
        >>> print(solved.add_constraint([1, 0], h=2).solution.x)
        [2. 1.]
        """
        if b is not None:
            if not (h is None and h_lower is None and penalty is None):
                raise ValueError(
                    "b makes a hard equality, so it does not go with h, h_lower or penalty."
                    " For a soft equality, give h and h_lower the same value."
                )
            return self.add_equality(row, b=b)
        if row is None or (h is None and h_lower is None):
            raise ValueError("add_constraint needs a row, and h or h_lower (or b for an equality).")
        return self._edited(kinds.AddRow("G"), row=row, h=h, h_lower=h_lower, penalty=penalty)

    def set_constraint(
        self, i: Any, row: Any = None, *, h: Any = None, h_lower: Any = None, penalty: Any = None
    ) -> "SolvedQP":
        """Make row i of G read `h_lower <= row @ x <= h`. What is not given stays as it is.

        Args:
            i: the row's index.
            row: (..., n), its coefficients.
            h, h_lower: its limits. An infinite limit is none.
            penalty: the price per unit of violating it; `inf` is hard.

        >>> solved = SolvedQP(QP(1.0, [-3, -1], G=[1, 1], h=3, lb=0))
        >>> print(solved.set_constraint(0, h=2.5).solution.x)
        [2.25 0.25]
        """
        edit = kinds.SetRow("G", self._row_index("G", i))
        return self._edited(edit, row=row, h=h, h_lower=h_lower, penalty=penalty)

    def remove_constraint(self, i: Any) -> "SolvedQP":
        """Delete `h_lower[i] <= G[i] @ x <= h[i]`. Later rows move up.

        Args:
            i: the row's index.

        >>> solved = SolvedQP(QP(1.0, [-3, -1], G=[1, 1], h=3, lb=0))
        >>> print(solved.remove_constraint(0).solution.x)
        [3. 1.]
        """
        return self._edited(kinds.RemoveRow("G", self._row_index("G", i)))

    def add_equality(self, row: Any, *, b: Any) -> "SolvedQP":
        """Append `row @ x = b` to A.

        Args:
            row: (..., n), the coefficients.
            b: the right-hand side.

        >>> solved = SolvedQP(QP(1.0, [-3, -1], G=[1, 1], h=3, lb=0))
        >>> print(solved.add_equality([1, -1], b=0).solution.x)
        [1.5 1.5]
        """
        if row is None or b is None:
            raise ValueError("add_equality needs a row and b.")
        return self._edited(kinds.AddRow("A"), row=row, b=b)

    def set_equality(self, i: Any, row: Any = None, *, b: Any = None) -> "SolvedQP":
        """Make row i of A read `row @ x = b`. What is not given stays as it is.

        Args:
            i: the row's index.
            row: (..., n), its coefficients.
            b: its right-hand side.

        >>> solved = SolvedQP(QP(1.0, [-3, -1], A=[1, 1], b=3))
        >>> print(solved.set_equality(0, [0, 1]).solution.x)
        [3. 3.]
        """
        return self._edited(kinds.SetRow("A", self._row_index("A", i)), row=row, b=b)

    def remove_equality(self, i: Any) -> "SolvedQP":
        """Delete `A[i] @ x = b[i]`. Later rows move up.

        Args:
            i: the row's index.

        >>> solved = SolvedQP(QP(1.0, [-3, -1], A=[1, 1], b=3))
        >>> print(solved.remove_equality(0).solution.x)
        [3. 1.]
        """
        return self._edited(kinds.RemoveRow("A", self._row_index("A", i)))

    def add_variable(
        self,
        *,
        Q: Any = None,
        c: Any = None,
        A: Any = None,
        G: Any = None,
        lb: Any = None,
        ub: Any = None,
    ) -> "SolvedQP":
        """Append a variable v, which adds `v (Q[:n] @ x + Q[n] v / 2 + c)` to the objective.

        What is not given is zero, or no bound.

        Args:
            Q: (..., n + 1), its column of Q, which ends with the diagonal and is also its row.
            c: its linear cost.
            A: (..., p), its column of A.
            G: (..., m), its column of G.
            lb, ub: its bounds.

        >>> solved = SolvedQP(QP(1.0, [-3, -1], G=[1, 1], h=3, lb=0))
        >>> print(solved.add_variable(Q=[0, 0, 2], G=[-1]).solution.x)
        [2.6 0.6 0.2]
        """
        edit = kinds.AddVariable(jnp.int32(Layout.of(self.qp).n))
        return self._edited(edit, Q=Q, c=c, A=A, G=G, lb=lb, ub=ub)

    def set_variable(
        self,
        j: Any,
        *,
        Q: Any = None,
        c: Any = None,
        A: Any = None,
        G: Any = None,
        lb: Any = None,
        ub: Any = None,
    ) -> "SolvedQP":
        """Change the terms in which x[j] appears. What is not given stays as it is.

        Args:
            j: the variable's index.
            Q: (..., n), both `Q[:, j]` and `Q[j, :]`.
            c: its linear cost `c[j]`.
            A: (..., p), the column `A[:, j]`.
            G: (..., m), the column `G[:, j]`.
            lb, ub: its bounds.

        >>> solved = SolvedQP(QP(1.0, [-3, -1], G=[1, 1], h=3, lb=0))
        >>> print(solved.set_variable(1, c=-2).solution.x)
        [2. 1.]
        """
        index = _read_index("j", j, Layout.of(self.qp).n, "variables")
        return self._edited(kinds.SetVariable(index), Q=Q, c=c, A=A, G=G, lb=lb, ub=ub)

    def remove_variable(self, j: Any) -> "SolvedQP":
        """Delete a variable, as if `x[j] = 0`. Later variables move up.

        Args:
            j: the variable's index.

        >>> solved = SolvedQP(QP(1.0, [-3, -1], G=[1, 1], h=3, lb=0))
        >>> print(solved.remove_variable(0).solution.x)
        [1.]
        """
        n = Layout.of(self.qp).n
        if n == 1:
            raise ValueError("The only variable of a problem cannot be removed.")
        return self._edited(kinds.RemoveVariable(_read_index("j", j, n, "variables")))

    def _row_index(self, matrix: str, i: Any) -> Any:
        layout = Layout.of(self.qp)
        return _read_index("i", i, layout.p if matrix == "A" else layout.m, f"rows in {matrix}")

    def _edited(self, edit: kinds.Edit, **given: Any) -> "SolvedQP":
        given = {name: as_array(name, value) for name, value in given.items() if value is not None}
        inverse_factor = self._inverse_factor if edit.may_lose_convexity else None
        attempt = functools.partial(
            apply_edit, self.qp, self._stored, inverse_factor, edit, given, self._method
        )
        # Outside `jit`, the long compilation of the fallback waits until some edit needs it.
        traced = any(concrete(leaf) is None for leaf in [self.refactored, *given.values()])
        qp, kept, inverse_factor = attempt(fall_back=traced)
        if not traced and ((failed := concrete(kept.refactored)) is None or failed.any()):
            qp, kept, inverse_factor = attempt(fall_back=True)
        inverse_factor = self._inverse_factor if inverse_factor is None else inverse_factor
        kept = _reported(kept, qp, self.qp, self._method)
        return _assembled(qp, kept, inverse_factor, self._method)


def _assembled(qp: QP, kept: Kept, inverse_factor: Array, method: Method) -> SolvedQP:
    """A `SolvedQP` from its parts, as JAX would unflatten it: its constructor would solve."""
    solved = object.__new__(SolvedQP)
    parts = dict(qp=qp, solution=kept.solution, refactored=kept.refactored, _stored=kept.stored)
    for name, part in (parts | dict(_inverse_factor=inverse_factor, _method=method)).items():
        object.__setattr__(solved, name, part)
    return solved


def _reported(kept: Kept, qp: QP, before: QP, method: Method) -> Kept:
    status, was_cut = kept.solution.status, before._cut_to_float32.holds
    return report(kept, status, throw=False, was_cut=was_cut, problem=qp, solver=method)


def _read_index(name: str, index: Any, size: int, what: str) -> Any:
    """The index, counted from the front. If traced, its range can only be checked later."""
    index = as_array(name, index)
    if index.ndim or not jnp.issubdtype(index.dtype, jnp.integer):
        raise ValueError(f"{name} must be a single integer, not {index.dtype}{list(index.shape)}.")
    known = concrete(index)
    if not size or (known is not None and not -size <= known < size):
        raise ValueError(f"{name} is out of range: the problem has {size} {what}.")
    if known is not None:
        return np.int32(int(known) % size)
    return jnp.where(index < 0, index + size, index).astype(jnp.int32)
