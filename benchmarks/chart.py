"""The chart of speed against the peers: a row per workload, a dot per solver."""

from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullLocator, StrMethodFormatter

STYLES = {
    "DAQP": dict(color="#555555", marker="s", s=34),
    "qpax": dict(color="#E69F00", marker="^", s=46),
    "Moreau": dict(color="#009E73", marker="D", s=30),
    "jaxqp": dict(color="#0072B2", marker="o", s=70),
}
PANELS = {"solve": "Solve", "gradient": "Value and gradient"}


def save_chart(results, machine, path):
    """Dots, because the length of a bar means nothing on a logarithmic axis."""
    measured = {key for row in results.values() for figures in row.values() for key in figures}
    panels = [figure for figure in PANELS if figure in measured] or ["solve"]
    chart = Figure(figsize=(9, 1.7 + 0.32 * len(results)), layout="constrained")
    axes = chart.subplots(1, len(panels), sharex=True, sharey=True, squeeze=False)[0]
    for ax, figure in zip(axes, panels, strict=True):
        _draw_panel(ax, results, figure)
    handles = dict(zip(*axes[0].get_legend_handles_labels()[::-1], strict=True))
    names = sorted(handles, key=lambda name: name != "jaxqp")
    chart.legend(map(handles.get, names), names, loc="outside upper center", ncols=4, frameon=False)
    chart.supxlabel(f"Microseconds per problem, less is better. {machine}, float64.", fontsize=9)
    chart.savefig(path, dpi=160)


def _draw_panel(ax, results, figure):
    for solver, style in STYLES.items():
        times = [row.get(solver, {}).get(figure) for row in results.values()]
        if dots := [(time, place) for place, time in enumerate(times) if time]:
            ax.scatter(*zip(*dots, strict=True), label=solver, zorder=3, **style)
    ax.set_title(PANELS[figure], loc="left", fontsize=11, fontweight="bold")
    ax.set_xscale("log")
    ax.xaxis.set_major_locator(LogLocator())
    ax.xaxis.set_major_formatter(StrMethodFormatter("{x:,g}"))
    ax.xaxis.set_minor_locator(NullLocator())
    ax.set_yticks(range(len(results)), list(results))
    ax.set_ylim(len(results) - 0.5, -0.5)
    ax.grid(color="#E4E4E4")
    ax.tick_params(length=0)
    ax.spines[:].set_visible(False)
