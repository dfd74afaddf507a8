"""A wide problem for the Newton engine. Each column of F is one more row, with unit compliance."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._backend.control import cond
from .._backend.matrices import entrywise, joined, matvec, transposed, vecmat
from .._backend.vectors import Flag, largest, some, total
from .._model.stacked import Stacked
from .._model.structure import Vector
from .._core.structure import Centre, PerConstraint
from .._tolerances import convexity_margin, half_precision
from .dual import DualRound, dual_round
from .model import Factored, WideRows, blocks_of, stacked_from
from .schur import Schur


class WideFactor(NamedTuple):
    """A `Factor`. Of a variable's bound and kink, the stiffer takes up what is left of `rhs`."""

    rows: Float[Array, "r n"]
    layout: WideRows
    schur: Schur
    curvature: Vector  # d with its regularisation
    added: Vector
    inverse: Vector  # of each variable's whole stiffness; zero if it is fixed
    compliance: PerConstraint

    @property
    def regularisation(self) -> tuple[Vector, PerConstraint]:
        return self.added, jnp.zeros_like(self.compliance)

    @property
    def is_exact(self) -> Flag:
        return ~some(self.added > 0) & self.schur.is_well_conditioned

    def solve(self, rhs: Vector, shift: PerConstraint) -> tuple[Vector, PerConstraint]:
        of_rows, of_kinks, of_bounds = blocks_of(self.compliance, self.layout, jnp.inf)
        row_shift, kink_shift, main_shift = blocks_of(shift, self.layout, 0)
        zeros = jnp.zeros_like(rhs)
        main, kink_leads, other, other_shift = of_bounds, zeros > 0, zeros, zeros
        if of_kinks is not None and kink_shift is not None:
            kink_leads, main = of_kinks < of_bounds, jnp.minimum(of_kinks, of_bounds)
            other = jnp.maximum(of_kinks, of_bounds)
            other = jnp.where(other > 0, 1 / other, 0)  # of two that are working, one is enough
            other_shift = jnp.where(kink_leads, main_shift, kink_shift)
            main_shift = jnp.where(kink_leads, kink_shift, main_shift)

        pull = rhs + other * other_shift + main_shift / main
        alone = jnp.where(main > 0, self.inverse * pull, main_shift)
        row_shift = jnp.pad(row_shift, (0, len(self.rows) - len(row_shift)))
        dy = self.schur.solve(matvec(self.rows, alone) - row_shift)
        from_rows = vecmat(dy, self.rows)
        dx = alone - self.inverse * from_rows

        of_other = other * (dx - other_shift)
        of_main = jnp.where(main < jnp.inf, rhs - self.curvature * dx - from_rows - of_other, 0)
        dkinks = None if of_kinks is None else jnp.where(kink_leads, of_main, of_other)
        dbounds = jnp.where(kink_leads, of_other, of_main)
        return dx, stacked_from(dy[: len(of_rows)], dkinks, dbounds, len(shift))


class Wide(NamedTuple):
    """A `Structure`."""

    rows: Float[Array, "r n"]  # those of A and G, then the columns of F
    columns: Float[Array, "n r"]
    magnitudes: Float[Array, "r n"]
    d: Vector
    diagonal: Vector  # of Q, without cancellation
    scaling: Vector  # with which that is 1, where it is not 0
    definite: Flag  # d is so far above zero that it needs no proximal term
    row_norms: Float[Array, " r"]  # squared, in the metric of the inverse of that diagonal

    @staticmethod
    def of(d: Vector, F: Array | None, matrix: Float[Array, "m n"]) -> "Wide":
        rows = matrix if F is None else joined(matrix, F.T)
        diagonal = Factored(jnp.abs(d), F, d).diagonal()
        definite = ~some(d <= half_precision(d.dtype) * diagonal)
        norms = matvec(entrywise(jnp.square, rows), 1 / d)
        scaling = lax.rsqrt(jnp.where(diagonal > 0, diagonal, largest(diagonal)))
        return Wide(
            rows, transposed(rows), entrywise(jnp.abs, rows), d, diagonal, scaling, definite, norms
        )

    @property
    def suspects_swelling(self) -> bool:
        return True

    def curvature_fault(self, problem: Stacked) -> Flag:
        """Where the equalities hold, each negative entry of d needs a negative pivot to undo it."""

        def by_inertia() -> Flag:
            compliance = jnp.where(problem.is_equality, 0, jnp.full_like(problem.lower, jnp.inf))
            raised = self.d + convexity_margin(self.d.dtype, 1) * (self.diagonal - jnp.abs(self.d))
            factor = self._replace(d=raised).factor(problem, compliance, self.scaling)
            negative = total((factor.inverse < 0).astype(raised.dtype))
            return negative > total((factor.schur.signs < 0).astype(raised.dtype))

        return cond(self.definite, lambda: jnp.array(False), by_inertia)

    def round(self, problem: Stacked, centre: Centre) -> DualRound:
        return dual_round(self, problem, centre)

    def factor(self, problem: Stacked, compliance: PerConstraint, scaling: Vector) -> WideFactor:
        of_rows, of_kinks, of_bounds = blocks_of(compliance, problem.row_map, jnp.inf)
        stiffest = largest(self.diagonal * scaling**2)
        least = half_precision(scaling.dtype) * jnp.where(stiffest > 0, stiffest, 1) / scaling**2
        curvature = jnp.where(jnp.abs(self.d) >= least, self.d, least)
        inverse = 1 / (curvature + 1 / of_bounds + (0 if of_kinks is None else 1 / of_kinks))
        of_rows = jnp.pad(of_rows, (0, len(self.rows) - len(of_rows)), constant_values=1)
        schur = Schur.of(self.rows, self.columns, inverse, of_rows)
        added = jnp.where(inverse != 0, curvature - self.d, 0)
        curvature = self.d + added
        return WideFactor(self.rows, problem.row_map, schur, curvature, added, inverse, compliance)

    def offset_rows(self, problem: Stacked) -> Float[Array, "m n"] | None:
        return problem.row_map.matrix if len(problem.row_map.matrix) else None

    def completed(self, problem: Stacked, farkas: PerConstraint) -> PerConstraint:
        return farkas
