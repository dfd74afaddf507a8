"""A model as sparse matrices that are affine in its parameters."""

from typing import Literal, NamedTuple

import numpy as np

from .affine import Indices, Terms


class Output(NamedTuple):
    """A variable of the model: `matrix` times the solution's x, y or z, reshaped."""

    field: Literal["x", "y", "z"]
    matrix: Terms
    shape: tuple[int, ...]


class Canonical(NamedTuple):
    """Minimise `x'Px/2 + q'x + l1'|x - l1_origin| + offset` with `A x = b` and `G x <= h`.

    Vectors are columns. `sign` takes the optimal value to the model's.
    """

    P: Terms
    q: Terms
    l1: Terms
    l1_origin: Terms
    offset: Terms
    A: Terms
    b: Terms
    G: Terms
    h: Terms
    outputs: tuple[Output, ...]
    sign: int

    def returned(self, field: str) -> Indices:
        """The entries of x, y or z that some output reads."""
        read = [output.matrix.column for output in self.outputs if output.field == field]
        return np.concatenate([np.zeros(0, int), *read])

    def keeping(self, variables: Indices, inequalities: Indices) -> "Canonical":
        """Without the other variables and rows of G, which no output may read."""
        entries = {"x": variables, "y": None, "z": inequalities}
        return self._replace(
            P=self.P.block(variables, variables),
            q=self.q.block(variables),
            l1=self.l1.block(variables),
            l1_origin=self.l1_origin.block(variables),
            A=self.A.block(columns=variables),
            G=self.G.block(inequalities, variables),
            h=self.h.block(inequalities),
            outputs=tuple(
                output._replace(matrix=output.matrix.block(columns=entries[output.field]))
                for output in self.outputs
            ),
        )

    def with_fixed_variables(self, equalities: Indices) -> "Canonical":
        """The right-hand side of each of these rows becomes a variable that its bounds fix."""
        (p, n), m, k = self.A.shape, self.G.shape[0], len(equalities)
        new, others = n + np.arange(k), np.setdiff1d(np.arange(p), equalities)
        limits, sides = m + np.arange(2 * k), np.repeat([1.0, -1.0], k)
        above = Terms.units(np.arange(2 * k), np.tile(new, 2), (2 * k, n + k)).scaled(sides)
        b = self.b.block(equalities)
        h = b.placed(limits[:k], m + 2 * k).plus(b.scaled(-1).placed(limits[k:], m + 2 * k))
        more = {"x": k, "y": 0, "z": 2 * k}
        return self._replace(
            P=self.P.grown(k, k),
            q=self.q.grown(k, 0),
            l1=self.l1.grown(k, 0),
            l1_origin=self.l1_origin.grown(k, 0),
            A=Terms.units(equalities, new, (p, n + k)).scaled(-1).plus(self.A),
            b=self.b.block(others).placed(others, p),
            G=above.placed(limits, m + 2 * k).plus(self.G),
            h=h.plus(self.h),
            outputs=tuple(
                output._replace(matrix=output.matrix.grown(0, more[output.field]))
                for output in self.outputs
            ),
        )
