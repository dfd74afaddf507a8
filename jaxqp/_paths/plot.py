"""The picture of a solution path."""

from typing import Any

import numpy as np

from .._matplotlib import pyplot
from .._methods.base import check_choice

POINTS_PER_PIECE = 17  # the objective is quadratic on each
MAX_NAMES = 12  # lines to list in a legend, unless the caller names them


def plot_path(path: Any, field: str, labels: Any, ax: Any) -> Any:
    check_choice("field", field, ("x", "y", "z", "z_box", "objective"))
    if path.status.ndim:
        raise ValueError(f"plot draws one path, but this is a batch of shape {path.status.shape}.")
    if not path.pieces:
        raise ValueError("The path has no pieces to draw; its `status` says why.")
    breakpoints = np.asarray(path.breakpoints)[: path.pieces + 1]
    edges = breakpoints.copy()
    if np.isinf(edges[-1]):
        edges[-1] = edges[-2] + ((edges[-2] - edges[0]) / 4 or 1)

    # Each piece is drawn to just before the next, so that the jumps of an LP stand upright.
    t = np.linspace(edges[:-1], edges[1:], POINTS_PER_PIECE, axis=1, dtype=edges.dtype)
    t[:, -1] -= 1e-4 * np.diff(edges)
    values = np.asarray(getattr(path(t.ravel()), field)).reshape(t.size, -1)
    count = values.shape[1]
    if labels is None and 1 < count <= MAX_NAMES:
        labels = [f"{field}[{i}]" for i in range(count)]
    if labels is not None and len(labels) != count:
        raise ValueError(f"labels has {len(labels)} names, but {field} has {count} entries.")

    ax = pyplot().subplots()[1] if ax is None else ax
    lines = ax.plot(t.ravel(), values)
    for at in breakpoints[np.isfinite(breakpoints)]:
        ax.axvline(at, color="0.75", linestyle=":", linewidth=0.8, zorder=0)
    if labels is not None:
        ax.legend(lines, list(labels), fontsize="small", ncols=1 + count // 7)
    ax.set(xlabel="t", ylabel=field)
    return ax
