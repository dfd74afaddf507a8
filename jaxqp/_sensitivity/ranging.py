"""Ranging: how far each cost and each limit can move, alone, before the working set changes."""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._backend.control import cond, tabulate
from .._backend.vectors import Index, Scalar, gather, indices, ratio_test, take
from .._core.result import Result
from .._homotopy.line import HomotopyState, Line, both, by_limit, swapped_rows
from .._homotopy.rooms import Rooms, per_room, rooms_of, tangent_of
from .._homotopy.step import initial_state
from .._homotopy.updates import Scales
from .._linalg.face import refine
from .._model.data import Data
from .._model.layout import Layout, pressed, stack_as_given
from .._model.solution import Status
from .._model.stacked import Stacked, with_infinities
from .._tolerances import data_noise, is_widened


def ranges_of(data: Data, result: Result) -> dict[str, Array]:
    """The ranges, and `degenerate`, by their names in `Sensitivity`."""
    problem, layout = stack_as_given(data), Layout.of(data)
    scales, equality = Scales.of(problem, result.scaling), indices(problem.k) < layout.p
    side = pressed(data)
    if side is not None:  # the two bounds that an infinite cost joins move as one
        equality |= layout.join(None, None, side != 0, jnp.array(False))
    state, rooms = _at_optimum(problem, result, swapped_rows(data), scales)
    of_costs, of_limits = _allowances(problem, layout, equality, scales, state, rooms)

    # A limit outside the working set can move away without end, and up to its constraint's value.
    limits, away = both(problem.upper, problem.lower), jnp.full_like(result.multipliers, jnp.inf)
    away = both(away, -away)
    away = away if state.violated is None else jnp.where(state.violated, -away, away)
    nearest = jnp.where(rooms.left[: len(limits)] > 0, both(problem.values(state.x)), limits)
    free = jnp.stack([jnp.minimum(nearest, away), jnp.maximum(nearest, away)])
    moved = limits + jnp.tile(of_limits, 2)
    upper, lower = jnp.split(jnp.where(rooms.working | both(equality), moved, free), 2, axis=1)
    # Rounding must not carry a range past a hard constraint's other limit.
    upper = jnp.where(equality | problem.soft, upper, jnp.maximum(upper, problem.lower))
    lower = jnp.where(equality | problem.soft, lower, jnp.minimum(lower, problem.upper))

    (b, h, ub), (_, h_lower, lb) = layout.split(upper), layout.split(lower)
    if not layout.bounded:
        infinite = jnp.full_like(state.x, jnp.inf)
        lb, ub = jnp.stack([-infinite, state.x]), jnp.stack([state.x, infinite])
    ranges = dict(c=problem.c + of_costs, b=b, h=h, h_lower=h_lower, lb=lb, ub=ub)
    if side is not None:
        ranges |= _with_pressed(ranges, data, side, state.x)
    touching = (rooms.left == 0) & ~per_room(problem, both(equality))
    stuck = jnp.any(of_costs == 0) | jnp.any((of_limits == 0) & equality)
    solved = result.status == Status.SOLVED
    found = {f"{name}_range": jnp.where(solved, ends.T, jnp.nan) for name, ends in ranges.items()}
    return found | {"degenerate": solved & (jnp.any(touching) | stuck)}


def _with_pressed(
    ranges: dict[str, Array], data: Data, side: Float[Array, " n"], x: Float[Array, " n"]
) -> dict[str, Array]:
    """An infinite cost stays so. Its bound can move up to the other one, which can move up to x."""
    far = jnp.full_like(x, jnp.inf)
    lb = jnp.minimum(ranges["lb"], far if data.ub is None else with_infinities(data.ub))
    ub = jnp.maximum(ranges["ub"], -far if data.lb is None else with_infinities(data.lb))
    return dict(
        c=jnp.where(side != 0, data.c, ranges["c"]),
        lb=jnp.where(side > 0, jnp.stack([-far, x]), jnp.where(side < 0, lb, ranges["lb"])),
        ub=jnp.where(side < 0, jnp.stack([x, far]), jnp.where(side > 0, ub, ranges["ub"])),
    )


def _at_optimum(
    problem: Stacked, result: Result, swapped: Bool[Array, " k"] | bool, scales: Scales
) -> tuple[HomotopyState, Rooms]:
    basis, violated = by_limit(result.face, result.saturated, swapped)
    zero, still = jnp.zeros_like(result.x[0]), jnp.zeros_like(basis.side)
    state = initial_state(zero, problem, result.x, result.multipliers, basis, violated, scales)
    x, multipliers = refine(problem, basis, state.x, state.multipliers, passes=1)
    state = state._replace(x=x, multipliers=multipliers)
    rooms = rooms_of(Line(problem, jnp.zeros_like(x), still, still), scales, state)
    if not is_widened(x.dtype):
        return state, rooms
    # A room that the data's rounding could close counts as empty.
    of_duals = both(gather(rooms.slope_rounding, basis.slot))
    of_values = both(data_noise(x.dtype) / 2 * problem.sizes(jnp.abs(x)))
    rounding = per_room(problem, jnp.where(rooms.working, of_duals, of_values), of_duals)
    return state, rooms._replace(rounding=jnp.maximum(rooms.rounding, rounding))


def _allowances(
    problem: Stacked,
    layout: Layout,
    equality: Bool[Array, " k"],
    scales: Scales,
    state: HomotopyState,
    rooms: Rooms,
) -> tuple[Float[Array, "2 n"], Float[Array, "2 k"]]:
    """How far each cost and each working limit can fall, and rise."""
    n, count, dtype = problem.n, problem.n + problem.k, state.x.dtype
    side = state.basis.side
    needed = jnp.concatenate([jnp.ones(n, bool), (side != 0) | equality])

    def allowance(number: Index) -> Scalar:
        sign = jnp.where(number < count, -1, 1).astype(dtype)
        dc, dlimit = jnp.split(jnp.where(indices(count) == number % count, sign, 0), [n])
        dlower, dupper = (
            jnp.where(working | equality, dlimit, 0) for working in (side < 0, side > 0)
        )
        line = Line(problem, dc, dlower, dupper, moves_equalities=layout.p > 0)
        tangent = tangent_of(line, scales, state, rooms, jnp.array(jnp.inf, dtype))
        length, _ = ratio_test(rooms.left, tangent.falling, tangent.falling > 0)
        return sign * jnp.where(tangent.sliding, 0, length)

    def if_needed(number: Index) -> Scalar:
        zero = jnp.zeros((), dtype)
        return cond(take(needed, number % count), lambda: allowance(number), lambda: zero)

    found = tabulate(if_needed, 2 * count).reshape(2, count)
    return found[:, :n], found[:, n:]
