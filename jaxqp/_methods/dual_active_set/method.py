"""The dual active set method of Goldfarb and Idnani, on a conjugate basis.

x always minimises the objective on the working set, with multipliers of the right sign. Each step
pushes x towards the most violated constraint, until that holds and joins the working set, or a
multiplier reaches zero and its constraint leaves.

A soft row's multiplier also stops at its cap, and the row is then saturated. A saturated row that
x has come to meet is pushed the other way, with a falling multiplier. For quadratic penalties, see
`stiff_rows`.
"""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp

from ..._backend.loops import nested_loop
from ..._backend.vectors import Flag, Index, gather, indices
from ..._model.solution import RUNNING, Status, status_of
from ..._model.stacked import Stacked
from ..base import Factors, History, Method, Outcome, Start
from .pricing import first_edges, price, prices_of
from .start import Point, dual_feasible_point, dual_signs
from .state import PUSHING, DualState, Entering
from .step import push


class DualActiveSet(Method):
    """The default method, and the fastest: the dual active set of Goldfarb and Idnani.

    It starts at the unconstrained minimum, needs no feasible point, and takes about as many steps
    as there are binding constraints. A soft row that is never violated costs no step.

    A trace's `details` are `entering`, the number of the constraint that x is being pushed to (the
    rows of A, then those of G, then the bounds; -1 at the end), and its `violation`.

    Args:
        fallback: if False, take one round alone, which compiles sooner. That settles a well-scaled
            problem with a positive definite Q, and calls what it cannot settle `INACCURATE`.
        max_steps: the most changes of the working set; by default `200 + 40 (n + k)` for n
            variables and k rows and bounds.
        tol: the largest relative error to call solved: by default 2e-9 in float64 and 2e-4 in
            float32.
        batching: `"sequential"`, `"lock_step"`, or `"auto"` for the first on a CPU only.

    >>> import jaxqp
    >>> solver = jaxqp.DualActiveSet(fallback=False)
    >>> jaxqp.solve([[2, 0], [0, 2]], [-2, -5], G=[1, 2], h=3, lb=0, solver=solver).steps.item()
    1
    """

    fallback: bool = eqx.field(default=True, static=True, kw_only=True)

    takes_factors = True
    details = ("entering", "violation")

    def __check_init__(self) -> None:
        if not isinstance(self.fallback, bool):
            raise ValueError(f"fallback must be True or False, not {self.fallback!r}.")

    def run(self, problem: Stacked, start: Start, history: History) -> tuple[Outcome, History]:
        assert start.factors is not None
        begin = dual_feasible_point(problem, start)
        end = _iterate(problem, begin, start.factors, start.max_steps, history)
        # An equality that x meets, and that depends on the others, is no contradiction.
        implied = (end.status == Status.INFEASIBLE) & (end.entering.violation <= 0)
        stopped = status_of(
            (end.status < 0, Status.MAX_STEPS), (implied, Status.SOLVED), (True, end.status)
        )
        multipliers = gather(end.duals, end.basis.slot) + problem.capped(end.saturated)
        # The engine completes this proof with the entering normal's expansion in the working ones.
        farkas = jnp.where(indices(problem.k) == end.entering.constraint, end.entering.side, 0)
        outcome = Outcome(end.x, end.basis.side, stopped, end.steps, farkas, None, end.saturated)
        return outcome._replace(basis=end.basis, multipliers=multipliers), end.history


@jax.named_scope("iterate")
def _iterate(
    problem: Stacked, begin: Point, factors: Factors, max_steps: Index, history: History
) -> DualState:
    """Step until nothing is violated, or the entering constraint cannot be met."""
    prices, dtype = prices_of(problem, factors), problem.c.dtype

    def is_pushing(state: DualState) -> Flag:
        return (state.status == PUSHING) & (state.steps < max_steps)

    def is_due(state: DualState) -> Flag:
        return state.status == RUNNING

    x, basis, saturated, duals, steps = begin
    zero, signs = jnp.zeros((), dtype), dual_signs(problem, basis, factors.norms)
    caps = None if problem.caps is None else gather(problem.caps * factors.norms, basis.constraint)
    nothing = Entering(jnp.int32(0), zero, zero, zero, zero, jnp.array(False))
    edges, status = first_edges(problem), jnp.int32(RUNNING)
    state = DualState(
        x, basis, saturated, duals, signs, caps, zero, edges, nothing, status, steps, history
    )
    choose = functools.partial(price, problem, factors, prices)
    step = functools.partial(push, problem, factors)
    return nested_loop(is_due, choose, is_pushing, step, state)
