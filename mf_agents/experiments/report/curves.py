"""A task's scores, against transitions and against seconds."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter

from mf_agents.experiments.report.panels import Panel
from mf_agents.experiments.trial import IDLE

COSTS = ("transitions", "seconds")
LEGEND = (
    "Lines are medians, and bands span the seeds. All points but the last are from within the same runs, on fewer "
    "episodes. On a log scale, a score below its own standard error is drawn at that error."
)
_FLOOR = 1e-6


def curves_figure(panel: Panel) -> Figure:
    figure = Figure(figsize=(9.5, 3), layout="constrained")
    for axes, cost in zip(figure.subplots(1, 2, sharey=True), COSTS, strict=True):
        draw_curves(axes, panel, cost)
    figure.axes[0].set_ylabel(shown_measure(panel))
    if any(panel.finished().values()):
        figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside right upper")
    return figure


def shown_measure(panel: Panel) -> str:
    points = [point for found in panel.finished().values() for result in found for point in result["curve"]]
    return "reward" if any(point[panel.measure] is None for point in points) else panel.measure


def draw_curves(axes: Axes, panel: Panel, cost: str) -> None:
    measure = shown_measure(panel)

    def height(point: dict[str, float]) -> float:
        return point[measure] if measure == "reward" else max(point[measure], panel.error(point), _FLOOR)

    for index, (algo, found) in enumerate(panel.learners().items()):
        if found:
            length = min(len(result["curve"]) for result in found)
            points = np.array([[(row[cost], height(row)) for row in result["curve"][-length:]] for result in found])
            (costs, medians), heights = np.median(points, axis=0).T, points[..., 1]
            axes.plot(costs, medians, "o-", markersize=3, color=f"C{index}", label=algo.replace("$", r"\$"))
            axes.fill_between(costs, heights.min(axis=0), heights.max(axis=0), color=f"C{index}", alpha=0.15, lw=0)
    if idle := panel.idle():
        axes.axhline(height(idle), color="grey", linestyle=":", label=IDLE)
    axes.set(xlabel=cost, yscale="linear" if measure == "reward" else "log", xlim=(0, None))
    if cost == "transitions":
        axes.xaxis.set_major_formatter(EngFormatter(sep=""))
