"""The exact minimum of a convex, piecewise quadratic function along a line."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from ..._backend.control import cond, while_loop
from ..._backend.loops import invariant
from ..._backend.vectors import Flag, Index, Scalar, larger, smaller, smallest, total
from ..._tolerances import epsilon, least_pivot, tiny

MAX_EVALUATIONS = 80


class Ramps(NamedTuple):
    """Terms of the function, each with a curvature over a stretch of the line and none outside."""

    start: Float[Array, " j"]
    width: Float[Array, " j"]  # not the end, whose rounding would be much of a narrow, steep one
    curvature: Float[Array, " j"]

    @staticmethod
    def of(
        position: Array, rate: Array, low: ArrayLike, high: ArrayLike, weight: ArrayLike
    ) -> "Ramps":
        """Terms whose second derivative is `weight` while their position is from low to high."""
        moves, far = jnp.abs(rate) > tiny(rate.dtype), jnp.finfo(rate.dtype).max
        inverse = 1 / jnp.where(moves, rate, 1)
        one, other = (low - position) * inverse, (high - position) * inverse
        start = smaller(larger(smaller(one, other), 0), far)
        width = jnp.where(start > 0, jnp.subtract(high, low) * jnp.abs(inverse), larger(one, other))
        counts = moves & (width > 0) & (start < far)
        width = jnp.where(counts, smaller(width, far), 0)
        return Ramps(start, width, jnp.where(width > 0, weight * rate * rate, 0))


class LineProfile(NamedTuple):
    slope: Scalar  # at zero, where it is negative
    curvature: Scalar  # beside that of the ramps
    ramps: tuple[Ramps, ...]
    rounding: Scalar  # of the slope
    first: Scalar  # the length to try first


class Bracket(NamedTuple):
    short: Scalar  # the slope is negative here, and positive at the next
    long: Scalar
    length: Scalar
    found: Flag
    evaluations: Index


def minimum_along(line: LineProfile) -> tuple[Scalar, Flag, Flag]:
    """The length; whether a kink lies before it; and whether the function falls for ever.

    If it does, the length is one beyond the last kink.
    Newton's method on the slope ends as soon as it reaches the right piece.
    """
    ramps, dtype = invariant(line.ramps), line.slope.dtype
    enough = line.rounding - least_pivot(dtype) * line.slope

    def narrow(last: Bracket) -> Bracket:
        t = last.length
        slope, curvature = line.slope + t * line.curvature, line.curvature
        for start, width, own in ramps:
            slope += total(own * smaller(larger(t - start, 0), width))
            curvature += total(jnp.where((start <= t) & (t - start < width), own, 0))
        short, long = jnp.where(slope < 0, t, last.short), jnp.where(slope < 0, last.long, t)
        newton = t - slope / curvature
        found = (jnp.abs(slope) <= enough) | (jnp.abs(newton - t) <= 2 * epsilon(dtype) * t)
        found |= long - short <= 2 * epsilon(dtype) * short
        # A curvature that would carry the search so far is only the rounding of the direction.
        farthest = smaller(long, jnp.where(t > 0, t / epsilon(dtype), jnp.inf))
        proposal = cond(
            found | ((newton > short) & (newton < farthest)),
            lambda: newton,
            lambda: jnp.where(long < jnp.inf, _middle(short, long), _next_start(ramps, t)),
        )
        length = jnp.where(found, t, proposal)
        return Bracket(short, long, length, found | ~(length < jnp.inf), last.evaluations + 1)

    zero = jnp.zeros((), dtype)
    short, _, length, *_ = while_loop(
        lambda last: ~last.found & (last.evaluations < MAX_EVALUATIONS),
        narrow,
        Bracket(zero, zero + jnp.inf, line.first, jnp.array(False), jnp.int32(0)),
    )
    endless = length == jnp.inf
    length = jnp.where(endless, 2 * short, length)
    kinks = (
        total(jnp.where(jnp.where(start > 0, start, width) < length, own, 0))
        for start, width, own in ramps
    )
    return length, sum(kinks, zero) > 0, endless


def _middle(short: Scalar, long: Scalar) -> Scalar:
    """The geometric mean, where the ends are orders of magnitude apart."""
    geometric = jnp.sqrt(larger(short, long * 2.0**-8)) * jnp.sqrt(long)
    return jnp.where(long > 4 * short, geometric, short / 2 + long / 2)


def _next_start(ramps: tuple[Ramps, ...], length: Scalar) -> Scalar:
    starts = [
        smallest(jnp.where((own > 0) & (start > length), start, jnp.inf)) for start, _, own in ramps
    ]
    return smallest(jnp.stack(starts))
