"""A method's problem with idle variables added, up to the size at which a CPU works fastest.

They have no bounds, and their slots in the basis are flat and empty, so nothing ever moves them.
"""

import dataclasses

from jaxtyping import Array, Float

from .._arrays.simd import fastest_size, padded
from .._linalg.basis import FLAT
from .._methods.base import Factors, Outcome
from .._model.gram import Gram
from .._model.stacked import Stacked


def with_idle_variables(
    problem: Stacked, x: Float[Array, " n"], factors: Factors
) -> tuple[Stacked, Float[Array, " size"], Factors]:
    Q, basis, size = problem.Q, factors.basis, fastest_size(problem.n)
    if isinstance(Q, Gram):
        Q = dataclasses.replace(Q, R=padded(Q.R, len(Q.R), size))
    else:
        Q = padded(Q, size, size)
    rows = padded(problem.rows, problem.m, size)
    factors = factors._replace(
        basis=basis._replace(
            directions=padded(basis.directions, size, size),
            constraint=padded(basis.constraint, size, value=FLAT),
        ),
        weights=None if factors.weights is None else padded(factors.weights, size),
        units=padded(factors.units, size, value=1),
    )
    return problem._replace(Q=Q, c=padded(problem.c, size), rows=rows), padded(x, size), factors


def without_idle_variables(outcome: Outcome, n: int) -> Outcome:
    assert outcome.basis is not None
    directions, constraint = outcome.basis[:2]
    basis = outcome.basis._replace(directions=directions[:n, :n], constraint=constraint[:n])
    return outcome._replace(x=outcome.x[:n], basis=basis)
