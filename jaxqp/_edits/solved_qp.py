"""`SolvedQP`: an optimum that can be edited."""

import functools
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._engine.reporting import concrete, report, warn_if_triangular
from .._methods.base import Method
from .._model.data import read_warm_start
from .._model.inputs import as_array
from .._model.layout import Layout
from .._model.readable import Readable
from .._model.solution import Solution, WarmStart
from .._solve import QP, check_problem, read_method
from . import kinds
from .batch import Kept, apply_edit, solve_and_keep
from .reoptimise import Factors


class SolvedQP(Readable):
    """A solved problem, or a batch, that keeps its factors and re-optimises from them.

    Each edit returns a new `SolvedQP`, at O(n^2) for each change of the working set. An edit may
    make the problem infeasible or unbounded, and a later one may mend it. The arguments of an edit
    may have leading batch axes, and are cast to the problem's dtype. An index may be negative or
    traced, but is the same for the whole batch. After Tone, "Postoptimization of quadratic
    programming" (1976).

    >>> solved = SolvedQP(QP([[2, 0], [0, 2]], [-2, -5], G=[1, 2], h=3))
    >>> solved.add_constraint([0, 1], h=1).solution.x.round(3).tolist()
    [1.0, 1.0]

    Args:
        qp: the problem, without a `penalty`.
        solver: the method for the first solve. Its `tol`, `max_steps` and `batching` also govern
            the edits.
        warm_start: a guess for the first solve.

    Attributes:
        qp: the problem after all edits so far.
        solution: its differentiable solution; `steps` counts the last edit alone.
        refactored: per problem, whether the last edit had to solve it anew, because the updated
            factors failed their check or an earlier failure had left none.
    """

    qp: QP
    solution: Solution
    refactored: Bool[Array, "*batch"]
    _factors: Factors = eqx.field(repr=False)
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
        self.qp, self._method = qp, read_method(solver)
        kept, self._inverse_factor = solve_and_keep(
            qp, self._method, read_warm_start(warm_start, qp)
        )
        self.solution, self._factors, self.refactored = _reported(kept, qp, qp, self._method)

    @property
    def status(self) -> Int[Array, "*batch"]:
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
    ) -> "SolvedQP":
        """Replace the cost or any of the limits. An infinite limit lifts it."""
        return self._edited(kinds.Edit(), c=c, b=b, h=h, h_lower=h_lower, lb=lb, ub=ub)

    def add_constraint(self, row: Any, *, h: Any = None, h_lower: Any = None) -> "SolvedQP":
        """Append `h_lower <= row @ x <= h` to G. Equal limits make it an equality."""
        if row is None or (h is None and h_lower is None):
            raise ValueError("add_constraint needs a row, and h or h_lower.")
        return self._edited(kinds.AddConstraint(), row=row, h=h, h_lower=h_lower)

    def set_constraint(
        self, i: Any, row: Any = None, *, h: Any = None, h_lower: Any = None
    ) -> "SolvedQP":
        """Change row i of G, or its limits. What is not given stays as it is."""
        index = _read_index("i", i, Layout.of(self.qp).m, "rows in G")
        return self._edited(kinds.SetConstraint(index), row=row, h=h, h_lower=h_lower)

    def remove_constraint(self, i: Any) -> "SolvedQP":
        """Delete row i of G. Later rows move up."""
        index = _read_index("i", i, Layout.of(self.qp).m, "rows in G")
        return self._edited(kinds.RemoveConstraint(index))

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
        """Append a variable, given its column of each matrix, its cost and its bounds.

        Q's column has length n + 1, ends with the diagonal entry, and is also the new row. What is
        not given is zero, or no bound.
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
        """Change variable j's columns, cost or bounds. What is not given stays as it is."""
        index = _read_index("j", j, Layout.of(self.qp).n, "variables")
        return self._edited(kinds.SetVariable(index), Q=Q, c=c, A=A, G=G, lb=lb, ub=ub)

    def remove_variable(self, j: Any) -> "SolvedQP":
        """Delete variable j, as if it were fixed at zero. Later variables move up."""
        n = Layout.of(self.qp).n
        if n == 1:
            raise ValueError("The only variable of a problem cannot be removed.")
        return self._edited(kinds.RemoveVariable(_read_index("j", j, n, "variables")))

    def _edited(self, edit: kinds.Edit, **given: Any) -> "SolvedQP":
        given = {name: as_array(name, value) for name, value in given.items() if value is not None}
        inverse_factor = self._inverse_factor if isinstance(edit, kinds.VariableEdit) else None
        attempt = functools.partial(
            apply_edit, self.qp, self._factors, inverse_factor, edit, given, self._method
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
    parts = dict(qp=qp, solution=kept.solution, refactored=kept.refactored, _factors=kept.factors)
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
