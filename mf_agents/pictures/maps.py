"""A policy and its value function, over time and state."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from scipy.ndimage import gaussian_filter

from mf_agents.pictures.lineup import Drawable, Lineup, Member
from mf_agents.pictures.sampling import DRAWS, sample_actions
from mf_agents.pictures.sheet import PANEL_HEIGHT, Grid, add_legend, draw_spread, new_sheet, title_of
from mf_agents.pictures.views import (
    Choice,
    Coordinates,
    Facet,
    chosen_action,
    chosen_scales,
    chosen_times,
    density_of,
    facets_of,
)
from mf_envs.definition.layout import layout_of
from mf_envs.interface import Array
from mf_envs.rendering.axes import StateAxes, plain
from mf_envs.rendering.scales import Scale, is_plane

_VISITED, _THIN = 0.995, 0.05  # of the population, and of its highest density
_SNAPSHOTS, _SLICES = (0.1, 0.35, 0.65, 0.9), (0.1, 0.5, 0.9)  # shares of the horizon
_ARROW_EVERY = 4  # cells


class _Map(NamedTuple):
    """One member over one facet. `draws` `[across, up, draws, figures]` are NaN where nobody goes."""

    member: Member
    facet: Facet
    panel: StateAxes
    draws: Array


def plot_policy(
    *subjects: Drawable,
    coordinates: Coordinates = None,
    action: Choice | None = None,
    times: Sequence[float] | None = None,
    truth: bool = True,
) -> Figure:
    """Each policy's mean action over time and state, wherever its own population goes.

    Args:
        subjects: Agents, solutions or `Subject`s, all of one problem.
        coordinates: One or two of the state's, by name or by number from 0. By default, the two that the action
            follows most. Any other is held at the median of the first population in the picture.
        action: One of the action's coordinates. By default the first, or arrows if it is a velocity in a plane.
        times: When to draw two coordinates against each other, or to cut through the map of one.
        truth: Whether to add the reference solutions, where they are known.
    """
    return policy_figure(Lineup(subjects, truth), coordinates, action, times)


def plot_value(
    *subjects: Drawable, coordinates: Coordinates = None, times: Sequence[float] | None = None, truth: bool = True
) -> Figure:
    """Each value function over time and state, wherever its own population goes.

    Args:
        subjects: `QLearning` agents or solutions, all of one problem.
        coordinates: One or two of the state's, by name or by number from 0. By default, the first two that vary. Any
            other is held at the median of the first population in the picture.
        times: When to draw two coordinates against each other, or to cut through the map of one.
        truth: Whether to add the reference solutions, where they are known.
    """
    return value_figure(Lineup(subjects, truth), coordinates, times)


def value_figure(lineup: Lineup, coordinates: Coordinates = None, times: Sequence[float] | None = None) -> Figure:
    if missing := [member.label for member in lineup.members if not member.value]:
        raise ValueError(f"{missing[0]} has no value function. Only solutions and QLearning agents have one.")
    return _figure(lineup, chosen_scales(lineup, coordinates), times, "value", None)


def policy_figure(
    lineup: Lineup, coordinates: Coordinates = None, action: Choice | None = None, times: Sequence[float] | None = None
) -> Figure:
    index, name = chosen_action(lineup, action)
    if coordinates is None and lineup.problem.state_dim > 2:
        coordinates = _most_telling(lineup.members[0], index)
    scales = chosen_scales(lineup, coordinates)
    has_arrows = action is None and len(scales) == 2 and is_plane(lineup.problem, *scales)
    return _figure(lineup, scales, times, name, [scale.column - 1 for scale in scales] if has_arrows else [index])


def _figure(lineup: Lineup, scales: list[Scale], times: Any, name: str, actions: list[int] | None) -> Figure:
    """Of these coordinates of the action, or else of the value."""
    kept = lineup.members[0].sample.times[:-1]  # nobody acts at the horizon
    facets = facets_of(lineup, scales, chosen_times(lineup, times, _SNAPSHOTS, kept), kept)
    over_time, has_arrows = facets[0].across.is_time, len(actions or ()) == 2
    slices = chosen_times(lineup, times, _SLICES if len(facets) == 1 else [0.5], kept) if over_time else []
    notes = ["Hardly anyone goes where it is grey."]
    notes += ["Bands hold the middle 80% of the actions."] * bool(over_time and actions)
    notes += _what_is_held(lineup, scales) + lineup.notes
    title = title_of(lineup.env_id, lineup.problem, "the policy" if actions else "the value function")
    grid, label = (
        Grid(lineup, facets),
        "speed of the mean action" if has_arrows else f"mean {name}" if actions else name,
    )
    width = max(grid.width, 2.6 * len(slices) * len(facets))
    figure, parts = new_sheet(title, width, [grid.height] + [PANEL_HEIGHT] * over_time, notes)
    maps = [_Map(*drawn, _draws(lineup, *drawn[:2], actions)) for drawn in grid.panels(parts[0])]
    for group in grid.colour_groups(maps):
        mesh = _draw_maps(group, has_arrows, is_action=bool(actions))
        grid.add_colour_bar(parts[0], mesh, [found.panel for found in group], label, "both")
    if over_time:
        _draw_slices(parts[1], maps, facets, slices, name)
    return figure


def _most_telling(member: Member, action: int) -> list[int]:
    """The two coordinates that explain most of the action, halfway through, by a linear fit."""
    middle = len(member.sample.actions) // 2
    states, actions = member.sample.states[middle], member.sample.actions[middle, :, action]
    weights = np.linalg.lstsq(states - states.mean(axis=0), actions - actions.mean(), rcond=None)[0]
    return sorted(np.argsort(-np.abs(weights) * states.std(axis=0), kind="stable")[:2].tolist())


def _what_is_held(lineup: Lineup, scales: list[Scale]) -> list[str]:
    shown = [scale.column for scale in scales]
    hidden = [
        name
        for column, name in enumerate([each.name for each in layout_of(lineup.problem).states], 1)
        if column not in shown
    ]
    held = " and ".join(hidden) if len(hidden) < 3 else f"{len(hidden)} other coordinates"
    return [f"Held at the first population's median, at each time: {held}."] if hidden else []


def _draws(lineup: Lineup, member: Member, facet: Facet, shown: list[int] | None) -> Array:
    first, nodes, visited = lineup.members[0].sample, facet.nodes, _visited(member, facet)
    draws = np.full((*visited.shape, *((DRAWS, len(shown)) if shown else (1, 1))), np.nan, np.float32)

    @functools.cache
    def median_at(time: float) -> Array:
        """One that is some agent's own, since a regime has no values between."""
        return np.quantile(first.observations[np.searchsorted(first.times, time)], 0.5, axis=0, method="nearest")

    for row in np.flatnonzero(visited.any(axis=1)):
        time = facet.fixed[1] if facet.fixed and facet.fixed[0].is_time else nodes[0][row, 0]
        points = np.tile(median_at(time), (visited[row].sum(), 1))
        for scale, values in zip((facet.across, facet.up), nodes, strict=True):
            points[:, scale.column] = values[row, visited[row]]
        if facet.fixed:
            points[:, facet.fixed[0].column] = facet.fixed[1]
        found = sample_actions(lineup.problem, member.policy, points) if shown else member.value(points)[:, None, None]
        draws[row, visited[row]] = found[..., shown or [0]]
    return draws


def _visited(member: Member, facet: Facet) -> Array:
    """The densest cells that hold nearly all of the population, at each time. No policy is tested elsewhere."""
    scales = facet.across, facet.up
    blur = [0 if scale.values and (not scale.is_time or len(scale.values) < 20) else 1 for scale in scales]
    modes = ["wrap" if scale.is_circle else "reflect" for scale in scales]
    density = gaussian_filter(density_of(member, facet), blur, mode=modes)
    rows = density if facet.across.is_time else density.reshape(1, -1)
    ordered = np.sort(rows, axis=1)
    left_out = (ordered.cumsum(axis=1) <= (1 - _VISITED) * ordered.sum(axis=1, keepdims=True)).sum(axis=1)
    least = np.take_along_axis(ordered, np.minimum(left_out, ordered.shape[1] - 1)[:, None], axis=1)
    least = np.minimum(least, _THIN * ordered[:, -1:])  # an even crowd has no edge
    return ((rows >= least) & (rows > 0)).reshape(density.shape)


def _draw_maps(maps: list[_Map], has_arrows: bool, is_action: bool) -> Any:
    """With arrows for the direction, the colour is the speed. Return a mesh, for its colours."""
    means = np.array([found.draws.mean(axis=2) for found in maps])
    values = np.ma.masked_invalid(np.linalg.norm(means, axis=3) if has_arrows else means[..., 0])
    low, high = np.quantile(values.compressed(), [0.01, 0.99]) if values.count() else (0, 0)
    if changes_sign := is_action and min(-low, high) > 0.2 * max(-low, high):
        low, high = -max(-low, high), max(-low, high)
    # A map that is nearly flat should look so, and not show its rounding.
    spread = float(maps[0].member.sample.actions.std(axis=(0, 1)).min()) if is_action else high - low
    room = max(0.05 * (spread or abs(high) or 1) - (high - low), 0) / 2
    norm = Normalize(low - room, high + room)
    colours = "RdBu_r" if changes_sign else "YlOrRd" if has_arrows else "viridis"
    across, edges = maps[0].facet.across, maps[0].facet.edges
    if across.is_time:  # an action holds from its time until the next
        edges = np.append(across.values, across.high), edges[1]
    for found, mean, value in zip(maps, means, values, strict=True):
        mesh = found.panel.mesh(*edges, value, norm=norm, cmap=colours)
        found.panel.axes.set_facecolor("#d9d9d9")
        if has_arrows:
            _draw_arrows(found, mean)
        found.panel.mark_landmarks()
    return mesh


def _draw_arrows(found: _Map, velocities: Array) -> None:
    some = (slice(_ARROW_EVERY // 2, None, _ARROW_EVERY),) * 2
    speeds = np.linalg.norm(velocities[some], axis=2)
    moving = speeds > 0
    places = (nodes[some][moving] for nodes in found.facet.nodes)
    directions = velocities[some][moving] / speeds[moving, None]
    found.panel.axes.quiver(*places, *directions.T, pivot="middle", scale=16, width=0.007)


def _draw_slices(part: Any, maps: list[_Map], facets: list[Facet], times: list[float], name: str) -> None:
    """All members on one set of axes, where a small difference shows."""
    cuts = [(facet, time) for facet in facets for time in times]
    row = part.subplots(1, len(cuts), sharey=True, squeeze=False)[0]
    for axes, (facet, time) in zip(row, cuts, strict=True):
        for found in (found for found in maps if found.facet == facet):
            draws = found.draws[facet.across.values.index(time), ..., 0]
            sides = np.quantile(draws, [0.1, 0.9], axis=1, method="hazen")
            draw_spread(axes, found.member, facet.up.nodes(facet.cells), draws.mean(axis=1), list(sides))
        axes.set_title(plain(", ".join(filter(None, [f"t = {time:.3g}", facet.label])), 28), fontsize=10)
        axes.set_xlabel(plain(facet.up.name, 28))
        axes.locator_params(nbins=4)
        if facet.up.is_regime:
            axes.set_xticks(facet.up.values)
    row[0].set_ylabel(plain(name, 22))
    add_legend(part, row[0])
