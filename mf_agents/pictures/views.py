"""Which coordinates a picture shows, and how they are cut into panels."""

import numbers
from collections.abc import Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from scipy.ndimage import gaussian_filter1d

from mf_agents.pictures.sampling import Sample
from mf_agents.pictures.scene import Scene
from mf_envs.checks import as_number, unknown_name
from mf_envs.interface import Array
from mf_envs.problems.layout import action_names, state_names
from mf_envs.rendering.scales import Scale, state_scale, time_scale

Choice: TypeAlias = str | int
Coordinates: TypeAlias = Choice | Sequence[Choice] | None
_MOST_SNAPSHOTS = 8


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
        return f"{'t' if scale.is_time else scale.name} = {value:.3g}"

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


def chosen_action(scene: Scene, action: Choice | None) -> tuple[int, str]:
    names = action_names(scene.problem)
    index = 0 if action is None else index_of("action", action, names)
    return index, names[index]


def chosen_scales(scene: Scene, coordinates: Coordinates) -> list[Scale]:
    """By default, the first two coordinates that vary. A regime comes last."""
    problem = scene.problem

    def scale(axis: int) -> Scale:
        return state_scale(problem, axis, [member.sample.observations[..., 1:] for member in scene.members])

    if coordinates is None:
        varies = np.ptp(scene.members[0].sample.observations[..., 1:], axis=(0, 1)) > 0
        axes = np.flatnonzero(varies)[:2].tolist() or [0]
    else:
        choices = [coordinates] if np.ndim(coordinates) == 0 else list(coordinates)  # type: ignore[arg-type]
        axes = [index_of("coordinate", choice, state_names(problem)) for choice in choices]
        if len(axes) not in (1, 2) or len(set(axes)) < len(axes):
            raise ValueError(f"A picture shows one coordinate, or two different ones, not {coordinates!r}.")
    return sorted(map(scale, axes), key=lambda found: found.is_regime)


def facets_of(scene: Scene, scales: list[Scale], snapshots: list[float], kept: Array) -> list[Facet]:
    """One coordinate is drawn over time, and so in each regime of another. Any other two are drawn at a few times."""
    over_time = time_scale(scene.problem, kept)
    if len(scales) == 1:
        return [Facet(over_time, scales[0])]
    if scales[1].is_regime:
        return [Facet(over_time, scales[0], (scales[1], value)) for value in scales[1].values]
    return [Facet(scales[0], scales[1], (over_time, time)) for time in snapshots]


def chosen_times(scene: Scene, times: Sequence[float] | None, shares: Sequence[float], kept: Array) -> list[float]:
    """The nearest of those that were kept."""
    horizon = scene.problem.horizon
    wanted = (
        np.multiply(shares, horizon) if times is None else [as_number("times", t) for t in np.ravel(times).tolist()]
    )
    if not (0 < len(wanted) <= _MOST_SNAPSHOTS and all(0 <= time <= horizon for time in wanted)):
        raise ValueError(f"times takes 1 to {_MOST_SNAPSHOTS} numbers from 0 to {horizon:g}, not {times!r}.")
    return list(dict.fromkeys(float(kept[np.abs(kept - time).argmin()]) for time in wanted))


def density_of(sample: Sample, facet: Facet) -> Array:
    """`[across, up]`: the share of the population, for each unit of any axis that is a line or a circle."""
    scales = facet.across, facet.up
    if facet.fixed and facet.fixed[0].is_time:
        rows = sample.observations[np.searchsorted(sample.times, facet.fixed[1])]
    else:
        rows = np.concatenate(sample.observations[: len(facet.across.values)])
        if facet.fixed:
            regime, value = facet.fixed
            rows = rows[np.digitize(rows[:, regime.column], regime.edges(0)[1:-1]) == regime.values.index(value)]
    edges = facet.edges
    # Rounding must not lose the agents who stand on a wall, or at the first or the last time.
    bins = [edge + np.r_[-1, np.zeros(len(edge) - 2), 1] * 1e-6 * np.abs(edge).max() for edge in edges]
    shares = np.histogramdd(rows[:, [scale.column for scale in scales]], bins)[0] / sample.observations.shape[1]
    for axis, scale in enumerate(scales):
        if not scale.values:
            cell = edges[axis][1] - edges[axis][0]
            # A plane has fewer agents to a cell, so it is smoothed by Scott's rule, within reason.
            blur = 1.0 if facet.across.is_time else np.clip(0.2 * rows[:, scale.column].std() / cell, 0.7, 1.6)
            shares = gaussian_filter1d(shares, blur, axis, mode="wrap" if scale.is_circle else "reflect") / cell
    return shares
