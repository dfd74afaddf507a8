"""Why a CVXPY model cannot be a layer, in the words of its author."""

from collections.abc import Iterator
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.affine_atom import AffAtom
from cvxpy.atoms.atom import Atom
from cvxpy.atoms.elementwise.power import Power
from cvxpy.atoms.quad_form import QuadForm
from cvxpy.constraints import Equality, Inequality, NonNeg, NonPos, Zero

from .version import version_of

_LINEAR_CONSTRAINTS = (Equality, Inequality, NonNeg, NonPos, Zero)
_PIECEWISE_LINEAR = (
    *(AffAtom, cp.abs, cp.norm1, cp.norm_inf, cp.max, cp.min, cp.maximum, cp.minimum),
    *(cp.cummax, cp.dotsort, cp.sum_largest),
)
_LONGEST_NAME = 60


def check_arguments(problem: Any, parameters: Any, variables: Any) -> None:
    if not isinstance(problem, cp.Problem):
        raise ValueError(f"problem must be a cvxpy.Problem, not {type(problem).__name__}.")
    duals = [dual for constraint in problem.constraints for dual in constraint.dual_variables]
    for label, given, kind, present in (
        ("parameters", parameters, cp.Parameter, problem.parameters()),
        ("variables", variables, cp.Variable, [*problem.variables(), *duals]),
    ):
        if not isinstance(given, list | tuple):
            raise ValueError(f"{label} must be a list or a tuple, not {type(given).__name__}.")
        known = {leaf.id for leaf in present}
        for leaf in given:
            if not isinstance(leaf, kind):
                raise ValueError(
                    f"Each of {label} must be a cvxpy.{kind.__name__}, not {type(leaf).__name__}."
                )
            if leaf.id not in known:
                raise ValueError(f"{label} lists {leaf.name()}, which is not in the problem.")
    if not problem.variables():
        raise ValueError("The problem has no variables.")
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


def check_model(problem: Any) -> None:
    for variable in problem.variables():
        if variable.attributes["boolean"] or variable.attributes["integer"]:
            raise ValueError(
                f"{variable.name()} is an integer or boolean variable, and the layer solves only"
                " continuous problems. Relax it to an interval."
            )
    for leaf in (*problem.variables(), *problem.parameters()):
        if leaf.attributes["hermitian"]:
            raise ValueError(
                f"{leaf.name()} is Hermitian, which CVXPY takes to be complex. If it is real,"
                " declare it with symmetric=True, or with PSD=True for a matrix in quad_form."
            )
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


def not_dpp(problem: Any) -> ValueError:
    return ValueError(
        _needs_newer_cvxpy(problem)
        or "The problem is not DPP (disciplined parametrized programming), so its data are not"
        " affine in the parameters. Make a product, quotient or function of parameters a"
        " parameter of its own, and compute it in JAX before the call."
    )


def check_rows_are_all(form: Any) -> None:
    """CVXPY hands some solvers bounds and cones apart from the rows, which are all that we read."""
    bounds = (getattr(form, name, None) for name in ("lower_bounds", "upper_bounds"))
    if (
        any(limits is not None and np.isfinite(limits).any() for limits in bounds)
        or any(getattr(form, name, None) is not None for name in ("lb_tensor", "ub_tensor"))
        or getattr(form, "dir_cones", None)
    ):
        raise RuntimeError(
            f"CVXPY {cp.__version__} keeps this model's bounds or cones apart from its rows, where"
            " jaxqp does not read them. Install CVXPY 1.10, or a newer jaxqp."
        )


def check_cones(problem: Any, form: Any) -> None:
    """`form` is the cone program that CVXPY made of the problem."""
    dims = form.cone_dims
    if dims.zero + dims.nonneg == form.constr_size:
        return
    cones = {
        "a second-order cone": dims.soc,
        "a semidefinite cone": dims.psd,
        "an exponential cone": dims.exp,
    }
    needed = " and ".join(name for name, size in cones.items() if size) or "a power cone"
    causes = " and ".join(list(dict.fromkeys(_conic_parts(problem)))[:3])
    raise ValueError(
        f"The problem is not a QP or an LP: it needs {needed}{causes and f' for {causes}'}."
        " Constraints must be piecewise linear, and the objective may add squares to that: write"
        " sum_squares(e), not norm(e) or norm(e) ** 2, and compute a function of parameters alone"
        " before the call."
    )


def _conic_parts(problem: Any) -> Iterator[str]:
    for atom in _conic_atoms(problem.objective.expr, squares_allowed=True):
        yield f"{_short(atom)} in the objective"
    for i, constraint in enumerate(problem.constraints):
        if not isinstance(constraint, _LINEAR_CONSTRAINTS):
            yield f"the {type(constraint).__name__} constraint, constraints[{i}]"
        for side in constraint.args:
            for atom in _conic_atoms(side, squares_allowed=False):
                yield f"{_short(atom)} in constraints[{i}]"
    for variable in problem.variables():
        if variable.attributes["PSD"] or variable.attributes["NSD"]:
            yield f"the semidefinite variable {variable.name()}"


def _conic_atoms(node: Any, squares_allowed: bool) -> Iterator[Any]:
    """A square needs no cone only where nothing but affine atoms lie between it and the cost."""
    if not isinstance(node, Atom) or not (node.variables() or node.parameters()):
        return
    if not isinstance(node, _PIECEWISE_LINEAR) and not (squares_allowed and _is_square(node)):
        yield node
    for arg in node.args:
        yield from _conic_atoms(arg, squares_allowed and isinstance(node, AffAtom))


def _is_square(atom: Any) -> bool:
    if isinstance(atom, Power):
        return bool(atom.p.value in (1, 2))
    if isinstance(atom, cp.quad_over_lin):
        return bool(atom.args[1].is_constant())
    return isinstance(atom, (QuadForm, type(cp.huber(0))))  # `huber` may be a function


def _short(atom: Any) -> str:
    """A constant matrix prints in full, over many lines."""
    name = " ".join(atom.name().split())
    return name if len(name) <= _LONGEST_NAME else f"{type(atom).__name__}(...)"


def _needs_newer_cvxpy(problem: Any) -> str | None:
    def has_matrix_parameter(node: Any) -> bool:
        if isinstance(node, QuadForm) and node.args[1].parameters():
            return True
        return any(map(has_matrix_parameter, node.args))

    if version_of(cp) < (1, 9) and has_matrix_parameter(problem.objective.expr):
        return (
            f"quad_form(x, P) with a parameter P needs CVXPY 1.9, and this is {cp.__version__}."
            " Upgrade it, or write sum_squares(L.T @ x) with a factor L of P as the parameter."
        )
    return None
