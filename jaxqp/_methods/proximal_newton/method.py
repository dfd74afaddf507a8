"""One round of the proximal method of multipliers, by Newton steps with an exact line search.

Proximal terms on x and on the multipliers make the optimality conditions those of a smooth,
piecewise quadratic function. A step goes to the minimum of the present piece, or as far towards it
as pays, and so changes many constraints at once. After Rockafellar (1976); it is also the basis of
QPALM and ProxQP. The structure chooses the function's variables, and factors its Hessian.
"""

from typing import Any, ClassVar, NamedTuple, Protocol

import jax
import jax.numpy as jnp

from ..._backend.control import cond, while_loop
from ..._backend.vectors import Flag, Index, Scalar
from ..._model.solution import RUNNING, Status, status_of
from ..._model.stacked import Stacked
from ..base import History, Interior, Method, Outcome, Start
from .line_search import LineProfile, minimum_along

# On its own piece a Newton step has length 1. Further from that, the factor was too rough.
FULL_STEP_TOL = 1e-2


class Subproblem(Protocol):
    """The function of a round. Its points and directions are pytrees of its own."""

    def first_point(self, start: Start) -> tuple[Any, Flag | bool]:
        """A point, and whether the step from it must be a full one, as from a guessed piece."""

    def newton_direction(self, point: Any) -> tuple[Any, LineProfile]:
        """With a zero slope if the point is the minimum already."""

    def moved(self, point: Any, direction: Any, length: Scalar) -> Any: ...

    def has_arrived(self, point: Any) -> Flag | bool:
        """Whether it can tell, with no factor, that the point is the minimum."""

    def outcome(self, point: Any, status: Index, steps: Index) -> Outcome: ...


class NewtonState(NamedTuple):
    point: Any
    full_step: Flag
    status: Index
    steps: Index


class ProximalNewton(Method):
    """The method for structured problems: a proximal method of multipliers with Newton steps.

    It changes many constraints a step, and each step takes time in proportion to the number of
    variables, or to the horizon. It is the default of `solve_mpc`, and of `solve` for a wide
    problem with a scalar, flat, `Diagonal` or `LowRank` Q. Pass it to change its settings, or to
    choose it whatever the shapes are. It takes no Q that is a matrix. Where its steps would be
    many, as on a linear cost, it starts from the end of `InteriorPoint`.

    Args:
        max_steps: the most steps; by default `200 + 40 (n + k)` for n variables and k rows and
            bounds.
        tol: the largest relative error to call solved: by default 2e-9 in float64 and 2e-4 in
            float32.
        batching: `"sequential"`, `"lock_step"`, or `"auto"` for the first on a CPU only.

    >>> import jaxqp
    >>> solver = jaxqp.ProximalNewton()
    >>> print(jaxqp.solve(1, [-1, -0.5, 1], A=[1, 1, 1], b=1, lb=0, solver=solver).x)
    [0.75 0.25 0.  ]
    """

    takes_structure = True
    interior: ClassVar[Interior] = "if_slow"

    def run(self, problem: Stacked, start: Start, history: History) -> tuple[Outcome, History]:
        subproblem: Subproblem = start.subproblem

        def step(state: NewtonState) -> NewtonState:
            direction, line = subproblem.newton_direction(state.point)
            arrived, one = ~(line.slope < 0), jnp.ones_like(line.slope)
            length, crosses, endless = cond(
                state.full_step | arrived,
                lambda: (jnp.where(state.full_step, one, 0), state.full_step, jnp.array(False)),
                lambda: minimum_along(line),
            )
            on_piece = ~crosses & (line.first == 1) & (jnp.abs(length - 1) < FULL_STEP_TOL)
            point = subproblem.moved(state.point, direction, length)
            ended = on_piece | ~(length > 0) | subproblem.has_arrived(point)
            status = status_of((endless, Status.INFEASIBLE), (ended, Status.SOLVED))
            return NewtonState(point, jnp.array(False), status, state.steps + (length != 0))

        def goes_on(state: NewtonState) -> Flag:
            return (state.status == RUNNING) & (state.steps < start.max_steps)

        point, full_step = subproblem.first_point(start)
        first = NewtonState(point, jnp.asarray(full_step), jnp.int32(RUNNING), jnp.int32(0))
        with jax.named_scope("iterate"):
            point, _, status, steps = while_loop(goes_on, step, first)
        status = jnp.where(status == RUNNING, Status.MAX_STEPS, status)
        return subproblem.outcome(point, status, steps), history
