"""Digits and factors that a kernel needs, but that a float32 result does not carry."""

from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from .._backend.control import update_if
from .._backend.form import data_type
from .._core.result import Result
from .._core.scaling import equilibrate
from .._linalg.basis import Basis
from .._linalg.face import factor_face
from .._model.data import Data
from .._model.layout import stack
from .._model.solution import Status
from .._model.stacked import Stacked
from .._tolerances import dependence_tol, is_widened

Tree = TypeVar("Tree")


def rounded(array: Float[Array, "..."]) -> Float[Array, "..."]:
    """The values that the kernel will return."""
    if not is_widened(array.dtype):
        return array
    kind = jnp.finfo(data_type(array.dtype))
    return lax.reduce_precision(array, kind.nexp, kind.nmant)


def low_parts(floats: Tree) -> Tree | None:
    """What rounding to float32 loses, so that two such numbers keep 48 bits. None for float64."""
    if data_type(jax.tree.leaves(floats)[0].dtype) != np.float32:
        return None
    return jax.tree.map(lambda array: array - rounded(array), floats)


def with_low_parts(floats: Tree, low: Any) -> Tree:
    return floats if low is None else jax.tree.map(jnp.add, floats, low)


def with_working_basis(result: Result, data: Data) -> Result:
    """A solve's result, with a basis of the true Q in the kernel's precision and balanced units."""
    problem = stack(data)
    scaling = equilibrate(problem).scaling
    # Flat rows are orthonormal only in the units in which they were found.
    stale = result.regularised | is_widened(scaling.dtype) | jnp.any(result.face.flat)
    basis = update_if(
        stale & (result.status == Status.SOLVED),
        lambda basis: basis_of(
            problem, basis.side, problem.is_equality & (basis.side != 0), scaling
        ),
        result.face,
    )
    return result._replace(face=basis, scaling=scaling, regularised=jnp.array(False))


def basis_of(
    problem: Stacked,
    side: Float[Array, " k"],
    is_equality: Bool[Array, " k"],
    scaling: Float[Array, " n"],
) -> Basis:
    """Factor a working set. Only the marked equalities join it, whatever other limits are equal."""
    gap = jnp.where(is_equality, 0, jnp.ones_like(side))
    pivot_tol = jnp.array(dependence_tol(side.dtype), side.dtype)
    basis = factor_face(problem._replace(lower=-gap, upper=gap), side, scaling, pivot_tol)
    return basis._replace(side=jnp.where(side < 0, -jnp.abs(basis.side), basis.side))
