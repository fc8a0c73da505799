"""A frame of `render()`: paths over time in one dimension, and the first two coordinates otherwise."""

import dataclasses
import math
from typing import Any

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from mf_envs.definition.coordinates import Finite, Periodic
from mf_envs.definition.dynamics import first_states
from mf_envs.definition.inference import coordinates_of
from mf_envs.definition.problem import Problem
from mf_envs.interface import Array
from mf_envs.rendering.axes import COLOUR, StateAxes, plain
from mf_envs.rendering.scales import Scale, is_plane, time_scale


def draw_frame(problem: Problem, trails: Array, states: Array) -> Array:
    """An RGB frame of the present `states` `[N, d]`, with the paths so far of a few agents `[k + 1, n, d]`."""
    figure = Figure(figsize=(4.8, 4.0), dpi=100)
    panel = StateAxes(figure, 111, problem, *_scales(problem, np.concatenate([*trails, states])))
    margins = (0.1, 0.14, 0.9, 0.85) if panel.is_round else (0.15, 0.13, 0.96, 0.91)
    figure.subplots_adjust(*margins)
    draw_agents(panel, problem, trails, states)
    panel.axes.set_title(plain(f"{type(problem).__name__}, t = {(len(trails) - 1) * problem.dt:.2f}", 50), fontsize=11)
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    return np.asarray(canvas.buffer_rgba())[..., :3].copy()


def draw_agents(panel: StateAxes, problem: Problem, trails: Array, states: Array, colour: str = COLOUR) -> None:
    few, times = len(states) < 10, np.arange(len(trails)) * problem.dt
    style: dict[str, Any] = {"color": colour, "linewidth": 1.5 if few else 0.6, "alpha": 0.9 if few else 0.25}
    panel.lines(np.dstack([np.broadcast_to(times[:, None], trails.shape[:2]), trails]), **style)
    size = 40 if few else 9 if len(states) < 2000 else 2
    panel.points(np.column_stack([np.full(len(states), times[-1]), states]), s=size, color=colour, alpha=0.6)
    panel.mark_landmarks()


def _scales(problem: Problem, seen: Array) -> list[Scale]:
    """A view widens in a few large steps, so that a video does not shake."""
    starts, coordinates = first_states(problem, 256, np.random.default_rng(0)), coordinates_of(problem)[:2]
    shown = 1 if isinstance(coordinates[-1], Finite) else len(coordinates)  # a few values would make a poor axis
    anchors = np.concatenate([starts, *(np.array([point]) for point in problem.landmarks().values())])[:, :shown]
    centre, half = (anchors.max(axis=0) + anchors.min(axis=0)) / 2, np.ptp(anchors, axis=0) / 2
    needed = np.array([centre - seen[:, :shown].min(axis=0), seen[:, :shown].max(axis=0) - centre])

    def scales(half: Array, needed: Array) -> list[Scale]:
        least = 1.25 * np.where(half > 0, half, half.max() or 1)
        below, above = least * 1.5 ** np.ceil(np.log(np.maximum(needed / least, 1)) / math.log(1.5))
        found = []
        for axis, each in enumerate(coordinates[:shown]):
            is_circle = isinstance(each, Periodic)
            low, high = (each.low, each.high) if is_circle else (centre[axis] - below[axis], centre[axis] + above[axis])
            found.append(Scale(each.name, axis + 1, low, high, is_circle))
        return found

    if shown == 1:
        return [dataclasses.replace(time_scale(problem), high=problem.horizon * 1.03), *scales(half, needed)]
    if is_plane(problem, *scales(half, 0 * needed)):
        half, needed = np.full(half.shape, half.max()), np.full(needed.shape, needed.max())
    return scales(half, needed)
