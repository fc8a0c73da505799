"""Where the population is, over time."""

from collections.abc import Sequence

import numpy as np
from matplotlib.colors import PowerNorm
from matplotlib.figure import Figure

from mf_agents.pictures.lineup import Drawable, Lineup
from mf_agents.pictures.sheet import Grid, new_sheet, title_of
from mf_agents.pictures.views import Coordinates, chosen_scales, chosen_times, density_of, facets_of

_SNAPSHOTS = (0.1, 0.4, 0.7, 1.0)  # shares of the horizon. At the start all populations are alike


def plot_density(
    *subjects: Drawable, coordinates: Coordinates = None, times: Sequence[float] | None = None, truth: bool = True
) -> Figure:
    """The population's density over time, when everyone plays each policy.

    Args:
        subjects: Agents, solutions or `Subject`s, all of one problem.
        coordinates: One or two of the state's, by name or by number from 0. By default, the first two that vary.
        times: When to draw two coordinates against each other. One coordinate is drawn at all times.
        truth: Whether to add the reference solutions, where they are known.
    """
    return density_figure(Lineup(subjects, truth), coordinates, times)


def density_figure(lineup: Lineup, coordinates: Coordinates = None, times: Sequence[float] | None = None) -> Figure:
    scales, kept = chosen_scales(lineup, coordinates), lineup.members[0].sample.times
    grid = Grid(lineup, facets_of(lineup, scales, chosen_times(lineup, times, _SNAPSHOTS, kept), kept))
    title = title_of(lineup.env_id, lineup.problem, "the population's density")
    figure, (part,) = new_sheet(title, grid.width, [grid.height], lineup.notes)
    label = "share of the population" if all(scale.values for scale in scales) else "density"

    for group in grid.colour_groups(list(grid.panels(part))):
        densities = [density_of(member, facet) for member, facet, _ in group]
        top = peak = np.max(densities)
        if group[0][1].across.is_time:  # a narrow start would take the whole range of colours
            top = min(peak, 2 * np.quantile(np.max(densities, axis=2), 0.8)) or peak
        norm = PowerNorm(0.7, 0, top or 1)  # the root keeps thin parts in sight
        for (_, facet, panel), density in zip(group, densities, strict=True):
            mesh = panel.mesh(*facet.edges, density, norm=norm, cmap="Blues")
            panel.mark_landmarks()
        grid.add_colour_bar(part, mesh, [panel for *_, panel in group], label, "max" if top < peak else "neither")
    return figure
