"""The log-barrier problem in the problem's own variables, with a structure's factor."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._backend.form import Batching
from .._backend.kernel import run_program
from .._backend.program import Program
from .._backend.stages import Stage
from .._backend.vectors import Flag, Scalar
from .._core.linear import solve_exactly
from .._core.result import Result
from .._core.structure import Factor, PerConstraint, Structure
from .._methods.interior_point.barrier import Barrier
from .._methods.interior_point.elimination import Slacks, reciprocal
from .._model.data import Data
from .._model.layout import stack
from .._model.stacked import Stacked
from .._model.structure import Vector
from .._preparation import matrices_of, structure_of


class NaturalResponse(NamedTuple):
    compliance: PerConstraint
    scaling: Vector

    def to(
        self,
        data: Data,
        batching: Batching,
        curvature: PerConstraint,
        gradient: Vector,
        du: PerConstraint,
        shift: PerConstraint,
    ) -> tuple[Vector, PerConstraint, PerConstraint]:
        """The multipliers stay among the unknowns, so that a huge curvature costs no digits."""
        problem, n, takes_part = stack(data), len(gradient), self.compliance < jnp.inf
        compliance = reciprocal(curvature, takes_part & (self.compliance > 0))
        constants = lax.stop_gradient((data, self))

        def product(vector: Array) -> Array:
            dx, du = jnp.split(vector, [n])
            slopes = problem.objective.times(dx) + problem.combine(du)
            return jnp.concatenate([slopes, problem.values(dx) - compliance * du])

        def solve(_: Any, vector: Array) -> Array:
            program = Program(_RESPONSE_STAGES, batching, blank=_vector_of)
            return run_program(program, (*constants, vector))

        rhs = -jnp.concatenate([gradient + problem.combine(du), shift])
        dx, more = jnp.split(lax.custom_linear_solve(product, rhs, solve, symmetric=True), [n])
        return dx, du + more, jnp.where(takes_part, compliance * more, problem.values(dx) + shift)


class NaturalSystem(NamedTuple):
    """A `NewtonSystem`."""

    problem: Stacked
    structure: Structure
    gradient: Vector  # at the optimum, with the saturated constraints' prices
    scaling: Vector
    compliance: PerConstraint  # of the last step
    multipliers: PerConstraint  # at its end

    def solved(
        self, step: Vector, curvature: PerConstraint, multipliers: PerConstraint
    ) -> tuple["NaturalSystem", Vector, PerConstraint]:
        problem, equal = self.problem, self.problem.is_equality
        compliance = jnp.where(equal, 0, 1 / curvature)
        multipliers = jnp.where(equal, self.multipliers, multipliers)
        rhs = -(self.gradient + problem.objective.times(step) + problem.combine(multipliers))
        factor, still = self.structure.factor(problem, compliance, self.scaling), 0 * curvature
        dx, du = solve_exactly(problem, factor, compliance, self.scaling, rhs, still)
        moves = jnp.where(compliance < jnp.inf, compliance * du, problem.values(dx))
        return self._replace(compliance=compliance, multipliers=multipliers + du), dx, moves

    def finished(self, step: Vector, multipliers: Array) -> tuple[Any, Vector, Array, Flag]:
        multipliers = jnp.where(self.problem.is_equality, self.multipliers, multipliers)
        return NaturalResponse(self.compliance, self.scaling), step, multipliers, jnp.array(True)


def barrier_around(
    data: Data, optimum: Result, mu: Scalar
) -> tuple[Barrier, NaturalSystem, Vector, Slacks, PerConstraint]:
    """It starts at the optimum, with slacks for values that lie some way inside the hard limits."""
    problem, x, scaling = stack(data), optimum.x, optimum.scaling
    values, norms, width = problem.values(x), problem.norms(scaling), problem.upper - problem.lower
    room = jnp.stack([problem.upper - values, values - problem.lower])
    capped = problem.penalty_multipliers(x, optimum.saturated)
    barrier = Barrier.of(problem, (room < jnp.inf) & (width > 0) & (norms > 0), capped, mu)

    # About as far as the path would be from each limit, if that were the only one.
    margin = mu / (jnp.abs(optimum.multipliers) + jnp.sqrt(mu) / norms)

    structure = structure_of(None, matrices_of(data))
    gradient = problem.gradient(x) + problem.combine(capped)
    system = NaturalSystem(problem, structure, gradient, scaling, values, optimum.multipliers)
    return barrier, system, jnp.zeros_like(x), *barrier.start(problem, room, margin)


def _factor(structure: Structure, inputs: tuple[Data, NaturalResponse]) -> Factor:
    return structure.factor(stack(inputs[0]), *inputs[1])


def _solve(factor: Factor, inputs: tuple[Data, NaturalResponse, Array]) -> Array:
    data, (compliance, scaling), vector = inputs
    rhs, shift = jnp.split(vector, [len(scaling)])
    moved = jnp.concatenate(solve_exactly(stack(data), factor, compliance, scaling, rhs, shift))
    return jnp.where(jnp.isfinite(moved), moved, 0)  # where no centre was found


def _vector_of(inputs: tuple[Data, NaturalResponse, Array]) -> Array:
    return inputs[2]


_RESPONSE_STAGES = (
    Stage(structure_of, lambda inputs: matrices_of(inputs[0])),
    Stage(_factor, lambda inputs: inputs[:2]),
    Stage(_solve),
)
