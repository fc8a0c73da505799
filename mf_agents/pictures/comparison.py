"""Algorithms' scores on one task, against transitions and against seconds."""

from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, MaxNLocator

from mf_envs.interface import Array
from mf_envs.rendering.axes import plain

COSTS = ("transitions", "seconds")


class ScoreCurves(NamedTuple):
    """`runs` has each algorithm's `[seeds, points, 3]`: the two costs, and the score. `marks` are level lines."""

    title: str
    measure: str
    runs: dict[str, Array]
    marks: dict[str, float]


def task_figure(curves: ScoreCurves) -> Figure:
    figure = Figure(figsize=(9.5, 3.2), layout="constrained")
    for axes, cost in zip(figure.subplots(1, 2, sharey=True), COSTS, strict=True):
        _draw(axes, curves, cost)
        axes.set_xlabel(cost)
    figure.suptitle(plain(curves.title, 90))
    figure.axes[0].set_ylabel(curves.measure)
    if (entries := figure.axes[0].get_legend_handles_labels())[0]:
        figure.legend(*entries, loc="outside right center")
    return figure


def tasks_figure(tasks: list[ScoreCurves], cost: str, columns: int = 4) -> Figure:
    rows = -(-len(tasks) // columns)
    figure = Figure(figsize=(3 * columns, 2.2 * rows + 0.5), layout="constrained")
    for place, curves in enumerate(tasks, 1):
        axes = figure.add_subplot(rows, columns, place)
        _draw(axes, curves, cost)
        axes.set_title(plain(curves.title), fontsize=10)
    figure.supxlabel(cost)
    figure.supylabel("a game's exploitability, or a planner's regret")
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=4)
    return figure


def _draw(axes: Any, curves: ScoreCurves, cost: str) -> None:
    for index, (algo, points) in enumerate(curves.runs.items()):
        if points.size:
            costs, scores = np.median(points[..., COSTS.index(cost)], axis=0), points[..., -1]
            axes.plot(costs, np.median(scores, axis=0), "o-", markersize=3, color=f"C{index}", label=plain(algo))
            axes.fill_between(costs, scores.min(axis=0), scores.max(axis=0), color=f"C{index}", alpha=0.15, lw=0)
    for label, level in curves.marks.items():
        axes.axhline(level, color="grey", linestyle=":", label=label)
    axes.set(yscale="linear" if curves.measure == "reward" else "log", xlim=(0, None))
    axes.xaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 2.5, 5, 10]))
    if cost == "transitions":
        axes.xaxis.set_major_formatter(EngFormatter(sep=""))
