"""From CVXPY's form to the one that jaxqp solves fastest, for all parameter values at once.

CVXPY gives each squared expression variables of its own, and writes every limit as a row. Here
those variables are substituted out, rows of one variable become bounds, and opposite rows pair up.
A row whose multiplier the layer returns is left as it is.
"""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from ..._methods.base import Method
from ..._model.shapes import refuse_if_too_large, refuse_if_too_wide, structure_pays
from .affine import CONSTANT, Affine, Indices, Terms
from .cost import CanonicalCost
from .form import Canonical, Output
from .program import FIELDS, CanonicalQP, Kind
from .signs import Sign


def presolve(
    form: Canonical, sizes: Sequence[int], signs: tuple[Sign, ...], solver: Method | None
) -> CanonicalQP:
    """`sizes` has the size of each parameter. Q keeps its structure if the solver will use it."""
    defined, definitions, pivots = _defined_variables(form)
    kept = np.setdiff1d(np.arange(form.P.shape[0]), defined)
    equalities, n = np.setdiff1d(np.arange(form.A.shape[0]), definitions), len(kept)
    cost = CanonicalCost(
        P=form.P.block(kept, kept),
        R=form.A.block(definitions, kept).scaled(-1 / pivots),
        r=form.b.block(definitions).scaled(1 / pivots),
        W=form.P.block(defined, defined),
        w=form.q.block(defined),
    )
    G, untouched = form.G.block(columns=kept), np.unique(form.returned("z"))
    arrays, inequalities = _limits(G, form.h, untouched, sizes)

    factors = cost.factors()
    rows = len(equalities) + len(inequalities) + (factors or 0)
    is_wide = structure_pays(n, rows) if solver is None else solver.takes_structure
    fitted = np.flatnonzero(cost.fitted())
    kind: Kind = "wide" if is_wide and factors is not None else "fit" if len(fitted) else "matrix"
    if kind == "wide":
        refuse_if_too_wide(n, rows)
        # In c a fit's target would be rounded as R'r, which squares the condition number.
        if len(targets := np.intersect1d(fitted, cost.r.row)):
            return presolve(form.with_fixed_variables(definitions[targets]), sizes, signs, solver)
    else:
        counts = dict(Q=n, A=len(equalities), G=len(inequalities), fit=len(fitted))
        for name, count in counts.items():
            refuse_if_too_large(f"The model's {name}", (count, n))
    if kind == "matrix":
        arrays["Q"], squares = cost.as_matrix(sizes)
    else:
        arrays["Q"], squares = cost.with_diagonal_P().as_diagonal(sizes)

    arrays["c"] = _vector(form.q.block(kept), sizes)
    if len(form.l1.row):
        arrays["l1"] = _vector(form.l1.block(kept), sizes)
        arrays["l1_origin"] = _vector(form.l1_origin.block(kept), sizes)
    if len(equalities):
        arrays["A"] = Affine.of(form.A.block(equalities, kept), sizes)
        arrays["b"] = _vector(form.b.block(equalities), sizes)
    if len(inequalities):
        arrays["G"] = Affine.of(G.block(inequalities), sizes)
        arrays["h"] = _vector(form.h.block(inequalities), sizes)
    entries = {"x": kept, "y": equalities, "z": inequalities}
    outputs = tuple(_function_of_solution(output, entries) for output in form.outputs)
    offset = Affine.of(form.offset, sizes, ())
    return CanonicalQP(kind, arrays, squares, offset, form.sign, outputs, signs)


def _defined_variables(form: Canonical) -> tuple[Indices, Indices, Float[np.ndarray, " _"]]:
    """The variables to substitute out, each with its equality and its coefficient there.

    Such a variable is in no other constraint and no output, so that only the objective changes.
    """
    A, P = form.A, form.P
    alone = np.bincount(A.column, minlength=A.shape[1]) == 1
    alone[form.G.column] = alone[form.l1.row] = alone[form.returned("x")] = False
    largest = np.zeros(A.shape[0])
    np.maximum.at(largest, A.row, np.abs(A.weight))
    # CVXPY's own pivots are 1. A small one in a row of the user's would magnify rounding.
    safe = (np.abs(A.weight) == 1) | (np.abs(A.weight) >= 0.1 * largest[A.row])
    safe &= ~np.isin(A.row, form.returned("y"))
    terms = np.flatnonzero(alone[A.column] & (A.source == CONSTANT) & safe)
    terms = terms[np.argsort(-A.column[terms])]  # prefer the later variables, which are CVXPY's
    terms = terms[np.unique(A.row[terms], return_index=True)[1]]
    while True:  # a product of two variables keeps both or neither
        chosen = A.column[terms]
        tied = np.isin(chosen, P.row[~np.isin(P.column, chosen)])
        if not tied.any():
            return chosen, A.row[terms], A.weight[terms]
        terms = terms[~tied]


def _limits(
    G: Terms, h: Terms, untouched: Indices, sizes: Sequence[int]
) -> tuple[dict[str, Affine], Indices]:
    """h_lower and every candidate for lb and ub, if any; and the rows that G keeps."""
    m, n = G.shape
    single = (np.bincount(G.row, minlength=m)[G.row] == 1) & (G.source == CONSTANT)
    single &= ~np.isin(G.row, untouched)
    arrays = {}
    for name, side in (("lb", -1), ("ub", 1)):
        own = single & (np.sign(G.weight) == side)
        if own.any():
            limits = h.block(G.row[own]).scaled(1 / G.weight[own])
            arrays[name] = _placed(limits, G.column[own], n, side * np.inf, sizes)

    rows, partners = _pair_opposites(G, np.setdiff1d(np.arange(m), np.r_[G.row[single], untouched]))
    rows, partners = np.r_[rows, untouched], np.r_[partners, np.full(len(untouched), -1)]
    if len(paired := np.flatnonzero(partners >= 0)):
        limits = h.block(partners[paired]).scaled(-1)
        arrays["h_lower"] = _placed(limits, paired, len(rows), -np.inf, sizes)
    return arrays, rows


def _pair_opposites(G: Terms, rows: Indices) -> tuple[Indices, Indices]:
    """The rows to keep, and for each a row that is its negative, or -1."""
    order = np.lexsort((G.source, G.column, G.row))
    starts = np.searchsorted(G.row[order], np.arange(G.shape[0] + 1))
    waiting: dict[tuple[bytes, bytes], int] = {}
    partners = {}
    for row in rows:
        own = order[starts[row] : starts[row + 1]]
        pattern = G.column[own].tobytes() + G.source[own].tobytes()
        first = waiting.pop((pattern, (-G.weight[own]).tobytes()), None)
        if first is None:
            waiting[pattern, G.weight[own].tobytes()], partners[row] = row, -1
        else:
            partners[first] = row
    return np.array(list(partners), int), np.array(list(partners.values()), int)


def _placed(
    limits: Terms, places: Indices, size: int, absent: float, sizes: Sequence[int]
) -> Affine:
    """A matrix with each limit in the column of its place, and `absent` where there is none."""
    order = np.argsort(places, kind="stable")
    depth = np.empty_like(places)
    depth[order] = np.arange(len(places)) - np.searchsorted(places[order], places[order])
    filler = np.full((depth.max() + 1, size), absent)
    filler[depth, places] = 0
    moved = limits._replace(row=depth[limits.row], column=places[limits.row], shape=filler.shape)
    return Affine.of(moved, sizes).plus(filler)


def _vector(column: Terms, sizes: Sequence[int]) -> Affine:
    return Affine.of(column, sizes, column.shape[:1])


def _function_of_solution(output: Output, entries: dict[str, Indices]) -> Affine:
    """The output as an array that is affine in `FIELDS`, of which the QP keeps these entries."""
    matrix = output.matrix.block(columns=entries[output.field])
    column = Terms(matrix.row, 0 * matrix.row, matrix.column, matrix.weight, (matrix.shape[0], 1))
    sizes = [matrix.shape[1] * (field == output.field) for field in FIELDS]
    return Affine.of(column, sizes, output.shape)
