"""Each kind of edit: what it does to a batch's arrays, and to one problem's factors.

These are sections 2 to 6 of Tone, "Postoptimization of quadratic programming" (1976).
"""

import abc

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._arrays.vectors import Flag, Index, Scalar, indices, largest, put, take
from .._homotopy import updates
from .._homotopy.updates import Gauge, without
from .._jax.control import cond
from .._linalg.face import diagonal
from .._model.inputs import batch_shape, check_shape
from .._model.layout import Layout
from .._model.stacked import Stacked
from . import convexity
from .reoptimise import Factors

Arrays = dict[str, Array]
NO_LIMITS = {"h": np.inf, "h_lower": -np.inf, "ub": np.inf, "lb": -np.inf}


class Edit(eqx.Module):
    """New costs or limits. The other edits refine this one."""

    def rewrite(self, arrays: Arrays, given: Arrays) -> Arrays:
        return arrays | given

    def in_range(self, layout: Layout) -> Flag | bool:
        return True

    def refit(self, factors: Factors, problem: Stacked, layout: Layout) -> tuple[Factors, Index]:
        """Factors that fit the matrices of the edited problem, and the steps that this took."""
        return factors, jnp.int32(0)


class AddConstraint(Edit):
    def rewrite(self, arrays: Arrays, given: Arrays) -> Arrays:
        G = arrays.get("G", jnp.zeros((0, arrays["c"].shape[-1]), arrays["c"].dtype))
        limits = {name: _grown(arrays[name], name) for name in ("h", "h_lower") if name in arrays}
        arrays = arrays | limits | {"G": _grown(G, "G", -2)}
        return SetConstraint(jnp.int32(G.shape[-2])).rewrite(arrays, given)

    def refit(self, factors: Factors, problem: Stacked, layout: Layout) -> tuple[Factors, Index]:
        basis = updates.with_constraint(factors.basis, problem.m - 1)
        return factors._replace(basis=basis), jnp.int32(0)


class SetConstraint(Edit):
    row: Index

    def in_range(self, layout: Layout) -> Flag:
        return (self.row >= 0) & (self.row < layout.m)

    def rewrite(self, arrays: Arrays, given: Arrays) -> Arrays:
        m, n = arrays["G"].shape[-2:]
        arrays, given = dict(arrays), dict(given)
        if "row" in given:
            row = _column("row", given.pop("row"), n, f"Q has {n} variables")
            here = (indices(m) == self.row)[:, None]
            batch_shape({"G": (arrays["G"], 2), "row": (row, 1)})
            arrays["G"] = jnp.where(here, row[..., None, :], arrays["G"])
        return arrays | _with_entries(arrays, given, self.row, m)

    def refit(self, factors: Factors, problem: Stacked, layout: Layout) -> tuple[Factors, Index]:
        slot, gauge = (
            take(factors.basis.slot, layout.p + self.row),
            Gauge.of(problem, factors.units),
        )
        basis = cond(
            slot >= 0,
            lambda: updates.free_slot(problem.Q, factors.basis, slot, gauge),
            lambda: factors.basis,
        )
        return factors._replace(basis=basis), (slot >= 0).astype(jnp.int32)


class RemoveConstraint(SetConstraint):
    def rewrite(self, arrays: Arrays, given: Arrays) -> Arrays:
        return _without(arrays, self.row, {"G": (-2,), "h": (-1,), "h_lower": (-1,)})

    def refit(self, factors: Factors, problem: Stacked, layout: Layout) -> tuple[Factors, Index]:
        factors, steps = super().refit(factors, problem, layout)
        basis = updates.without_constraint(factors.basis, layout.p + self.row)
        return factors._replace(basis=basis), steps


class VariableEdit(Edit):
    """An edit that changes Q, and so has to keep the factor that proves it convex."""

    variable: Index

    def in_range(self, layout: Layout) -> Flag | bool:
        return (self.variable >= 0) & (self.variable < layout.n)

    @abc.abstractmethod
    def update_factor(self, inverse_factor: Float[Array, "n n"], Q: Float[Array, "n n"]) -> Array:
        """The inverse Cholesky factor of the edited Q, from that of the old one."""


class SetVariable(VariableEdit):
    def rewrite(self, arrays: Arrays, given: Arrays) -> Arrays:
        arrays, given, n = dict(arrays), dict(given), arrays["c"].shape[-1]
        here = indices(n) == self.variable
        for name in [name for name in "QAG" if name in given]:
            matrix = arrays.get(name, jnp.zeros((0, n), arrays["c"].dtype))
            size = matrix.shape[-2]
            column = _column(name, given.pop(name), size, f"{name} has {size} rows")
            batch_shape({name: (matrix, 2), "its column": (column, 1)})
            if name in arrays:
                arrays[name] = jnp.where(here, column[..., None], matrix)
            if name == "Q":
                arrays[name] = jnp.where(here[:, None], column[..., None, :], arrays[name])
        return arrays | _with_entries(arrays, given, self.variable, n)

    def refit(self, factors: Factors, problem: Stacked, layout: Layout) -> tuple[Factors, Index]:
        basis = updates.with_count(factors.basis, problem.k)
        basis, slot = updates.take_out_variable(basis, self.variable, factors.units)
        left = jnp.sum(factors.basis.held & ~basis.held, dtype=jnp.int32)
        return _brought_in(factors._replace(basis=basis), problem, self.variable, slot), left

    def update_factor(self, inverse_factor: Float[Array, "n n"], Q: Float[Array, "n n"]) -> Array:
        inverse_factor = convexity.without_variable(inverse_factor, self.variable)
        return convexity.with_variable(inverse_factor, Q, self.variable)


class AddVariable(VariableEdit):
    def in_range(self, layout: Layout) -> bool:
        return True

    def rewrite(self, arrays: Arrays, given: Arrays) -> Arrays:
        grown = {name: _grown(arrays[name], name) for name in _VARIABLE_AXES if name in arrays}
        grown["Q"] = _grown(grown["Q"], "Q", -2)
        return SetVariable(self.variable).rewrite(arrays | grown, given)

    def refit(self, factors: Factors, problem: Stacked, layout: Layout) -> tuple[Factors, Index]:
        basis, x, duals, units, usable = factors
        basis = updates.with_count(updates.with_empty_slot(basis), problem.k)
        x = jnp.append(x, jnp.clip(0, *(bound[-1] for bound in problem.bounds)))
        factors = Factors(basis, x, jnp.pad(duals, (0, 1)), jnp.append(units, units.max()), usable)
        return _brought_in(factors, problem, self.variable, self.variable), jnp.int32(0)

    def update_factor(self, inverse_factor: Float[Array, "n n"], Q: Float[Array, "n n"]) -> Array:
        return convexity.with_variable(jnp.pad(inverse_factor, (0, 1)), Q, self.variable)


class RemoveVariable(VariableEdit):
    def rewrite(self, arrays: Arrays, given: Arrays) -> Arrays:
        return _without(arrays, self.variable, _VARIABLE_AXES)

    def refit(self, factors: Factors, problem: Stacked, layout: Layout) -> tuple[Factors, Index]:
        old, x, duals, units, usable = factors
        basis, slot = updates.take_out_variable(old, self.variable, units)
        left = jnp.sum(old.held & ~basis.held, dtype=jnp.int32)
        basis = updates.without_empty_slot(basis, self.variable, slot)
        if problem.bounded:
            basis = updates.without_constraint(basis, problem.m + self.variable)
        x, units = without(x, self.variable), without(units, self.variable)
        return Factors(basis, x, without(duals, slot), units, usable), left

    def update_factor(self, inverse_factor: Float[Array, "n n"], Q: Float[Array, "n n"]) -> Array:
        inverse_factor = convexity.without_variable(inverse_factor, self.variable)
        return without(without(inverse_factor, self.variable, 0), self.variable, 1)


_VARIABLE_AXES = {"Q": (-2, -1), "c": (-1,), "A": (-1,), "G": (-1,), "lb": (-1,), "ub": (-1,)}


def _brought_in(factors: Factors, problem: Stacked, variable: Index, slot: Index) -> Factors:
    units = put(factors.units, variable, _unit_of(problem, variable, factors.units))
    gauge = Gauge.of(problem, units)
    basis = updates.bring_in_variable(problem, factors.basis, variable, slot, gauge)
    return factors._replace(basis=basis, units=units)


def _unit_of(problem: Stacked, variable: Index, units: Float[Array, " n"]) -> Scalar:
    """A variable's present unit or, if that is far off, one in which it weighs like the rest."""
    alone = (indices(problem.n) == variable).astype(units.dtype)
    others = Gauge.of(problem, units * (1 - alone))
    own = jnp.append(problem.rows @ alone, jnp.sqrt(jnp.abs(diagonal(problem.Q) @ alone)))
    theirs = jnp.append(others.norms[: problem.m], jnp.sqrt(others.stiffness))
    weight, present = largest(jnp.where(theirs > 0, own / theirs, 0)), take(units, variable)
    far_off = (weight > 0) & (jnp.abs(jnp.log2(weight * present)) > 6)
    return jnp.where(far_off, 1 / weight, present)


def _column(name: str, column: Array, size: int, reason: str) -> Array:
    column = column.reshape(1) if size == 1 and not column.ndim else column
    check_shape(name, column, (size,), reason)
    return column


def _with_entries(arrays: Arrays, entries: Arrays, index: Index, size: int) -> Arrays:
    """The vectors that `entries` names, each with one entry replaced."""
    changed = {}
    for name, entry in entries.items():
        vector = arrays[name] if name in arrays else jnp.full(size, NO_LIMITS[name], entry.dtype)
        batch_shape({name: (vector, 1), "its new entry": (entry, 0)})
        changed[name] = jnp.where(indices(size) == index, entry[..., None], vector)
    return changed


def _grown(array: Array, name: str, axis: int = -1) -> Array:
    """With one more entry along an axis: zero, or for a limit, none."""
    widths = [(0, int(at == axis)) for at in range(-array.ndim, 0)]
    return jnp.pad(array, widths, constant_values=NO_LIMITS.get(name, 0))


def _without(arrays: Arrays, index: Index, axes: dict[str, tuple[int, ...]]) -> Arrays:
    arrays = dict(arrays)
    for name in arrays.keys() & axes.keys():
        for axis in axes[name]:
            arrays[name] = without(arrays[name], index, axis)
    return arrays
