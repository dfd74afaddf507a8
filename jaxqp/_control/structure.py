"""A control problem for the Newton engine."""

import functools
from typing import NamedTuple

import jax.numpy as jnp

from .._backend.control import cond, update_if, while_loop
from .._backend.matrices import joined
from .._backend.vectors import Flag, Index, every
from .._model.stacked import Stacked
from .._model.structure import Vector
from .._core.structure import Centre, PerConstraint
from .._tolerances import convexity_margin, half_precision
from .factor import ControlFactor, StageLimits, sharpness_of
from .lagrangian import LagrangianRound, lagrangian_round
from .model import ControlRows
from .riccati import Hessians, Riccati, balancing_costates, blank_riccati, refactored
from .runaway import clipped_loop, overdrives

RUNAWAY_ROUND = 4  # the one after the first that is sharp


class Control(NamedTuple):
    """A `Structure`. It holds the regulator's factor, which serves the stages without limits."""

    hessians: Hessians
    rows: ControlRows
    regulator: Riccati
    curvatures: Vector  # each variable's own, with that of the stages after it
    definite: Flag
    convex: Flag

    @staticmethod
    def of(hessians: Hessians, rows: ControlRows) -> "Control":
        """If a pivot is not clearly positive, convexity is tested with a margin for rounding."""
        (_, nx, _), blank, dtype = rows.sizes, blank_riccati(rows), rows.stages.dtype
        no_weights = jnp.zeros_like(blank.diagonal), blank.of_rows

        def factor(carry: tuple[Riccati, Flag, Index]) -> tuple[Riccati, Flag, Index]:
            last, _, tries = carry
            margin = tries.astype(dtype) * convexity_margin(dtype, rows.sizes[2])
            last = last._replace(diagonal=blank.diagonal)
            riccati = refactored(last, hessians, rows, *no_weights, margin)
            pivots, curvatures = riccati.table.pivots[:-1], riccati.table.curvatures[:-1, nx:]
            return riccati, every(pivots > half_precision(dtype) * jnp.abs(curvatures)), tries + 1

        regulator, _, tries = while_loop(
            lambda carry: ~carry[1] & (carry[2] < 2),
            factor,
            (blank, jnp.array(False), jnp.int32(0)),
        )
        table = regulator.table
        curvatures = jnp.abs(table.curvatures.ravel()[: rows.shape[1]])
        convex = every(~(table.pivots[:-1] < 0))
        return Control(hessians, rows, regulator, curvatures, tries == 1, convex)

    def curvature_fault(self, problem: Stacked) -> Flag:
        return ~self.convex

    def round(self, problem: Stacked, centre: Centre) -> LagrangianRound:
        if problem.bounded:
            runs_away = cond(
                centre.round == RUNAWAY_ROUND,
                lambda: overdrives(problem, centre),
                lambda: jnp.array(False),
            )
            restart = functools.partial(clipped_loop, problem, self.regulator.table)
            centre = update_if(runs_away, restart, centre)
        return lagrangian_round(self, problem, centre)

    def factor(self, problem: Stacked, compliance: PerConstraint, scaling: Vector) -> ControlFactor:
        limits, sharpness = StageLimits(self.rows, problem.bounded), sharpness_of(10, scaling.dtype)
        own = compliance[self.rows.equations :]
        added = jnp.where(own < jnp.inf, limits.squared_norms(scaling) / sharpness, 0)
        proximal = jnp.where(self.definite, 0, 1 / (sharpness_of(8, scaling.dtype) * scaling**2))
        weights = 1 / (own + added)
        riccati = refactored(
            self.regulator, self.hessians, self.rows, *limits.split(weights, proximal)
        )
        return ControlFactor(riccati.table, self.rows, weights, proximal, added)

    @property
    def suspects_swelling(self) -> bool:
        """The costates of an unstable plant are rightly that large."""
        return False

    def offset_rows(self, problem: Stacked) -> None:
        return None

    def completed(self, problem: Stacked, farkas: PerConstraint) -> PerConstraint:
        """The costates follow from the limits."""
        rows, limits = self.rows, StageLimits(self.rows, problem.bounded)
        usable = jnp.isfinite(problem.limits(farkas)) & ~problem.soft
        own = jnp.where(usable, farkas, 0)[rows.equations :]
        return joined(balancing_costates(rows, limits.combine(own))[0], own)
