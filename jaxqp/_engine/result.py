"""The engine's answer for one stacked problem, and its public form."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._arrays.vectors import Index, Scalar
from .._linalg.basis import Basis
from .._model.layout import Layout
from .._model.solution import Certificate, Residuals, Solution
from .verify import Checked


class Result(NamedTuple):
    x: Float[Array, " n"]
    multipliers: Float[Array, " k"]
    objective: Scalar
    basis: Basis  # of the true Q, if solved
    status: Index
    steps: Index
    residuals: Residuals
    farkas: Float[Array, " k"]
    ray: Float[Array, " n"]


def result_of(checked: Checked, basis: Basis, status: Index, steps: Index) -> Result:
    """A result without a certificate."""
    x, multipliers, objective, residuals, *_ = checked
    # A pinned constraint is at both limits: name the one that it presses on.
    side = jnp.where(multipliers == 0, basis.side, jnp.sign(multipliers))
    no_proof = jnp.zeros_like(multipliers), jnp.zeros_like(x)
    basis = basis._replace(side=side)
    return Result(x, multipliers, objective, basis, status, steps, residuals, *no_proof)


def to_solution(result: Result, layout: Layout) -> Solution:
    _, active, active_box = layout.split(result.basis.side.astype(jnp.int32))
    return Solution(
        result.x,
        result.objective,
        *layout.split(result.multipliers),
        result.status,
        active,
        active_box,
        result.steps,
        result.residuals,
        Certificate(result.ray, *layout.split(result.farkas)),
    )
