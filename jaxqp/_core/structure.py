"""What the core asks of a structure, beside the products of its objective and its rows."""

import abc
from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._backend.vectors import Flag, Index, Scalar
from .._methods.base import History, Method, Outcome
from .._model.cost import Cost
from .._model.data import Data
from .._model.layout import Layout
from .._model.stacked import Saturated, Stacked
from .._model.structure import Vector
from .screen import Survey

PerConstraint = Float[Array, " k"]


class Factor(Protocol):
    """A factor of `[[Q, N], [N', -compliance]]`, which may be regularised.

    A constraint's compliance is zero if it is working, and infinite if it takes no part.
    """

    @property
    def regularised(self) -> tuple[Flag | bool, Flag | bool]:
        """Whether something was added to Q, and whether to the compliances."""

    @property
    def is_exact(self) -> Flag | bool:
        """Whether it has no regularisation, and is so well conditioned that one solve will do."""

    def solve(self, rhs: Vector, shift: PerConstraint) -> tuple[Vector, PerConstraint]: ...

    def regularisation(self, dx: Vector, du: PerConstraint) -> tuple[Vector, PerConstraint]:
        """The part of `rhs` and `shift` that the added terms took up in this solution."""


class Face(NamedTuple):
    """A working set with its factor, and the sizes that tell a small number from rounding."""

    factor: Any  # a `Factor`
    side: PerConstraint
    saturated: Saturated
    scaling: Vector  # by which the variables weigh alike
    norms: PerConstraint  # of the normals, in that scaling
    rounding: Scalar  # the relative error of Q's entries: the least with which it is convex
    is_feasible: Flag | bool = False  # the problem is, as its structure alone shows


class Round(NamedTuple):
    """What a round asks of a structure: the minimum of `shifted`, with proximal terms about 0."""

    given: Stacked
    shifted: Stacked  # in the distance from `centre`, and less the multipliers that are certain
    layout: Layout
    centre: Vector
    x: Vector  # this and the next three are guesses for `shifted`
    multipliers: PerConstraint
    side: PerConstraint
    saturated: Saturated
    warm: Flag | bool  # false if there is no guess
    has_guess: bool  # the caller gave one
    is_first: Flag | bool
    seeks_feasibility: Flag | bool  # there is no cost, and Q may be outweighed
    level: Index  # from -1 on. Each makes the proximal terms a hundred times lighter in float64
    slopes: Vector  # the gradient that is to carry x across its region, despite those terms
    tolerance: PerConstraint  # the violations to ignore
    pivot_tol: Scalar  # as in `Factors`
    rounding: Scalar  # as in `Face`, or zero if that is not yet known
    max_steps: Index
    may_give_up: Flag | bool  # the interior point method is yet to be tried
    knows_face: Flag  # it has just given the centre and the guess, which are worth refining

    @property
    def is_later(self) -> Flag | bool:
        return self.is_first is not True and jnp.logical_not(self.is_first)

    @property
    def is_guessed(self) -> Flag | bool:
        """Whether it starts from the caller's guess."""
        return self.has_guess and self.is_first


class Structure(Protocol):
    """What is prepared from the matrices alone, and so once for the members that share them."""

    @property
    def matrices(self) -> Survey: ...

    def stack(self, data: Data) -> Stacked: ...

    def minimise(
        self, method: Method, round: Round, history: History
    ) -> tuple[Outcome, Face, History]:
        """Its status may also be NONCONVEX, or INACCURATE if there is no factor."""

    def factor(self, problem: Stacked, compliance: PerConstraint, scaling: Vector) -> Any:
        """A `Factor`, with no more regularisation than a singular system needs."""

    def suits_interior(self, problem: Stacked) -> Flag | bool:
        """Whether its own method is likely to be slower than the interior point method."""


class StructuredCost(Cost):
    @abc.abstractmethod
    def structure(self, row_map: Any, matrices: Survey) -> Structure: ...

    @property
    def rank(self) -> int:
        """The rows that it adds to those of the problem, when the shapes choose the method."""
        return 0
