"""Pictures of a population: paths over time in one dimension, and the first two axes otherwise."""

import math

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from mf_envs.interface import Array
from mf_envs.problems.base import Problem

COLOUR = "#2a6fb0"


def draw_frame(problem: Problem, trails: Array, states: Array) -> Array:
    """An RGB frame of the present `states` `[N, d]`, with the paths so far of a few agents `[k + 1, n, d]`."""
    figure = Figure(figsize=(4.8, 4.0), dpi=100)
    figure.subplots_adjust(left=0.15, bottom=0.13, right=0.96, top=0.91)
    axes = figure.add_subplot()
    draw_population(axes, problem, trails, states)
    axes.set_title(f"{type(problem).__name__}, t = {(len(trails) - 1) * problem.dt:.2f}", fontsize=11)
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    return np.asarray(canvas.buffer_rgba())[..., :3].copy()


def draw_population(
    axes: Axes,
    problem: Problem,
    trails: Array,
    states: Array,
    reach: float | None = None,
    colour: str = COLOUR,
) -> None:
    landmarks = problem.landmarks()
    anchors = problem.initial_states(256, np.random.default_rng(0))
    anchors = np.concatenate([anchors, *(np.array([point]) for point in landmarks.values())])[:, :2]
    centre = (anchors.max(axis=0) + anchors.min(axis=0)) / 2
    if reach is None:
        # The view widens in a few large steps, so that a video does not shake.
        reach = max(float(np.abs(anchors - centre).max()), 1.0) * 1.5
        farthest = max(np.abs(trails[..., :2] - centre).max(), np.abs(states[:, :2] - centre).max(), reach)
        reach *= 1.5 ** math.ceil(math.log(farthest / reach, 1.5))
    few = len(states) < 10
    lines = {"color": colour, "linewidth": 1.5 if few else 0.6, "alpha": 0.9 if few else 0.25}
    size = 40 if few else 9 if len(states) < 2000 else 2
    if problem.state_dim == 1:
        times = np.arange(len(trails)) * problem.dt
        axes.plot(times, trails[..., 0], **lines)  # type: ignore[arg-type]
        axes.scatter(np.full(len(states), times[-1]), states[:, 0], s=size, color=colour, alpha=0.6, linewidths=0)
        for name, (level,) in landmarks.items():
            axes.axhline(level, color="black", linestyle=":", linewidth=1)
            axes.annotate(name, (0, level), xytext=(3, 3), textcoords="offset points")
        axes.set(xlim=(0, problem.horizon * 1.03), xlabel="time", ylabel="state")
    else:
        axes.plot(trails[..., 0], trails[..., 1], **lines)  # type: ignore[arg-type]
        axes.scatter(states[:, 0], states[:, 1], s=size, color=colour, alpha=0.6, linewidths=0)
        for name, point in landmarks.items():
            axes.plot(*point[:2], "k+", markersize=10)
            axes.annotate(name, (point[0], point[1]), xytext=(5, 5), textcoords="offset points")
        axes.set(xlim=(centre[0] - reach, centre[0] + reach), xlabel="$x_1$", ylabel="$x_2$", aspect="equal")
    axes.set_ylim(centre[-1] - reach, centre[-1] + reach)
