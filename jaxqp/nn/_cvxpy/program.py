"""A model's QP as a function of its parameters, in JAX alone."""

import dataclasses
import functools
import hashlib
import pickle
from collections.abc import Sequence
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float

from ..._backend.form import full_precision
from ..._backend.partitioning import any_sharding
from ..._control.stacking import joined_blocks
from ..._tolerances import epsilon
from ..._wide.costs import Diagonal, LowRank
from .affine import Affine, Indices
from .signs import Sign
from .squares import Squares

Values = Sequence[Float[Array, "*#batch _"]]  # the parameters, each flattened
Kind = Literal["matrix", "fit", "wide"]
FIELDS = ("x", "y", "z")  # of a solution: the inputs of a program's outputs


class Square(NamedTuple):
    """The cost `t'Wt/2 + w't` of `t = R x + r`. Vectors are columns, and so is a diagonal W.

    With `columns`, each row of R has one entry, in that column, and R holds only those entries.
    """

    R: Affine
    r: Affine
    W: Affine
    w: Affine
    columns: Indices | None = None

    @property
    def is_fixed(self) -> bool:
        """Whether R'WR is constant. It is then part of a matrix Q, formed in float64."""
        return not (self.R.parts or self.W.parts)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class CanonicalQP:
    """The arrays of a QP by name, to whose objective `squares` and `offset` are added.

    Unless the kind is "matrix", Q is only a diagonal. The squares of a "wide" program become its
    factors, and those of a "fit" the rows of a least squares problem.
    `lb`, `ub` and `h_lower` have a leading axis of candidates, of which the tightest counts.
    Programs compare by content, so a layer that is built twice is compiled once.
    """

    kind: Kind
    arrays: dict[str, Affine]
    squares: tuple[Square, ...]
    offset: Affine
    sign: int
    outputs: tuple[Affine, ...]
    signs: tuple[Sign, ...]

    def is_fit(self, square: Square) -> bool:
        """Whether the solver gets this square whole, with its constant."""
        return self.kind == "fit" and square.columns is None and not square.W.is_zero

    def __post_init__(self) -> None:
        object.__setattr__(self, "_digest", hashlib.sha256(pickle.dumps(vars(self))).digest())

    def __hash__(self) -> int:
        return hash(vars(self)["_digest"])

    def __eq__(self, other: object) -> bool:
        return isinstance(other, CanonicalQP) and vars(self)["_digest"] == vars(other)["_digest"]


@any_sharding
@functools.partial(jax.jit, static_argnames=("program", "dtype"))
@full_precision
def evaluate(
    program: CanonicalQP, values: Values, dtype: DTypeLike
) -> tuple[dict[str, Any], Float[Array, "*batch n"]]:
    """The arguments of `QP`, whose c is NaN where a value is invalid, and c without that mark.

    A matrix has the batch axes of the parameters that enter it.
    """
    faults = [jnp.isnan(value).any(-1) for value in values]
    faults += [~sign.holds(values[sign.parameter]) for sign in program.signs]
    # Even times a zero cotangent, a NaN would reach the gradient of a value that a batch shares.
    values = [jnp.where(jnp.isnan(value), 0, value) for value in values]
    arrays = {name: array(values, dtype) for name, array in program.arrays.items()}
    for name, tightest in (("lb", jnp.max), ("h_lower", jnp.max), ("ub", jnp.min)):
        if name in arrays:
            arrays[name] = tightest(arrays[name], axis=-2)
    Q, c, factors, fits = arrays["Q"], arrays["c"], [], []
    for square in program.squares:
        parts = (_finite(part(values, dtype)) for part in square[:4])
        (R, r, W, w), spoilt = zip(*parts, strict=True)
        slopes = w if program.is_fit(square) else _weigh(W, r) + w
        faults += spoilt
        if square.columns is not None:
            Q = Q + _scattered(W * R * R, square.columns, c.shape[-1])
            c = c + _scattered(R * slopes, square.columns, c.shape[-1])
            continue
        if not program.is_fit(square) or not square.w.is_zero:
            c = c + (R.mT @ slopes)[..., 0]
        if program.kind == "matrix":
            Q = Q if square.is_fixed else Q + R.mT @ _weigh(W, R)
        elif program.is_fit(square) and W.shape[-1] == 1:
            fits.append((R, -r, W))
        elif not square.W.is_zero:
            root, is_indefinite = _root(W, square.W)
            faults.append(is_indefinite)
            if program.is_fit(square):
                fits.append((root @ R, -root @ r, np.ones(square.r.constant.shape, dtype)))
            else:
                factors.append(_weigh(root, R).mT)
    cost: Any = Q
    if program.kind == "fit":
        R, s, weights = (joined_blocks(blocks, 2, axis=-2) for blocks in zip(*fits, strict=True))
        cost = Squares(R, s[..., 0], Q, weights[..., 0])
    elif program.kind == "wide":
        cost = LowRank(joined_blocks(factors, 2), Q) if factors else Diagonal(Q)
    # This also gives c the batch axes of a parameter that enters the offset alone.
    is_invalid = functools.reduce(jnp.logical_or, faults, jnp.array(False))
    return arrays | {"Q": cost, "c": jnp.where(is_invalid[..., None], jnp.nan, c)}, c


@any_sharding
@jax.jit
@full_precision
def multiplied_out(
    cost: Squares, c: Float[Array, "*batch n"]
) -> tuple[Float[Array, "*#batch n n"], Float[Array, "*batch n"]]:
    """The Q and c of a fit."""
    weighted = cost.weights[..., None] * cost.R
    ridge = jnp.where(jnp.eye(c.shape[-1], dtype=bool), cost.damping[..., None], 0)
    return cost.R.mT @ weighted + ridge, c - jnp.vecmat(cost.s, weighted)


@any_sharding
@functools.partial(jax.jit, static_argnames="program")
@full_precision
def model_value(
    program: CanonicalQP,
    values: Values,
    objective: Float[Array, "*batch"],
    success: Bool[Array, "*batch"],
) -> Float[Array, "*batch"]:
    """The model's objective, given the QP's, which lacks the constant and is always minimised."""
    offset = program.offset(values, objective.dtype)
    for square in program.squares:
        r, W, w = (_finite(array(values, objective.dtype))[0] for array in square[1:4])
        slopes = w if program.is_fit(square) else _weigh(W, r) / 2 + w
        offset = offset + jnp.sum(r * slopes, axis=(-2, -1))
    return program.sign * (objective + jnp.where(success, offset, lax.stop_gradient(offset)))


@any_sharding
@functools.partial(jax.jit, static_argnames="program")
@full_precision
def recover(program: CanonicalQP, fields: Values) -> tuple[Float[Array, "..."], ...]:
    """The model's variables, in their shapes, from a solution's `FIELDS`."""
    return tuple(output(fields, fields[0].dtype) for output in program.outputs)


def _root(
    W: Float[Array, "*batch k _"], source: Affine
) -> tuple[Float[Array, "*batch k _"], Bool[Array, "*#batch"]]:
    """L with `L'L = W`, in W's own form, and which problems have none."""
    k, eps = W.shape[-1], epsilon(W.dtype)
    # Just above zero a root has a slope, and the chain rule gives the right one for its square.
    least = eps**3
    if k == 1:
        root = jnp.sqrt(jnp.where(W < 0, 1, jnp.where(W == 0, W + least, W)))
        return root, (W < 0).any(axis=(-2, -1))
    if not source.parts:
        eigenvalues, vectors = np.linalg.eigh(source.constant)
        return jnp.asarray((vectors * np.sqrt(eigenvalues.clip(0))).T, W.dtype), jnp.array(False)

    def fails(matrix: Float[Array, "*batch k k"]) -> Bool[Array, "*batch 1 1"]:
        factor = jnp.linalg.cholesky(lax.stop_gradient(matrix))
        return ~jnp.isfinite(factor).all(axis=(-2, -1), keepdims=True)

    # A singular W needs more on its diagonal, to outweigh the rounding of its entries.
    identity = jnp.eye(k, dtype=W.dtype)
    diagonal = identity * lax.stop_gradient(W)
    W += jnp.where(diagonal == 0, least * identity, 0)
    W += jnp.where(fails(W - eps * diagonal), 4 * k * eps, 0).astype(W.dtype) * diagonal
    has_none = fails(W)
    return jnp.linalg.cholesky(jnp.where(has_none, identity, W)).mT, has_none[..., 0, 0]


def _scattered(
    column: Float[Array, "*batch k 1"], places: Indices, size: int
) -> Float[Array, "*batch size"]:
    if np.array_equal(places, np.arange(size)):
        return column[..., 0]
    return jnp.zeros((*column.shape[:-2], size), column.dtype).at[..., places].add(column[..., 0])


def _finite(
    matrix: Float[Array, "*batch m n"],
) -> tuple[Float[Array, "*batch m n"], Bool[Array, "*batch"]]:
    """Zeros for NaN and infinity, which would reach the gradient of a factor that a batch shares.

    Also which problems held any.
    """
    finite = jnp.isfinite(matrix)
    return jnp.where(finite, matrix, 0), ~finite.all(axis=(-2, -1))


def _weigh(
    W: Float[Array, "*#batch k _"], matrix: Float[Array, "*#batch k n"]
) -> Float[Array, "*batch k n"]:
    return W * matrix if W.shape[-1] == 1 else W @ matrix
