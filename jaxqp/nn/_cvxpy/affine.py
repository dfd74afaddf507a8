"""Arrays that are affine in some inputs: built in NumPy, evaluated in JAX."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float, Int

CONSTANT = -1  # the source of a term that no input multiplies

Indices = Int[np.ndarray, " _"]


class Terms(NamedTuple):
    """A sparse matrix: entry (row, column) is the sum of its terms `weight * inputs[source]`.

    `source` counts through the flattened inputs, laid end to end.
    """

    row: Int[np.ndarray, " k"]
    column: Int[np.ndarray, " k"]
    source: Int[np.ndarray, " k"]
    weight: Float[np.ndarray, " k"]
    shape: tuple[int, int]

    @staticmethod
    def units(row: Indices, column: Indices, shape: tuple[int, int]) -> "Terms":
        """With a 1 at each of these places."""
        return Terms(row, column, np.full(len(row), CONSTANT), np.ones(len(row)), shape)

    def block(self, rows: Indices | None = None, columns: Indices | None = None) -> "Terms":
        """The given rows and columns, in that order; all of them by default."""
        row, m = _renumber(self.row, rows, self.shape[0])
        column, n = _renumber(self.column, columns, self.shape[1])
        kept = (row >= 0) & (column >= 0)
        return Terms(row[kept], column[kept], self.source[kept], self.weight[kept], (m, n))

    def scaled(self, factors: float | Float[np.ndarray, " m"]) -> "Terms":
        """Each row times its factor."""
        return self._replace(weight=self.weight * np.broadcast_to(factors, self.shape[0])[self.row])

    def placed(self, rows: Indices, size: int) -> "Terms":
        """As these rows of a taller matrix."""
        return self._replace(row=rows[self.row], shape=(size, self.shape[1]))

    def grown(self, rows: int, columns: int) -> "Terms":
        """With this many more, which are zeros."""
        return self._replace(shape=(self.shape[0] + rows, self.shape[1] + columns))

    def plus(self, other: "Terms") -> "Terms":
        row, column, source, weight = map(np.concatenate, zip(self[:4], other[:4], strict=True))
        return Terms(row, column, source, weight, self.shape)

    def row_sums(self) -> "Terms":
        """As a column."""
        return self._replace(column=0 * self.column, shape=(self.shape[0], 1))


def _renumber(index: Indices, chosen: Indices | None, size: int) -> tuple[Indices, int]:
    if chosen is None:
        return index, size
    place = np.full(size, -1)
    place[chosen] = np.arange(len(chosen))
    return place[index], len(chosen)


class Linear(NamedTuple):
    """What one input adds to a flat array: `weight * input[origin]` at each `target`."""

    input: int
    target: Int[np.ndarray, " k"]
    origin: Int[np.ndarray, " k"]
    weight: Float[np.ndarray, " k"]

    def __call__(self, value: Float[Array, "*batch n"], size: int) -> Float[Array, "*batch size"]:
        """Zero weights are skipped, or an infinite limit would spread NaN to other entries."""
        n, weight = value.shape[-1], self.weight.astype(value.dtype)
        one_each = len(np.unique(self.target)) == len(self.target)
        if one_each and 8 * len(weight) >= size:  # a gather is much faster than a scatter
            origin, factor = np.zeros(size, np.int32), np.zeros(size, value.dtype)
            origin[self.target], factor[self.target] = self.origin, weight
            if n > 1 and not np.array_equal(origin, np.arange(n)):
                value = value[..., origin]
            return (value if factor.all() else jnp.where(factor != 0, value, 0)) * factor
        if n > 4 and 4 * len(weight) >= n * size:
            matrix = np.zeros((n, size), value.dtype)
            np.add.at(matrix, (self.origin, self.target), weight)
            return jnp.matmul(value, matrix)
        zeros = jnp.zeros((*value.shape[:-1], size), value.dtype)
        return zeros.at[..., self.target].add(weight * value[..., self.origin])


class Affine(NamedTuple):
    """`constant` plus a linear function of each input that enters it."""

    constant: Float[np.ndarray, "*shape"]
    parts: tuple[Linear, ...]

    @staticmethod
    def of(terms: Terms, sizes: Sequence[int], shape: tuple[int, ...] | None = None) -> "Affine":
        """The matrix, given the size of each input, and reshaped if `shape` is given."""
        target, fixed = terms.row * terms.shape[1] + terms.column, terms.source == CONSTANT
        constant = np.zeros(math.prod(terms.shape))
        np.add.at(constant, target[fixed], terms.weight[fixed])
        parts, start = [], 0
        for input, size in enumerate(sizes):
            own = (start <= terms.source) & (terms.source < start + size)
            if own.any():
                origin = terms.source[own] - start
                parts.append(Linear(input, target[own], origin, terms.weight[own]))
            start += size
        return Affine(constant.reshape(terms.shape if shape is None else shape), tuple(parts))

    @property
    def is_zero(self) -> bool:
        return not (self.parts or self.constant.any())

    def plus(self, constant: Float[np.ndarray, "*shape"]) -> "Affine":
        return self._replace(constant=self.constant + constant)

    def __call__(
        self, inputs: Sequence[Float[Array, "*#batch _"]], dtype: DTypeLike
    ) -> Float[Array, "..."]:
        """It has the batch axes of the inputs that enter it, and no others."""
        with np.errstate(over="ignore"):  # a limit of 1e300 is infinite in float32
            total = jnp.asarray(self.constant.ravel().astype(dtype))
        for part in self.parts:
            total = total + part(inputs[part.input], self.constant.size)
        return total.reshape(total.shape[:-1] + self.constant.shape)
