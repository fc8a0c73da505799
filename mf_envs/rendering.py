"""Pictures of a population: paths over time in one dimension, and the first two axes otherwise."""

import math
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from mf_envs.interface import Array
from mf_envs.problems.base import Problem
from mf_envs.problems.layout import state_names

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
    """`reach` is how far the view extends from the starts and the landmarks. By default it follows the agents."""
    landmarks, names = problem.landmarks(), state_names(problem)
    # Coordinates that have no names of their own are taken for those of a plane.
    is_plane = problem.state_dim > 1 and type(problem).state_names is Problem.state_names
    starts = problem.confine(np.array(problem.initial_states(256, np.random.default_rng(0)), np.float64))
    # A second coordinate that is a regime, such as high or low, would make a poor axis.
    shown = 1 if problem.state_dim == 1 or 1 < len(np.unique(starts[:, 1])) <= 8 else 2
    anchors = np.concatenate([starts, *(np.array([point]) for point in landmarks.values())])
    views = _views(anchors[:, :shown], np.concatenate([*trails, states])[:, :shown], reach, is_plane)
    few = len(states) < 10
    lines: dict[str, Any] = {"color": colour, "linewidth": 1.5 if few else 0.6, "alpha": 0.9 if few else 0.25}
    size = 40 if few else 9 if len(states) < 2000 else 2
    times, trails = _cut_at_wraps(problem, trails)
    if shown == 1:
        axes.plot(times, trails[..., 0], **lines)
        axes.scatter(np.full(len(states), times[-1]), states[:, 0], s=size, color=colour, alpha=0.6, linewidths=0)
        for name, (level, *_) in landmarks.items():
            axes.axhline(level, color="black", linestyle=":", linewidth=1)
            axes.annotate(name, (0, level), xytext=(3, 3), textcoords="offset points", parse_math=False)
        axes.set(xlim=(0, problem.horizon * 1.03), xlabel="time")
    else:
        axes.plot(trails[..., 0], trails[..., 1], **lines)
        axes.scatter(states[:, 0], states[:, 1], s=size, color=colour, alpha=0.6, linewidths=0)
        for name, point in landmarks.items():
            axes.plot(*point[:2], "k+", markersize=10)
            axes.annotate(name, (point[0], point[1]), xytext=(5, 5), textcoords="offset points", parse_math=False)
        axes.set(xlim=views[0], aspect="equal" if is_plane else "auto")
        axes.set_xlabel(names[0], parse_math=False)
    axes.set(ylim=views[-1])
    axes.set_ylabel(names[shown - 1], parse_math=False)


def _views(anchors: Array, seen: Array, reach: float | None, is_plane: bool) -> Array:
    """`[axes, 2]`. A view widens in a few large steps, so that a video does not shake."""
    centre, half = (anchors.max(axis=0) + anchors.min(axis=0)) / 2, np.ptp(anchors, axis=0) / 2
    needed = np.array([centre - seen.min(axis=0), seen.max(axis=0) - centre])
    if is_plane:
        half, needed = np.full(half.shape, half.max()), np.full(needed.shape, needed.max())
    least = 1.25 * np.where(half > 0, half, 1)
    reaches = reach or least * 1.5 ** np.ceil(np.log(np.maximum(needed / least, 1)) / math.log(1.5))
    return (centre + np.array([[-1], [1]]) * reaches).T


def _cut_at_wraps(problem: Problem, trails: Array) -> tuple[Array, Array]:
    """Times and trails, with a gap wherever `confine` has carried an agent round to the other side."""
    times = np.arange(2 * len(trails) - 1) * problem.dt / 2
    paths = trails.repeat(2, axis=0)[:-1].astype(np.float64)
    moves = np.diff(trails, axis=0)
    paths[1::2] += moves / 2
    if type(problem).confine is not Problem.confine:
        # One who has gone most of the way across, and would be brought back by going on as far, is on a circle.
        far = np.abs(moves) > 0.6 * np.ptp(trails, axis=(0, 1))
        onward = (trails[1:] + moves).reshape(-1, problem.state_dim)
        paths[1::2][(far & (problem.confine(onward.copy()) != onward).reshape(far.shape)).any(axis=2)] = np.nan
    return times, paths
