"""A method's problem padded with variables, up to the size at which a CPU works fastest.

They have no bounds, and their slots in the basis are flat and empty, so nothing ever moves them.
"""

import jax.numpy as jnp

from .._backend.simd import fastest_size, padded
from .._backend.vectors import indices
from .._linalg.basis import FLAT, Basis
from .._methods.base import Outcome
from .._model.dense import DenseRows
from .._model.stacked import Stacked


def with_padding_slots(basis: Basis, n: int) -> Basis:
    """For a basis whose directions are padded already."""
    is_padding = indices(len(basis.constraint)) >= n
    return basis._replace(constraint=jnp.where(is_padding, FLAT, basis.constraint))


def with_padding(problem: Stacked) -> Stacked:
    """A basis has its padding from the start, which saves copying it."""
    size = fastest_size(problem.n)
    rows = DenseRows(padded(problem.rows, problem.m, size))
    return problem._replace(objective=problem.objective.padded(size), row_map=rows)


def without_padding(outcome: Outcome, n: int) -> Outcome:
    assert outcome.basis is not None
    directions, constraint = outcome.basis[:2]
    basis = outcome.basis._replace(directions=directions[:n, :n], constraint=constraint[:n])
    return outcome._replace(x=outcome.x[:n], basis=basis)
