"""What every benchmark needs: one core, best-of-N times, progress and Markdown tables."""

import os
import platform
import sys
import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

BUDGET, MOST_CALLS = 3.0, 300  # enough to outlast most busy spells of a shared host


def pin_to_one_core() -> None:
    """Call before JAX starts its threads. Does nothing where the system cannot pin."""
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})


def timed(function: Callable[..., Any], *args: Any) -> tuple[Any, float]:
    """The result of one call, and the seconds until it was ready."""
    start = time.perf_counter()
    result = jax.block_until_ready(function(*args))
    return result, time.perf_counter() - start


def best_time(function: Callable[..., Any], *args: Any, budget: float = BUDGET) -> float:
    """The least seconds of a call, after a warm-up."""
    timed(function, *args)
    return best_warm_time(function, *args, budget=budget)


def best_warm_time(function: Callable[..., Any], *args: Any, budget: float = BUDGET) -> float:
    """`best_time` for a function that was already called with these arguments."""
    return least(lambda: timed(function, *args)[1], budget)


def least(measure: Callable[[], float], budget: float = BUDGET) -> float:
    """The least of the figures that `measure` gives within `budget` seconds."""
    end, figures = time.perf_counter() + budget, [measure()]
    while len(figures) < MOST_CALLS and time.perf_counter() < end:
        figures.append(measure())
    return min(figures)


def best_times_in_turn(calls: Sequence[Callable[[], Any]], rounds: int = 20) -> list[float]:
    """The least seconds of each. They take turns, so that a busy spell of the host favours none."""
    return np.min([[timed(call)[1] for call in calls] for _ in range(1 + rounds)], axis=0).tolist()


def geometric_mean(values: Iterable[float]) -> float:
    return float(np.exp(np.mean(np.log(list(values)))))


def progress(message: str) -> None:
    """On standard error, so that standard output holds only the results."""
    print(message, file=sys.stderr, flush=True)


def print_table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """An aligned Markdown table. Floats get three significant digits, and None a dash."""
    lines = [list(header), *([cell(value) for value in row] for row in rows)]
    widths = [max(3, *map(len, column)) for column in zip(*lines, strict=True)]
    lines.insert(1, ["-" * widths[0], *("-" * (width - 1) + ":" for width in widths[1:])])
    for name, *values in lines:
        padded = [name.ljust(widths[0]), *map(str.rjust, values, widths[1:])]
        print(f"| {' | '.join(padded)} |")
    print(flush=True)


def cell(value: Any) -> str:
    if value is None:
        return "-"
    if isinstance(value, int | np.integer):
        return f"{value:,}"
    if not isinstance(value, float | np.floating):
        return str(value)
    if 0 < abs(value) < 1e-3:
        return f"{value:.0e}"
    return f"{value:,.0f}" if abs(value) >= 99.95 or value == 0 else f"{value:#.3g}"


def with_error(value: Any, error: float | None) -> str:
    """The cell of a figure, with the error of what was measured."""
    return cell(value) + ("" if error is None else f" ({error:.0e})")


def processor() -> str:
    """The CPU's name, for the line above a table."""
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = [line.partition(":")[2].strip() for line in lines if line.startswith("model name")]
    return names[0] if names else platform.processor() or platform.machine()
