"""CVXPY's canonical form of a model, as plain arrays. The only module that imports CVXPY."""

import operator
import warnings
from collections.abc import Sequence
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.atom import Atom
from cvxpy.atoms.elementwise.power import Power
from cvxpy.atoms.quad_form import QuadForm
from scipy import sparse

from .affine import CONSTANT, Indices, Terms
from .presolve import Canonical


def canonicalise(problem: Any, parameters: Sequence[Any], variables: Sequence[Any]) -> Canonical:
    """Check that the model is a parametrised QP, and read how its data depend on the parameters."""
    _check_arguments(problem, parameters, variables)
    _check_model(problem)
    # CVXPY replaces a variable that has attributes. A plain copy shows what it has become.
    copies = [cp.Variable(variable.shape) for variable in variables]
    links = [copy == variable for copy, variable in zip(copies, variables, strict=True)]
    constraints = [*problem.constraints, *links]
    cost = _rewrite(problem.objective.expr, 0 * cp.sum(variables[0]), constraints)
    form, chain = _compile(cp.Problem(type(problem.objective)(cost), constraints))

    n, m, p = form.x.size, form.constr_size, form.cone_dims.zero
    sources = _sources(form, chain, parameters)
    rows, cost = _read(form.A, sources, (m, n + 1)), _read(form.q, sources, (n + 1, 1))
    P = _read(form.P, sources, (n, n))

    copied = [form.var_id_to_col[copy.id] + _by_rows(copy.shape) for copy in copies]
    link_of = np.full(n + 1, -1)
    link_of[rows.column] = rows.row  # a copy is in one row only
    real = np.setdiff1d(np.arange(n), np.concatenate(copied))
    equalities = np.setdiff1d(np.arange(p), link_of[np.concatenate(copied)])
    inequalities, last = np.arange(p, m), np.array([n])
    return Canonical(
        P=_symmetric_part(P.block(real, real)),
        q=cost.block(real),
        offset=cost.block(last),
        A=rows.block(equalities, real),
        b=rows.block(equalities, last).scaled(-1),
        G=rows.block(inequalities, real).scaled(-1),
        h=rows.block(inequalities, last),
        outputs=tuple(_solved_for(rows.block(link_of[own]), own, real) for own in copied),
        sign=-1 if isinstance(problem.objective, cp.Maximize) else 1,
    )


def _check_arguments(problem: Any, parameters: Any, variables: Any) -> None:
    if not isinstance(problem, cp.Problem):
        raise ValueError(f"problem must be a cvxpy.Problem, not {type(problem).__name__}.")
    for label, given, kind, present in (
        ("parameters", parameters, cp.Parameter, problem.parameters()),
        ("variables", variables, cp.Variable, problem.variables()),
    ):
        if not isinstance(given, list | tuple):
            raise ValueError(f"{label} must be a list or a tuple, not {type(given).__name__}.")
        for leaf in given:
            if not isinstance(leaf, kind):
                raise ValueError(
                    f"Each of {label} must be a cvxpy.{kind.__name__}, not {type(leaf).__name__}."
                )
            if leaf.id not in {other.id for other in present}:
                raise ValueError(f"{label} lists {leaf.name()}, which is not in the problem.")
    if not variables:
        raise ValueError("variables is empty: list those that the layer should return.")
    listed = [parameter.id for parameter in parameters]
    if twice := {leaf.name() for leaf in parameters if listed.count(leaf.id) > 1}:
        raise ValueError(f"parameters lists {', '.join(sorted(twice))} more than once.")
    if missing := [leaf.name() for leaf in problem.parameters() if leaf.id not in listed]:
        raise ValueError(
            f"The problem has a parameter that is missing from parameters: {', '.join(missing)}."
            " List every parameter, or write a fixed one as a constant."
        )


def _check_model(problem: Any) -> None:
    for variable in problem.variables():
        if variable.attributes["boolean"] or variable.attributes["integer"]:
            raise ValueError(
                f"{variable.name()} is an integer or boolean variable, and the layer solves only"
                " continuous problems. Relax it to an interval."
            )
    for leaf in (*problem.variables(), *problem.parameters()):
        if leaf.is_complex():
            raise ValueError(
                f"{leaf.name()} is complex. Write the model in its real and imaginary parts."
            )
    if not problem.is_dcp():
        raise ValueError(
            "The problem is not DPP, nor even convex by CVXPY's rules (DCP). A parameter that"
            " multiplies a convex term needs nonneg=True, and a matrix in quad_form PSD=True."
        )
    if any(isinstance(constraint, cp.FiniteSet) for constraint in problem.constraints):
        raise ValueError("FiniteSet needs integer variables; the layer solves continuous problems.")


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


def _compile(problem: Any) -> tuple[Any, Any]:
    """The parametrised cone program, and the reductions that led to it.

    Clarabel is never run. It comes with CVXPY, and its form has a quadratic objective and every
    cone, so that we can say which cone a model needs.
    """
    try:
        with warnings.catch_warnings():  # advice about solves that we never make
            warnings.simplefilter("ignore")
            data, chain, _ = problem.get_problem_data(cp.CLARABEL, enforce_dpp=True)
    except (cp.error.DPPError, cp.error.DCPError):
        raise ValueError(
            "The problem is not DPP (disciplined parametrized programming), so its data are not"
            " affine in the parameters. Make a product, quotient or function of parameters a"
            " parameter of its own, and compute it in JAX before the call."
        ) from None
    form = data[cp.settings.PARAM_PROB]
    cones = {
        "a second-order cone": form.cone_dims.soc,
        "a semidefinite cone": form.cone_dims.psd,
        "an exponential cone": form.cone_dims.exp,
    }
    if form.cone_dims.zero + form.cone_dims.nonneg < form.constr_size:
        needed = " and ".join(name for name, size in cones.items() if size) or "a power cone"
        raise ValueError(
            f"The problem is not a QP or an LP: it needs {needed}. Constraints must be piecewise"
            " linear, and the objective may add squares to that: write sum_squares(e), not"
            " norm(e) or norm(e) ** 2, and compute a function of parameters alone before the call."
        )
    return form, chain


def _sources(form: Any, chain: Any, parameters: Sequence[Any]) -> sparse.csr_array:
    """The matrix that takes (1, our flattened parameters) to CVXPY's parameter vector."""
    replaced = {
        old.id: new.id
        for reduction in chain.reductions
        if isinstance(reduction, cp.reductions.CvxAttr2Constr)
        for old, new in getattr(reduction, "_parameters", {}).items()
    }
    shape = (form.total_param_size + 1, 1 + sum(parameter.size for parameter in parameters))
    rows, columns, start = [np.array([shape[0] - 1] * 2)], [np.array([0, 0])], 1
    for parameter in parameters:
        key = replaced.get(parameter.id, parameter.id)
        if key in form.param_id_to_col:
            for entries in _stored_entries(parameter, packed=parameter.id in replaced):
                rows.append(form.param_id_to_col[key] + np.arange(len(entries)))
                columns.append(start + entries)
        start += parameter.size
    at = np.concatenate(rows), np.concatenate(columns)
    return sparse.csr_array((np.full(len(at[0]), 0.5), at), shape=shape)


def _stored_entries(parameter: Any, packed: bool) -> list[Indices]:
    """Two lists of the parameter's entries, whose mean CVXPY stores.

    They differ for a symmetric parameter, which so gets a symmetric gradient.
    """
    index = np.arange(parameter.size).reshape(parameter.shape)
    symmetric = any(parameter.attributes[name] for name in ("symmetric", "PSD", "NSD"))
    pair = [index, index.swapaxes(-1, -2) if symmetric else index]
    if packed and symmetric:
        pair = [each[..., *np.triu_indices(index.shape[-1])] for each in pair]
    elif packed and parameter.attributes["diag"]:
        pair = [np.diagonal(each) for each in pair]
    elif packed:
        pair = [each[tuple(parameter.sparse_idx)] for each in pair]
    return [each.ravel(order="F") for each in pair]


def _read(tensor: Any, sources: sparse.csr_array, shape: tuple[int, int]) -> Terms:
    """CVXPY's tensors have a row for each entry of a matrix, counted down its columns."""
    if tensor is None:
        tensor = (0, sources.shape[0])  # the shape of an empty one
    terms = (sparse.csc_array(tensor) @ sources.tocsc()).tocoo()
    terms.eliminate_zeros()
    column, row = np.divmod(terms.row.astype(np.int64), shape[0])
    return Terms(row, column, terms.col + CONSTANT, terms.data, shape)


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
