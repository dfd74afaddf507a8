"""The signs that parameters declare. CVXPY relies on them to restate a model, so they must hold."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from ..._tolerances import half_precision


class Sign(NamedTuple):
    attribute: str
    parameter: int  # its place among the values
    shape: tuple[int, ...]

    def holds(self, value: Float[Array, "*batch _"]) -> Bool[Array, "*batch"]:
        value = lax.stop_gradient(value) * (-1 if self.attribute in ("nonpos", "NSD") else 1)
        if self.attribute in ("nonneg", "nonpos"):
            return (value >= 0).all(-1)
        # A singular matrix that was computed has eigenvalues just below zero.
        matrix = value.reshape(*value.shape[:-1], *self.shape)
        size = jnp.abs(matrix).max((-2, -1), keepdims=True)
        shift = half_precision(value.dtype) * jnp.eye(self.shape[-1], dtype=value.dtype)
        factor = jnp.linalg.cholesky(matrix / jnp.where(size > 0, size, 1) + shift)
        return jnp.isfinite(factor).reshape(value.shape).all(-1)


def signs_of(parameters: Any) -> tuple[Sign, ...]:
    return tuple(
        Sign(attribute, i, parameter.shape)
        for i, parameter in enumerate(parameters)
        for attribute, is_declared in dict(
            nonneg=parameter.is_nonneg(),
            nonpos=parameter.is_nonpos(),
            PSD=parameter.attributes["PSD"],
            NSD=parameter.attributes["NSD"],
        ).items()
        if is_declared
    )
