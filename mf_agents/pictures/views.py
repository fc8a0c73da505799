"""Which coordinates a picture shows, and how they are cut into panels."""

import math
import numbers
from collections.abc import Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from scipy.ndimage import gaussian_filter1d

from mf_agents.pictures.lineup import Lineup, Member
from mf_agents.pictures.sampling import PopulationSample
from mf_envs.arguments import as_number, unknown_name
from mf_envs.definition.layout import layout_of
from mf_envs.definition.record import PublicRecord
from mf_envs.interface import Array
from mf_envs.rendering.scales import Scale, state_scale, time_scale

Choice: TypeAlias = str | int
Coordinates: TypeAlias = Choice | Sequence[Choice] | None
_MOST_SNAPSHOTS, _MOST_POINTS = 8, 50_000


class Facet(NamedTuple):
    """One panel of each member. `fixed` holds a column of the observation at a value: a time, or a regime."""

    across: Scale
    up: Scale
    fixed: tuple[Scale, float] | None = None

    @property
    def label(self) -> str:
        if self.fixed is None:
            return ""
        scale, value = self.fixed
        return f"t = {value:.3g}" if scale.is_time else f"{scale.name} = {scale.labels[scale.values.index(value)]}"

    @property
    def edges(self) -> tuple[Array, Array]:
        return self.across.edges(self.cells), self.up.edges(self.cells)

    @property
    def nodes(self) -> Any:
        """The middle of each cell: two arrays `[across, up]`."""
        return np.meshgrid(self.across.nodes(self.cells), self.up.nodes(self.cells), indexing="ij")

    @property
    def cells(self) -> int:
        """On each axis that is a line or a circle."""
        return 72 if self.across.is_time else 48


def index_of(kind: str, choice: Any, names: list[str]) -> int:
    if isinstance(choice, str):
        spellings = [name.strip().lower() for name in names]
        if choice not in names and choice.strip().lower() not in spellings:
            raise ValueError(unknown_name(kind, choice, names))
        return names.index(choice) if choice in names else spellings.index(choice.strip().lower())
    if isinstance(choice, bool) or not isinstance(choice, numbers.Integral) or not 0 <= int(choice) < len(names):
        raise ValueError(f"There is no {kind} {choice!r}. Give its name, or a number from 0 to {len(names) - 1}.")
    return int(choice)


def chosen_action(lineup: Lineup, action: Choice | None) -> tuple[int, str]:
    names = [each.name for each in layout_of(lineup.problem).actions]
    index = 0 if action is None else index_of("action", action, names)
    return index, names[index]


def chosen_scales(lineup: Lineup, coordinates: Coordinates) -> list[Scale]:
    """By default, the first two coordinates that vary. A regime comes last."""
    problem = lineup.problem

    def scale(axis: int) -> Scale:
        return state_scale(problem, axis, [member.sample.states for member in lineup.members])

    if coordinates is None:
        varies = np.ptp(lineup.members[0].sample.states, axis=(0, 1)) > 0
        axes = np.flatnonzero(varies)[:2].tolist() or [0]
    else:
        choices = [coordinates] if np.ndim(coordinates) == 0 else list(coordinates)  # type: ignore[arg-type]
        axes = [index_of("coordinate", choice, [each.name for each in layout_of(problem).states]) for choice in choices]
        if len(axes) not in (1, 2) or len(set(axes)) < len(axes):
            raise ValueError(f"A picture shows one coordinate, or two different ones, not {coordinates!r}.")
    return sorted(map(scale, axes), key=lambda found: found.is_regime)


def facets_of(lineup: Lineup, scales: list[Scale], snapshots: list[float], kept: Array) -> list[Facet]:
    """One coordinate is drawn over time, and so in each regime of another. Any other two are drawn at a few times."""
    over_time = time_scale(lineup.problem, kept)
    if len(scales) == 1:
        return [Facet(over_time, scales[0])]
    if scales[1].is_regime:
        return [Facet(over_time, scales[0], (scales[1], value)) for value in scales[1].values]
    return [Facet(scales[0], scales[1], (over_time, time)) for time in snapshots]


def chosen_times(lineup: Lineup, times: Sequence[float] | None, shares: Sequence[float], kept: Array) -> list[float]:
    """The nearest of those that were kept."""
    horizon = lineup.problem.horizon
    wanted = (
        np.multiply(shares, horizon) if times is None else [as_number("times", t) for t in np.ravel(times).tolist()]
    )
    if not (0 < len(wanted) <= _MOST_SNAPSHOTS and all(0 <= time <= horizon for time in wanted)):
        raise ValueError(f"times takes 1 to {_MOST_SNAPSHOTS} numbers from 0 to {horizon:g}, not {times!r}.")
    return list(dict.fromkeys(float(kept[np.abs(kept - time).argmin()]) for time in wanted))


def density_of(member: Member, facet: Facet) -> Array:
    """`[across, up]`: the share of the population, for each unit of any axis that is a line or a circle."""
    solved = _solved_density(member, facet) if member.solution else None
    return _sampled_density(member.sample, facet) if solved is None else solved


def _solved_density(member: Member, facet: Facet) -> Array | None:
    """Summed over any other coordinate. It is None where there are too many, or the population has no density."""
    problem, states, solution = member.problem, member.sample.states, member.solution
    shown = {scale.column: scale for scale in (facet.across, facet.up, *(facet.fixed or ())[:1]) if not scale.is_time}
    scales = [shown.get(axis + 1) or state_scale(problem, axis, [states]) for axis in range(min(problem.state_dim, 4))]
    in_a_cell = 8 if sum(not scale.values for scale in scales) == 1 else 2
    fine = [scale.nodes(facet.cells * in_a_cell) for scale in scales]
    if not solution or len(scales) < problem.state_dim or math.prod(map(len, fine)) > _MOST_POINTS:
        return None
    points = np.stack(np.meshgrid(*fine, indexing="ij"), axis=-1).reshape(-1, len(scales))
    volume = math.prod(1 if scale.values else nodes[1] - nodes[0] for scale, nodes in zip(scales, fine, strict=True))
    found = []
    for time in facet.across.values if facet.across.is_time else [facet.fixed[1] if facet.fixed else 0]:
        masses, rows = solution.density(time, points) * volume, PublicRecord.observe(time, points)
        if not 0.9 < masses.sum() < 1.1:  # a point mass, as at a fixed start
            rows = member.sample.observations[np.searchsorted(member.sample.times, time)]
            masses = np.full(len(rows), 1 / len(rows))
        found.append(_histogram(rows, masses, facet))
    return np.sum(found, axis=0)


def _histogram(rows: Array, masses: Array, facet: Facet) -> Array:
    scales, edges = (facet.across, facet.up), facet.edges
    if facet.fixed and not facet.fixed[0].is_time:
        regime, value = facet.fixed
        masses = masses * (np.digitize(rows[:, regime.column], regime.edges(0)[1:-1]) == regime.values.index(value))
    # Rounding must not lose the agents who stand on a wall, or at the first or the last time.
    bins = [edge + np.r_[-1, np.zeros(len(edge) - 2), 1] * 1e-6 * np.abs(edge).max() for edge in edges]
    area = math.prod(1 if scale.values else edge[1] - edge[0] for scale, edge in zip(scales, edges, strict=True))
    return np.histogramdd(rows[:, [scale.column for scale in scales]], bins, weights=masses)[0] / area


def _sampled_density(sample: PopulationSample, facet: Facet) -> Array:
    if facet.fixed and facet.fixed[0].is_time:
        rows = sample.observations[np.searchsorted(sample.times, facet.fixed[1])]
    else:
        rows = np.concatenate(sample.observations[: len(facet.across.values)])
    density = _histogram(rows, np.full(len(rows), 1 / sample.observations.shape[1]), facet)
    for axis, (scale, edges) in enumerate(zip((facet.across, facet.up), facet.edges, strict=True)):
        if not scale.values:
            # A plane has fewer agents to a cell, so it is smoothed by Scott's rule, within reason.
            scott = np.clip(0.2 * rows[:, scale.column].std() / (edges[1] - edges[0]), 0.7, 1.6)
            blur, mode = 1.0 if facet.across.is_time else scott, "wrap" if scale.is_circle else "reflect"
            density = gaussian_filter1d(density, blur, axis, mode=mode)
    return density
