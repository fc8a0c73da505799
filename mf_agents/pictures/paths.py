"""A few agents' paths, and the population's mean state and action over time."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from mf_agents.pictures.lineup import Drawable, Lineup, Member
from mf_agents.pictures.sheet import PANEL_HEIGHT, Grid, add_legend, draw_spread, new_sheet, title_of
from mf_agents.pictures.views import Choice, Coordinates, Facet, chosen_action, chosen_scales
from mf_envs.interface import Array
from mf_envs.rendering.axes import plain
from mf_envs.rendering.scales import Scale, time_scale

_PATHS, _PATHS_ON_A_CIRCLE = 30, 8
_STILL = 0.05  # of its range: a regime whose mean moves less has nothing to show


def plot_paths(
    *subjects: Drawable, coordinates: Coordinates = None, action: Choice | None = None, truth: bool = True
) -> Figure:
    """Sample paths of each policy, on the same noise, above the population's mean state and action.

    Args:
        subjects: Agents, solutions or `Subject`s, all of one problem.
        coordinates: One or two of the state's, by name or by number from 0. By default, the first two that vary.
        action: One of the action's coordinates. By default, the first.
        truth: Whether to add the reference solutions, where they are known.
    """
    return paths_figure(Lineup(subjects, truth), coordinates, action)


def paths_figure(lineup: Lineup, coordinates: Coordinates = None, action: Choice | None = None) -> Figure:
    index, name = chosen_action(lineup, action)
    scales = chosen_scales(lineup, coordinates)
    in_plane = len(scales) == 2 and not scales[1].is_regime
    grid = Grid(lineup, [Facet(scales[0], scales[1]) if in_plane else Facet(time_scale(lineup.problem), scales[0])])
    scales = [scales[0], *(scale for scale in scales[1:] if not scale.is_regime or _moves(lineup, scale))]
    circles = [scale.is_circle for scale in scales]
    has_mean_path = in_plane and not any(circles)
    notes = ["Thick lines are the mean path."] * has_mean_path + ["Bands span one standard deviation each way."]
    notes += ["Order is 0 when agents are spread round the circle, and 1 when they coincide."] * any(circles)
    title = title_of(lineup.env_id, lineup.problem, "sample paths, and the population's means")
    width = max(grid.width, 3 * (len(scales) + 1))
    figure, (top, bottom) = new_sheet(title, width, [grid.height, PANEL_HEIGHT], notes + lineup.notes)

    for member, _, panel in grid.panels(top):
        observations, count = member.sample.observations, _PATHS_ON_A_CIRCLE if panel.is_round else _PATHS
        panel.lines(observations[:, :count], color=member.colour, linewidth=0.6, alpha=0.4)
        if in_plane:
            panel.points(observations[-1, :count], color=member.colour, s=9)
        if has_mean_path:
            panel.lines(observations.mean(axis=1, keepdims=True), color="black", linewidth=2)
        panel.mark_landmarks()

    row = bottom.subplots(1, len(scales) + 1)
    for member in lineup.members:
        for axes, scale in zip(row, scales, strict=False):
            _draw_state(axes, member, scale)
        _draw_band(row[-1], member, member.sample.times[:-1], member.sample.actions[..., index])
    row[-1].set_ylabel(plain(name, 22))
    for axes in row:
        axes.set(xlabel="time", xlim=(0, lineup.problem.horizon))
    add_legend(bottom, row[-1])
    return figure


def _moves(lineup: Lineup, scale: Scale) -> bool:
    means = [member.sample.observations[..., scale.column].mean(axis=1) for member in lineup.members]
    return bool(np.ptp(means) > _STILL * np.ptp(scale.values))


def _draw_state(axes: Any, member: Member, scale: Scale) -> None:
    times, values = member.sample.times, member.sample.observations[..., scale.column]
    if scale.is_circle:  # a mean of angles depends on where the seam is
        axes.plot(times, np.abs(np.exp(2j * np.pi * values / (scale.high - scale.low)).mean(axis=1)), **member.style)
        axes.set(ylabel=plain(f"order in {scale.name}", 22), ylim=(0, 1))
    elif scale.is_regime:
        axes.plot(times, values.mean(axis=1), **member.style)
        axes.set_ylabel(plain(f"mean {scale.name}", 22))
    else:
        _draw_band(axes, member, times, values)
        axes.set_ylabel(plain(scale.name, 22))


def _draw_band(axes: Any, member: Member, times: Array, values: Array) -> None:
    means, stds = values.mean(axis=1, dtype=np.float64), values.std(axis=1, dtype=np.float64)
    draw_spread(axes, member, times, means, [means - stds, means + stds])
