"""The answer for one stacked problem, and its public form."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._backend.form import data_type
from .._backend.vectors import Flag, Index, every, inner, largest
from .._core.screen import Screened
from .._model.data import Data
from .._model.layout import Layout, pressed, price_of_crossing
from .._model.solution import RUNNING, Certificate, Residuals, Solution, Status
from .._model.stacked import Saturated, Stacked
from .._tolerances import data_noise, is_widened


class WorkingSet(NamedTuple):
    """A face without factors."""

    side: Float[Array, " k"]  # +1 for a constraint that is working at its upper limit, -1 lower

    @property
    def factors(self) -> tuple[Array, ...]:
        return ()


class Result(NamedTuple):
    """While its status is RUNNING, it holds the guess from which the next attempt starts."""

    x: Float[Array, " n"]
    multipliers: Float[Array, " k"]
    saturated: Saturated
    face: Any  # a `WorkingSet`, or a dense problem's `Basis`, which has its factors too
    scaling: Float[Array, " n"]  # by which the variables weigh alike
    regularised: Flag  # the factors are those of Q with a proximal term
    binding: Float[Array, " k"]  # the side of each constraint that x meets
    degenerate: Flag  # one of those is outside the working set
    status: Index
    steps: Index
    farkas: Float[Array, " k"]
    ray: Float[Array, " n"]

    @property
    def has_basis(self) -> bool:
        return not isinstance(self.face, WorkingSet)

    @property
    def active(self) -> Float[Array, " k"]:
        """The side of each constraint that is working or saturated."""
        return self.face.side if self.saturated is None else self.face.side + self.saturated

    @property
    def factors(self) -> tuple[Array, ...]:
        """The large parts that only kernels read."""
        return *self.face.factors, self.scaling

    def with_side(self, side: Float[Array, " k"]) -> "Result":
        return self._replace(face=self.face._replace(side=side))

    def without_report(self) -> "Result":
        """What a derivative needs of it, so that the solve need not write the rest."""
        nothing: Any = None
        return self._replace(steps=nothing, farkas=nothing, ray=nothing)


def unsolved(problem: Stacked) -> Result:
    """A cold start: the origin, and an empty working set."""
    zeros, nowhere, no = jnp.zeros_like(problem.c), jnp.zeros_like(problem.lower), jnp.array(False)
    point = zeros, nowhere, None if problem.caps is None else nowhere, WorkingSet(nowhere)
    return Result(
        *point, zeros + 1, no, nowhere, no, jnp.int32(RUNNING), jnp.int32(0), nowhere, zeros
    )


def unless_faulty(result: Result, screened: Screened) -> Result:
    sound = screened.status == RUNNING
    return result._replace(
        status=jnp.where(sound, result.status, screened.status),
        x=jnp.where(sound, result.x, 0),
        farkas=jnp.where(sound, result.farkas, screened.farkas),
    )


def settled(problem: Stacked, result: Result, tol: float) -> Result:
    """The result as it is returned: rounded to the data's type, and even if it failed, finite
    and within its hard bounds."""
    x, multipliers, status = result.x, result.multipliers, result.status
    is_wrong = (result.face.side * multipliers < 0) & (problem.lower != problem.upper)
    multipliers = jnp.where(is_wrong, 0, multipliers)
    if problem.caps is not None:
        within = jnp.clip(multipliers, -problem.caps, problem.caps)
        multipliers = jnp.where(result.face.side != 0, within, multipliers)
    if is_widened(x.dtype):
        kind = jnp.finfo(data_type(x.dtype))
        x, multipliers = (lax.reduce_precision(v, kind.nexp, kind.nmant) for v in (x, multipliers))
        fits = every(jnp.isfinite(jnp.concatenate([x, multipliers])))
        if tol < data_noise(x.dtype):  # so strict that this rounding can break it
            fits &= every(jnp.abs(x - result.x) <= tol * jnp.abs(x))
        status = jnp.where((status == Status.SOLVED) & ~fits, Status.INACCURATE, status)
    x = jnp.where(jnp.isfinite(x), x, 0)
    if problem.bounded:  # a caller may act on x without reading the status
        hard = ~problem.soft[problem.m :]
        lb, ub = (jnp.where(hard & jnp.isfinite(limit), limit, x) for limit in problem.bounds)
        x = jnp.where(x < lb, lb, jnp.where(x > ub, ub, x))
    multipliers = jnp.where(status == Status.SOLVED, multipliers, 0)
    # An equality is at both limits: name the one that it presses on.
    side = result.face.side
    side = jnp.where((multipliers == 0) | (side == 0), side, jnp.sign(multipliers))
    return result._replace(x=x, multipliers=multipliers, status=status).with_side(side)


def to_solution(data: Data, given: Stacked, result: Result) -> Solution:
    """With the objective and the residuals of `given`, which is `stack(data)`."""
    layout, x, multipliers = Layout.of(data), result.x, result.multipliers
    _, active, active_box = layout.split(result.active.astype(jnp.int32))
    if (side := pressed(data)) is not None:  # whatever the sign of the multiplier without that cost
        active_box = jnp.where(side != 0, side.astype(jnp.int32), active_box)

    gradient, violations = given.gradient(x), jnp.maximum(given.violations(given.values(x)), 0)
    # What the penalties add to the primal objective, and take from the dual one.
    priced = 0 if given.caps is None else inner(jnp.abs(multipliers), given.soft * violations)
    residuals = Residuals(
        largest(jnp.where(given.soft, 0, violations)),
        largest(gradient + given.combine(multipliers)),
        jnp.abs(inner(x, gradient) + priced + inner(given.limits(multipliers), multipliers)),
    )
    objective = given.value(x) + price_of_crossing(data)
    return Solution(
        x,
        jnp.where(result.status == Status.INVALID_INPUT, 0, objective),
        *layout.split_multipliers(multipliers),
        result.status,
        active,
        active_box,
        result.steps,
        residuals,
        Certificate(result.ray, *layout.split_multipliers(result.farkas)),
    )
