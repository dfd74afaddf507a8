"""The thresholds of an attempt, and how they change when one fails."""

import enum
from typing import NamedTuple

import jax.numpy as jnp
from jax.typing import DTypeLike

from .._backend.form import data_type
from .._backend.vectors import Flag, Index, Scalar
from .._checks.optimality import Candidate
from .._tolerances import (
    data_noise,
    dependence_tol,
    half_precision,
    negligible,
    noise,
    proximal_weight,
    spillover,
)

# A stall is an attempt that did not lower the objective. After each, the proximal weight is the
# usual one times the next of these: smaller in case it holds x back, larger in case it loses too
# many digits. They are for float64.
WEIGHT_CHANGES = (1.0, 1.0, 1e-2, 1e2, 1e-4, 1e3, 1.0, 1e4)
MAX_STALLS = len(WEIGHT_CHANGES)  # each weight gets one try
# After this many stalls an error up to `tol` will do, and not only one up to `target_tol`. And even
# a definite Q gets a proximal term, as it may be ill-conditioned.
PATIENCE = 2
LAST_RESORT = 6  # after this many, the given units may speak for a doubtful objective
# An attempt may add only one constraint to a face, so their number grows with n.
MAX_ATTEMPTS, MORE_PER_VARIABLE = 50, 3
# Rounding mistaken for a violation stops a method, and a violation ignored stalls it. The factors
# for its tolerance are not inverses, so that it does not return to a value that failed.
LOOSEN, TIGHTEN = 8.0, 0.05


class Search(enum.IntEnum):
    """How the present series of attempts began. If it ends in doubt, the next kind follows."""

    GUESSED = 0  # at the caller's guess
    COLD = 1
    STRICT = 2  # cold, and taking small pivots for rounding


class Controls(NamedTuple):
    tolerance: Scalar  # as in `Start`
    pivot_tol: Scalar  # as in `Factors`
    relief: Scalar  # a factor for the proximal weight
    best: Scalar  # the lowest objective at a centre so far
    attempts: Index
    stalls: Index  # since the objective last fell
    warm: Flag  # there is a working set to start from
    search: Index  # a `Search`

    def exhausted(self, n: int) -> Flag:
        return (self.stalls >= MAX_STALLS) | (self.attempts > MAX_ATTEMPTS + MORE_PER_VARIABLE * n)


def first_controls(dtype: DTypeLike, warm: Flag | bool) -> Controls:
    values = noise(dtype), dependence_tol(dtype), 1, jnp.inf
    tolerance, pivot_tol, relief, best = (jnp.array(value, dtype) for value in values)
    attempts, stalls = jnp.int32(1), jnp.int32(0)
    search = jnp.where(warm, Search.GUESSED, Search.COLD).astype(jnp.int32)
    return Controls(tolerance, pivot_tol, relief, best, attempts, stalls, jnp.asarray(warm), search)


def restarted(controls: Controls) -> Controls:
    """For the next `Search`."""
    cold, search = first_controls(controls.best.dtype, False), controls.search + 1
    strict = half_precision(data_type(controls.best.dtype))
    pivot_tol = jnp.where(search == Search.STRICT, strict, cold.pivot_tol)
    return cold._replace(pivot_tol=pivot_tol, search=search)


def next_controls(
    controls: Controls, optimum: Candidate, objective: Scalar, finished: Flag, blocked: Flag
) -> Controls:
    """In the fallback. If the method `finished`, the next centre has this `objective`."""
    dtype = objective.dtype
    fell = finished & (objective < controls.best - noise(dtype) * jnp.abs(objective))
    stalled = ~fell & ~blocked
    violated = stalled & (optimum.primal_error > noise(dtype))
    tightened = controls.tolerance * jnp.where(violated, TIGHTEN, 1)
    loosened = jnp.maximum(controls.tolerance * LOOSEN, data_noise(dtype))
    # If the data's rounding does not explain a violation, it may not explain a small pivot either.
    unexplained = stalled & ((optimum.primal_error > data_noise(dtype)) | optimum.doubtful)
    unexplained &= finished | (controls.tolerance >= data_noise(dtype))
    # An attempt that only creeps downhill shows that the proximal term holds x back.
    lighter = jnp.maximum(controls.relief * spillover(dtype), proximal_weight(dtype))
    return Controls(
        jnp.where(finished, tightened, loosened),
        jnp.where(unexplained, negligible(dtype), controls.pivot_tol),
        jnp.where(stalled, 1, jnp.where(fell & ~blocked, lighter, controls.relief)),
        jnp.where(fell, objective, controls.best),
        controls.attempts + 1,
        jnp.where(fell, 0, controls.stalls + stalled),
        finished,
        controls.search,
    )
