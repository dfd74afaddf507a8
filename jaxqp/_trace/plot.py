"""A picture of a problem in two variables, with the path that a method took across it."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Float

from .._matplotlib import pyplot
from .._model.data import Data
from .._model.layout import Layout, stack
from .._model.solution import Solution, Status

Points = Float[np.ndarray, "count 2"]
HalfPlanes = Float[np.ndarray, "count 3"]  # (a, b, limit) means a x + b y <= limit

REACH = 3  # corners of the region are shown up to this many path widths away
MARGIN = 0.15


def draw_run(
    data: Data, iterates: Float[ArrayLike, "count 2"], solution: Solution, ax: Any, view: Any
) -> Any:
    ax = pyplot().subplots(layout="constrained")[1] if ax is None else ax
    path, status = np.asarray(iterates, float), Status(int(solution.status))
    planes, prices = _half_planes(data)
    hard = planes[prices == np.inf]
    low, high = _view(path, hard) if view is None else np.transpose(view).astype(float)

    grid = np.stack(np.meshgrid(*np.linspace(low, high, 200).T), axis=-1)
    values = _objective(data, grid, planes[prices < np.inf], prices[prices < np.inf])
    if np.isfinite(values).all() and np.ptp(values) > 0:
        levels = values.min() + np.ptp(values) * np.linspace(0.04, 1, 14) ** 2
        ax.contour(
            *grid.transpose(2, 0, 1), values, levels, colors="0.75", linewidths=0.6, linestyles="-"
        )

    ax.fill(*_clip(_box(low, high), hard).T, color="C0", alpha=0.18, linewidth=0, label="feasible")
    for (*normal, limit), price in zip(planes, prices, strict=True):
        foot = np.multiply(normal, limit / np.dot(normal, normal))
        slope = -normal[0] / normal[1] if normal[1] else np.inf
        ax.axline(foot, slope=slope, color="C0", linewidth=1, ls="-" if price == np.inf else "--")

    ax.plot(*path.T, "o-", color="C1", markersize=4, label="iterates")
    _number(ax, path, high - low)
    if status == Status.SOLVED:
        ax.plot(*np.asarray(solution.x), "*", color="C3", markersize=12, label="optimum")
    ax.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), xlabel="$x_1$", ylabel="$x_2$")
    ax.set_title(f"{status.name}, steps: {int(solution.steps)}")
    return ax


def _half_planes(data: Data) -> tuple[HalfPlanes, Float[np.ndarray, " count"]]:
    """Every finite limit, and the price of violating it."""
    problem = stack(data)
    normals = np.asarray(problem.normals(), float)
    prices = np.tile(Layout.of(data).join(None, data.penalty, None, jnp.array(jnp.inf)), 2)
    planes = np.vstack([np.c_[normals, problem.upper], -np.c_[normals, problem.lower]])
    real = np.isfinite(planes).all(axis=1) & planes[:, :2].any(axis=1)
    return planes[real], prices[real]


def _objective(
    data: Data, grid: np.ndarray, soft: HalfPlanes, prices: Float[np.ndarray, " count"]
) -> np.ndarray:
    smooth = np.sum((grid @ np.asarray(data.Q) / 2 + np.asarray(data.c)) * grid, axis=-1)
    return smooth + np.maximum(grid @ soft[:, :2].T - soft[:, 2], 0) @ prices


def _view(path: Points, planes: HalfPlanes) -> tuple[np.ndarray, np.ndarray]:
    """Opposite corners of a box around the path and the nearby corners of the region."""
    path = np.nan_to_num(path, posinf=0, neginf=0)
    centre, width = path.mean(axis=0), np.ptp(path, axis=0).max()
    if width <= 1e-6 * np.abs(path).max():
        width = np.abs(path).max() or 1
    corners = _clip(_box(centre - REACH * width, centre + REACH * width), planes)
    shown = np.vstack([path, corners[np.abs(corners - centre).max(axis=1) < 0.99 * REACH * width]])
    margin = np.maximum(MARGIN * np.ptp(shown, axis=0), 2 * MARGIN * width)
    return shown.min(axis=0) - margin, shown.max(axis=0) + margin


def _box(low: np.ndarray, high: np.ndarray) -> Points:
    return np.array([low, (high[0], low[1]), high, (low[0], high[1])])


def _clip(polygon: Points, planes: HalfPlanes) -> Points:
    """The part of a convex polygon that lies in every half-plane."""
    for *normal, limit in planes:
        excess, kept = polygon @ normal - limit, []
        for i in range(len(polygon)):
            if excess[i - 1] * excess[i] < 0:
                share = excess[i - 1] / (excess[i - 1] - excess[i])
                kept.append(polygon[i - 1] + share * (polygon[i] - polygon[i - 1]))
            if excess[i] <= 0:
                kept.append(polygon[i])
        polygon = np.reshape(kept, (-1, 2))
    return polygon


def _number(ax: Any, path: Points, size: np.ndarray) -> None:
    """Label each place that the path visits with the first iterate there."""
    for k, point in enumerate(path):
        if np.all(np.abs((path[:k] - point) / size).max(axis=1) > 0.02):
            ax.annotate(str(k), point, xytext=(5, 5), textcoords="offset points", fontsize=9)
