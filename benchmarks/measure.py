"""One solver on one batch: microseconds per problem, with the error of what was timed."""

import jax
import jax.numpy as jnp

from .c_solvers import run_daqp
from .jax_solvers import jaxqp_solve, moreau_solve, on_device, qpax_differentiable, qpax_solve
from .reference import largest_error
from .timing import best_warm_time, timed

SOLVERS = ("jaxqp", "DAQP", "qpax", "Moreau")  # in lower case, each names its package
SOLVE = {"jaxqp": jaxqp_solve, "qpax": qpax_solve, "Moreau": moreau_solve}
DIFFERENTIABLE = SOLVE | {"qpax": qpax_differentiable}


def measure(solver, data, exact, with_gradient):
    """Yields the figures as they come, so that a time limit keeps the earlier ones."""
    to_microseconds = 1e6 / len(exact.x)
    if solver == "DAQP":
        x, seconds = run_daqp(data)
        yield {"solve": seconds * to_microseconds, "solve error": largest_error(x, exact.x)}
        return

    arrays, solve = jax.block_until_ready(on_device(data)), SOLVE[solver](data)
    (x, *_), first_call = timed(solve, arrays)
    yield {
        "first call": first_call,
        "solve": best_warm_time(solve, arrays) * to_microseconds,
        "solve error": largest_error(x, exact.x),
    }
    if with_gradient:
        solve = DIFFERENTIABLE[solver](data)
        loss = jax.jit(jax.value_and_grad(lambda arrays: jnp.sum(solve(arrays)[0] ** 2)))
        (_, gradient), _ = timed(loss, arrays)
        yield {
            "gradient": best_warm_time(loss, arrays) * to_microseconds,
            "gradient error": largest_error(gradient["c"], exact.gradient),
        }
