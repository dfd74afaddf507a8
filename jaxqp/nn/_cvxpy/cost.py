"""The quadratic cost once variables are substituted out: a matrix, or a diagonal and squares."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool

from .affine import CONSTANT, Affine, Indices, Terms
from .program import Square


class CanonicalCost(NamedTuple):
    """The cost `x'Px/2 + t'Wt/2 + w't` with `t = R x + r`. Vectors are columns."""

    P: Terms
    R: Terms
    r: Terms
    W: Terms
    w: Terms

    def factors(self) -> int | None:
        """How many columns F has in `F F' + diagonal`, or None if the cost has no such form."""
        # The root of a full matrix of parameters has no derivative where that is singular.
        varies = self._coupled()[self.W.row] & (self.W.source != CONSTANT)
        if (self.P.row != self.P.column).any() or varies.any():
            return None
        return int(np.sum(self._curved() & ~self._single()))

    def fitted(self) -> Bool[np.ndarray, " k"]:
        """The entries of t that are squared and mix variables, as the residuals of a fit do."""
        return self._curved() & self._mixed()

    def with_diagonal_P(self) -> "CanonicalCost":
        """The variables that P couples become entries of t."""
        P, (k, n) = self.P, self.R.shape
        coupled = np.unique(P.row[P.row != P.column])
        j, rest = len(coupled), np.setdiff1d(np.arange(n), coupled)
        own = P.block(coupled, coupled)
        return CanonicalCost(
            P=P.block(rest).placed(rest, n),
            R=Terms.units(k + np.arange(j), coupled, (k + j, n)).plus(self.R),
            r=self.r.grown(j, 0),
            W=self.W.grown(j, j).plus(own._replace(row=own.row + k, column=own.column + k)),
            w=self.w.grown(j, 0),
        )

    def as_matrix(self, sizes: Sequence[int]) -> tuple[Affine, tuple[Square, ...]]:
        """Q, with every square that no parameter enters, and all the squares."""
        Q, coupled = Affine.of(self.P, sizes), self._coupled()
        squares = tuple(self._square(group, sizes) for group in (~coupled, coupled) if group.any())
        for square in squares:
            if square.is_fixed:
                R, W = square.R.constant, square.W.constant
                Q = Q.plus(R.T @ (W * R if W.shape[1] == 1 else W @ R))
        return Q, squares

    def as_diagonal(self, sizes: Sequence[int]) -> tuple[Affine, tuple[Square, ...]]:
        """The diagonal of P, and the squares, none of which holds an n by n array."""
        single, coupled, curved = self._single(), self._coupled(), self._curved()
        groups = coupled, curved & ~coupled & ~single, ~curved & ~single
        squares = [self._square(group, sizes) for group in groups if group.any()]
        if single.any():
            columns = self._last_columns()[single]
            squares.append(self._square(single, sizes, columns))
        return Affine.of(self.P.row_sums(), sizes, self.P.shape[:1]), tuple(squares)

    def _square(
        self, group: Bool[np.ndarray, " k"], sizes: Sequence[int], columns: Indices | None = None
    ) -> Square:
        own = np.flatnonzero(group)
        R, W = self.R.block(own), self.W.block(own, own)
        return Square(
            R=Affine.of(R if columns is None else R.row_sums(), sizes),
            r=Affine.of(self.r.block(own), sizes),
            W=Affine.of(W if (W.row != W.column).any() else W.row_sums(), sizes),
            w=Affine.of(self.w.block(own), sizes),
            columns=columns,
        )

    def _among(self, rows: Indices) -> Bool[np.ndarray, " k"]:
        return np.isin(np.arange(self.R.shape[0]), rows)

    def _curved(self) -> Bool[np.ndarray, " k"]:
        return self._among(self.W.row)

    def _coupled(self) -> Bool[np.ndarray, " k"]:
        return self._among(self.W.row[self.W.row != self.W.column])

    def _single(self) -> Bool[np.ndarray, " k"]:
        """The entries of t that depend on one variable, and so add to the diagonal alone."""
        return ~self._mixed() & ~self._coupled()

    def _mixed(self) -> Bool[np.ndarray, " k"]:
        return self._among(self.R.row[self.R.column != self._last_columns()[self.R.row]])

    def _last_columns(self) -> Indices:
        columns = np.zeros(self.R.shape[0], int)
        np.maximum.at(columns, self.R.row, self.R.column)
        return columns
