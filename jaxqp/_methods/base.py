"""What a method receives and returns. The engine does everything else."""

import abc
import dataclasses
import numbers
from typing import Any, ClassVar, Literal, NamedTuple, get_args

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from .._backend.form import Batching
from .._backend.vectors import Flag, Index, Scalar, put
from .._model.stacked import Saturated, Stacked
from .._tolerances import default_tol

Interior = Literal["never", "if_slow", "first"]  # when the rounds start from an interior point


class Factors(NamedTuple):
    """What the engine has factored, for a method that `takes_factors`."""

    basis: Any  # a `Basis` of the guessed working set, for `Q + diag(weights)`
    weights: Float[Array, " n"] | None  # of the proximal term about `Start.x`
    norms: Float[Array, " k"]  # of the normals, in the metric of the inverse of that matrix
    pivot_tol: Scalar  # a normal depends on others if this share of its norm is left
    scaling: Float[Array, " n"]
    # The violation to ignore is `least_tol` plus `tol_per_size` times the size of x in `scaling`.
    least_tol: Float[Array, " k"] | None
    tol_per_size: Float[Array, " k"]


class Start(NamedTuple):
    """Where a method begins. Both guesses are finite, but may be infeasible or dependent."""

    x: Float[Array, " n"]
    side: Float[Array, " k"]  # the guessed working set, as in `Basis.side`
    warm: Flag | bool  # false if there is no guess, and both are zero
    max_steps: Index
    tolerance: Scalar  # the feasibility tolerance, relative to the sizes of a row and of x
    saturated: Saturated = None  # this and the rest only for a method that `takes_factors`
    factors: Factors | None = None
    subproblem: Any = None  # for a method that `takes_structure`
    has_working_set: Flag | bool = True  # false if the basis is known to be empty


class Outcome(NamedTuple):
    """Where a method ended. The engine checks every claim before it reports one."""

    x: Float[Array, " n"]
    side: Float[Array, " k"]  # the working set, from which the engine gets the multipliers
    status: Index
    steps: Index
    farkas: Float[Array, " k"]  # if INFEASIBLE, the multipliers that prove it
    ray: Float[Array, " n"] | None = None  # if UNBOUNDED, the edge that proves it, where known
    saturated: Saturated = None  # this and the rest only from a method that `takes_factors`
    basis: Any = None  # a `Basis`, or a structure's `Factor`
    multipliers: Any = None  # where the method has them


class History(NamedTuple):
    """The iterates of a run. A solve passes `NO_HISTORY`, which compiles to nothing."""

    length: Index | None = None
    x: Float[Array, "capacity n"] | None = None
    side: Float[Array, "capacity k"] | None = None
    details: dict[str, Float[Array, " capacity"]] | None = None
    scaling: Float[Array, " n"] | None = None  # this and the next as in `about`
    centre: Float[Array, " n"] | None = None

    def about(
        self, centre: Float[ArrayLike, " #n"], scaling: Float[ArrayLike, " #n"] = 1
    ) -> "History":
        """For a method whose x is the problem's distance from `centre`, divided by `scaling`."""
        if self.scaling is None:
            return self
        ones = jnp.ones_like(self.scaling)
        return self._replace(scaling=ones * scaling, centre=ones * centre)

    def record(
        self,
        x: Float[Array, " n"],
        side: Float[Array, " k"],
        when: Bool[ArrayLike, ""] = True,
        **details: ArrayLike,
    ) -> "History":
        """Append an iterate, with any of the scalars that the method lists in `details`."""
        if self.length is None or self.x is None or self.side is None or self.details is None:
            return self
        # Slack variables and their bounds come last, and are left out.
        length, x, side = self.length, x[: self.x.shape[1]], side[: self.side.shape[1]]
        if self.scaling is not None and self.centre is not None:
            x = self.centre + x * self.scaling
        return History(
            length + jnp.asarray(when, jnp.int32),
            put(self.x, length, x),
            put(self.side, length, side),
            {key: put(log, length, details.get(key, jnp.nan)) for key, log in self.details.items()},
            self.scaling,
            self.centre,
        )


NO_HISTORY = History()


class Method(eqx.Module):
    """The settings that all methods share.

    Args:
        max_steps: the most changes of the working set, or pivots, to spend on a problem. The
            default is `200 + 40 (n + k)` for n variables and k rows and bounds.
        tol: the largest relative error to call solved: by default 2e-9 in float64 and 2e-4
            in float32.
        batching: `"sequential"` solves one problem after another, `"lock_step"` advances all
            together, and `"auto"` takes the first on a CPU and the second elsewhere.
    """

    max_steps: int | None = eqx.field(default=None, static=True, kw_only=True)
    tol: float | None = eqx.field(default=None, static=True, kw_only=True)
    batching: Batching = eqx.field(default="auto", static=True, kw_only=True)

    needs_definite: ClassVar[bool] = True  # if so, a semidefinite Q gets a proximal term
    # If so, it starts from `Start.factors` and sees the problem as given, unscaled and with caps.
    takes_factors: ClassVar[bool] = False
    exact_norms: ClassVar[bool] = False  # if not, those of its `Factors` leave out cancellation
    takes_structure: ClassVar[bool] = False  # if so, it minimises a structure's `Start.subproblem`
    interior: ClassVar[Interior] = "never"
    details: ClassVar[tuple[str, ...]] = ()

    @property
    def has_fallback(self) -> bool:
        """Whether more than one round may be taken."""
        return getattr(self, "fallback", True)

    def __check_init__(self) -> None:
        steps, tol = self.max_steps, self.tol
        if steps is not None and not (isinstance(steps, numbers.Integral) and steps >= 0):
            raise ValueError(f"max_steps must be a whole number, at least 0, not {steps!r}.")
        if tol is not None and not (isinstance(tol, numbers.Real) and 0 < tol < 1):
            raise ValueError(f"tol must be a number between 0 and 1, not {tol!r}.")
        check_choice("batching", self.batching, get_args(Batching))

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A pickle may be older than a field, which then takes its default."""
        fields = dataclasses.fields(self)
        defaults = {f.name: f.default for f in fields if f.default is not dataclasses.MISSING}
        vars(self).update(defaults | state)

    @abc.abstractmethod
    def run(self, problem: Stacked, start: Start, history: History) -> tuple[Outcome, History]:
        """Solve one finite, convex, well-scaled problem whose limits do not cross."""


def check_choice(name: str, value: object, choices: tuple[str, ...]) -> None:
    if value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}.")


def step_budget(method: Method, problem: Stacked) -> int:
    return usual_budget(problem) if method.max_steps is None else min(method.max_steps, 2**30)


def usual_budget(problem: Stacked) -> int:
    return 200 + 40 * (problem.n + problem.k)


def tol_of(method: Method, problem: Stacked) -> float:
    return default_tol(problem.c.dtype) if method.tol is None else method.tol
