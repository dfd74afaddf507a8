"""CVXPY's canonical form of a model, as plain arrays."""

import operator
import warnings
from collections.abc import Sequence
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.atom import Atom
from cvxpy.atoms.elementwise.power import Power
from cvxpy.atoms.quad_form import QuadForm
from jaxtyping import Float
from scipy import sparse

from .affine import CONSTANT, Indices, Terms
from .form import Canonical, Output
from .parameters import sources_of, trial_values
from .refusals import check_arguments, check_cones, check_model, check_rows_are_all, not_dpp


def canonicalise(problem: Any, parameters: Sequence[Any], variables: Sequence[Any]) -> Canonical:
    """Check that the model is a parametrised QP, and read how its data depend on the parameters."""
    check_arguments(problem, parameters, variables)
    check_model(problem)
    constraint_of = {dual.id: c.id for c in problem.constraints for dual in c.dual_variables}
    primal = {variable.id: variable for variable in variables if variable.id not in constraint_of}
    # CVXPY replaces a variable that has attributes. A plain copy shows what it has become.
    copies = {key: cp.Variable(variable.shape) for key, variable in primal.items()}
    constraints = [*problem.constraints, *(copies[key] == primal[key] for key in primal)]
    cost = _rewrite(problem.objective.expr, 0 * cp.sum(problem.variables()[0]), constraints)
    restated = cp.Problem(type(problem.objective)(cost), constraints)
    form, P, cost, rows = _read_checked(problem, restated, parameters)

    n, m, p = form.x.size, form.constr_size, form.cone_dims.zero
    copied = {key: form.var_id_to_col[v.id] + _by_rows(v.shape) for key, v in copies.items()}
    all_copied = np.concatenate([np.zeros(0, int), *copied.values()])
    link_of = np.full(n + 1, -1)
    link_of[rows.column] = rows.row  # a copy is in one row only
    real = np.setdiff1d(np.arange(n), all_copied)
    equalities = np.setdiff1d(np.arange(p), link_of[all_copied])
    inequalities, last = np.arange(p, m), np.array([n])

    def output(variable: Any) -> Output:
        if (own := copied.get(variable.id)) is not None:
            return Output("x", _solved_for(rows.block(link_of[own]), own, real), variable.shape)
        picks = _rows_of(form, constraint_of[variable.id], variable.shape)
        if (picks.column < p).all():  # for Clarabel, CVXPY negates the rows of equalities
            return Output("y", picks.block(columns=equalities).scaled(-1), variable.shape)
        return Output("z", picks.block(columns=inequalities), variable.shape)

    zeros = cost.block(real[:0]).placed(real[:0], len(real))
    return Canonical(
        P=_symmetric_part(P.block(real, real)),
        q=cost.block(real),
        l1=zeros,
        l1_origin=zeros,
        offset=cost.block(last),
        A=rows.block(equalities, real),
        b=rows.block(equalities, last).scaled(-1),
        G=rows.block(inequalities, real).scaled(-1),
        h=rows.block(inequalities, last),
        outputs=tuple(map(output, variables)),
        sign=-1 if isinstance(problem.objective, cp.Maximize) else 1,
    )


def _rewrite(node: Any, zero: Any, constraints: list[Any]) -> Any:
    """Restate the DPP costs that CVXPY's quadratic form gets wrong. It may add to `constraints`.

    It refuses a `quad_form` of an expression with parameters, and takes the square of a parameter
    for a constant. `zero` is an expression that holds a variable.
    """
    if not isinstance(node, Atom) or not node.parameters():
        return node
    args = [_rewrite(arg, zero, constraints) for arg in node.args]
    if isinstance(node, QuadForm) and args[0].is_affine() and not args[1].parameters():
        argument = cp.Variable(args[0].shape)
        constraints.append(argument == args[0])
        args[0] = argument
    elif isinstance(node, Power) and not node.variables():
        args[0] = args[0] + zero
    return node if all(map(operator.is_, args, node.args)) else node.copy(args)


def _read_checked(
    problem: Any, restated: Any, parameters: Sequence[Any]
) -> tuple[Any, Terms, Terms, Terms]:
    """CVXPY's cone program, with its P, its cost and its rows, whose last entries are constants.

    Clarabel is never run. It comes with CVXPY, and its form has a quadratic objective and every
    cone, so that we can say which cone a model needs.
    """
    # Without parameters, CVXPY 1.10 would choose a back end that makes no tensors.
    options = dict(enforce_dpp=True, canon_backend=None if parameters else cp.SCIPY_CANON_BACKEND)
    # The warnings are advice about solves that we never make.
    with warnings.catch_warnings(action="ignore"), trial_values(parameters) as values:
        try:
            data, chain, inverse = restated.get_problem_data(cp.CLARABEL, **options)
        except (cp.error.DPPError, cp.error.DCPError):
            raise not_dpp(problem) from None
    form = data[cp.settings.PARAM_PROB]
    check_rows_are_all(form)
    check_cones(problem, form)
    n, m, sources = form.x.size, form.constr_size, sources_of(form, chain, parameters)
    P, cost = _read(form.P, sources, (n, n)), _read(form.q, sources, (n + 1, 1))
    rows = _read(form.A, sources, (m, n + 1))

    theirs = {
        "quadratic cost": (P, data.get("P", (n, n))),
        "linear cost": (cost, np.append(data["c"], inverse[-1][cp.settings.OFFSET])[:, None]),
        "constraints": (rows, sparse.hstack([-data["A"], sparse.coo_array(data["b"][:, None])])),
    }
    for name, (terms, matrix) in theirs.items():
        if not _agrees(terms, values, sparse.coo_array(matrix)):
            raise RuntimeError(
                f"At a trial value of the parameters, the layer's {name} and CVXPY's own differ:"
                f" jaxqp misreads this model in CVXPY {cp.__version__}. Declare the parameters"
                " without attributes such as symmetric or diag, or install CVXPY 1.9."
            )
    return form, P, cost, rows


def _read(tensor: Any, sources: sparse.csr_array, shape: tuple[int, int]) -> Terms:
    """CVXPY's tensors have a row for each entry of a matrix, counted down its columns."""
    tensor = sparse.coo_array((0, sources.shape[0]) if tensor is None else tensor)
    # A sparse product takes memory for every row, and nearly all of these are empty.
    entries, packed = np.unique(tensor.row.astype(np.int64), return_inverse=True)
    used = sparse.csr_array((tensor.data, (packed, tensor.col)), (len(entries), tensor.shape[1]))
    terms = (used @ sources).tocoo()
    terms.eliminate_zeros()
    column, row = np.divmod(entries[terms.row], shape[0])
    return Terms(row, column, terms.col + CONSTANT, terms.data, shape)


def _agrees(terms: Terms, values: Float[np.ndarray, " k"], matrix: sparse.coo_array) -> bool:
    """Whether the terms sum to the matrix at these values, to rounding. Infinite limits pass."""
    ours = terms.weight * np.append(1, values)[terms.source - CONSTANT]
    parts = np.r_[ours, -matrix.data]
    at = np.r_[terms.row, matrix.row] * terms.shape[1] + np.r_[terms.column, matrix.col]
    entry = np.unique(at, return_inverse=True)[1]
    error, size = np.bincount(entry, parts), np.bincount(entry, np.abs(parts))
    return matrix.shape == terms.shape and not (np.abs(error) > 1e-9 * size).any()


def _rows_of(form: Any, constraint_id: int, shape: tuple[int, ...]) -> Terms:
    """The matrix that picks a constraint's rows, and adds them up if it was listed twice."""
    starts = np.cumsum([0, *(constraint.size for constraint in form.constraints)])
    own = [starts[i] for i, other in enumerate(form.constraints) if other.id == constraint_id]
    if not own:
        raise RuntimeError(
            f"CVXPY {cp.__version__} has replaced a constraint whose dual variable is listed."
            " Write it with ==, <= or >=."
        )
    order = _by_rows(shape)
    row, column = np.tile(np.arange(len(order)), len(own)), np.add.outer(own, order).ravel()
    return Terms.units(row, column, (len(order), form.constr_size))


def _by_rows(shape: tuple[int, ...]) -> Indices:
    """Where CVXPY keeps each entry of a variable, in NumPy's order."""
    return np.arange(np.prod(shape, dtype=int)).reshape(shape, order="F").ravel()


def _solved_for(links: Terms, own: Indices, real: Indices) -> Terms:
    """The copies in terms of the real variables, from the rows that define them."""
    diagonal = links.block(columns=own)
    pivots = np.bincount(diagonal.row, diagonal.weight, len(own))
    return links.block(columns=real).scaled(-1 / pivots)


def _symmetric_part(P: Terms) -> Terms:
    row, column = np.r_[P.row, P.column], np.r_[P.column, P.row]
    at, group = np.unique([row, column, np.tile(P.source, 2)], axis=1, return_inverse=True)
    return Terms(at[0], at[1], at[2], np.bincount(group.ravel(), np.tile(P.weight, 2)) / 2, P.shape)
