"""A round for a wide problem. Each column of F is one more row, with unit compliance."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._backend.control import cond, select
from .._backend.matrices import entrywise, joined, matvec, transposed, vecmat
from .._backend.vectors import Flag, largest, some, total
from .._core.linear import compliance_of
from .._core.screen import Survey
from .._core.structure import Face, PerConstraint, Round
from .._methods.base import History, Method, Outcome, Start
from .._model.data import Data
from .._model.layout import stack
from .._model.solution import Status
from .._model.stacked import Stacked
from .._model.structure import Vector
from .._tolerances import convexity_margin, half_precision, negligible, sum_rounding
from .dual import dual_round
from .model import Factored, WideRows, blocks_of, stacked_from
from .schur import Schur

GUESS_STEPS, HASTY_STEPS, STEPS, STEPS_PER_ROW = 20, 40, 60, 4
FAR = 100
FEW_ROWS = 8  # with which Newton steps are few even on a linear cost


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
    def regularised(self) -> tuple[Flag, bool]:
        return some(self.added > 0), False

    def regularisation(self, dx: Vector, du: PerConstraint) -> tuple[Vector, PerConstraint]:
        return self.added * dx, jnp.zeros_like(du)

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
    matrices: Survey

    @staticmethod
    def of(d: Vector, F: Array | None, matrix: Float[Array, "m n"], matrices: Survey) -> "Wide":
        rows = matrix if F is None else joined(matrix, F.T)
        diagonal = Factored(jnp.abs(d), F, d).diagonal()
        definite = ~some(d <= half_precision(d.dtype) * diagonal)
        norms = matvec(entrywise(jnp.square, rows), 1 / d)
        scaling = lax.rsqrt(jnp.where(diagonal > 0, diagonal, largest(diagonal)))
        return Wide(
            rows,
            transposed(rows),
            entrywise(jnp.abs, rows),
            d,
            diagonal,
            scaling,
            definite,
            norms,
            matrices,
        )

    def stack(self, data: Data) -> Stacked:
        return stack(data)

    def suits_interior(self, problem: Stacked) -> Flag | bool:
        """If the costs alone would push x far beyond every limit, they are nearly linear."""
        if len(self.rows) <= FEW_ROWS:
            return False
        limits = jnp.concatenate([problem.lower, problem.upper])
        size = largest(jnp.where(jnp.isfinite(limits), limits, 0))
        pushes = problem.greatest_slopes() > FAR * size * self.d
        return ~self.definite | ((size > 0) & (2 * total(pushes.astype(size.dtype)) > problem.n))

    def minimise(
        self, method: Method, round: Round, history: History
    ) -> tuple[Outcome, Face, History]:
        problem, dual = round.shifted, dual_round(self, round)
        is_guessed, is_convex = round.is_guessed, ~self.curvature_fault(round.given)
        steps = jnp.where(round.may_give_up, HASTY_STEPS, STEPS + STEPS_PER_ROW * len(self.rows))
        steps = jnp.where(is_guessed, GUESS_STEPS, steps)
        steps = jnp.where(is_convex & ~round.knows_face, jnp.minimum(steps, round.max_steps), 0)
        rounding = jnp.array(sum_rounding(self.d.dtype), self.d.dtype)
        start = Start(round.x, round.side, round.is_guessed, steps, rounding, round.saturated)
        outcome, history = method.run(problem, start._replace(subproblem=dual), history)
        on_face = outcome._replace(
            x=jnp.zeros_like(outcome.x),
            side=round.side,
            status=jnp.int32(Status.SOLVED),
            saturated=round.saturated,
            multipliers=round.multipliers,
        )
        outcome = select(round.knows_face, on_face, outcome)

        # Refinement goes further than the round did, with a lighter proximal term.
        compliance, scaling = compliance_of(problem, outcome.side, outcome.saturated), dual.scaling
        curvature = jnp.minimum(
            dual.variables.curvature,
            jnp.maximum(self.d, half_precision(scaling.dtype) / scaling**2),
        )
        factor = self._factor(
            problem, compliance, jnp.where(self.d < 0, self._curvature(scaling), curvature)
        )
        face = Face(
            factor, outcome.side, outcome.saturated, scaling, problem.norms(scaling), rounding
        )
        return (
            outcome._replace(status=jnp.where(is_convex, outcome.status, Status.NONCONVEX)),
            face,
            history,
        )

    def curvature_fault(self, problem: Stacked) -> Flag:
        """Where the equalities hold, each negative entry of d needs a negative pivot to undo it."""

        def by_inertia() -> Flag:
            compliance = jnp.where(problem.is_equality, 0, jnp.full_like(problem.lower, jnp.inf))
            raised = self.d + convexity_margin(self.d.dtype, 1) * (self.diagonal - jnp.abs(self.d))
            factor = self._replace(d=raised).factor(problem, compliance, self.scaling)
            negative = total((factor.inverse < 0).astype(raised.dtype))
            return negative > total((factor.schur.signs < 0).astype(raised.dtype))

        return cond(self.definite, lambda: jnp.array(False), by_inertia)

    def factor(self, problem: Stacked, compliance: PerConstraint, scaling: Vector) -> WideFactor:
        return self._factor(problem, compliance, self._curvature(scaling))

    def _curvature(self, scaling: Vector) -> Vector:
        """d, with a proximal term where it is lost in the rounding of the rest."""
        stiffest = largest(self.diagonal * scaling**2)
        least = half_precision(scaling.dtype) * jnp.where(stiffest > 0, stiffest, 1) / scaling**2
        return jnp.where(jnp.abs(self.d) > negligible(least.dtype) * self.diagonal, self.d, least)

    def _factor(self, problem: Stacked, compliance: PerConstraint, curvature: Vector) -> WideFactor:
        of_rows, of_kinks, of_bounds = blocks_of(compliance, problem.row_map, jnp.inf)
        inverse = 1 / (curvature + 1 / of_bounds + (0 if of_kinks is None else 1 / of_kinks))
        of_rows = jnp.pad(of_rows, (0, len(self.rows) - len(of_rows)), constant_values=1)
        schur = Schur.of(self.rows, self.columns, inverse, of_rows)
        added = jnp.where(inverse != 0, curvature - self.d, 0)
        curvature = self.d + added
        return WideFactor(self.rows, problem.row_map, schur, curvature, added, inverse, compliance)
