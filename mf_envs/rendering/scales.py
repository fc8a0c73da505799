"""What an axis shows: time, or a coordinate that is a line, a circle or a few separate values."""

from dataclasses import dataclass

import numpy as np

from mf_envs.black_box import BlackBox
from mf_envs.definition.coordinates import Finite, Periodic, is_allowed, nearest_allowed
from mf_envs.definition.inference import coordinates_of
from mf_envs.definition.layout import defines
from mf_envs.definition.problem import Problem
from mf_envs.interface import Array

MOST_REGIMES = 4
_TAIL = 0.002  # the share of agents at any time that may be out of view, on each side


@dataclass(frozen=True)
class Scale:
    """`column` is its place in an observation `[t, x...]`. With `values`, it takes no others."""

    name: str
    column: int
    low: float
    high: float
    is_circle: bool = False
    values: tuple[float, ...] = ()
    labels: tuple[str, ...] = ()

    @property
    def is_time(self) -> bool:
        return self.column == 0

    @property
    def is_regime(self) -> bool:
        """Such as high or low, which makes a poor axis."""
        return not self.is_time and 0 < len(self.values) <= MOST_REGIMES

    def nodes(self, count: int) -> Array:
        """The middles of `count` cells, or else its values."""
        edges = self.edges(count)
        return np.array(self.values) if self.values else (edges[1:] + edges[:-1]) / 2

    def edges(self, count: int) -> Array:
        if not self.values:
            return np.linspace(self.low, self.high, count + 1)
        values = np.array(self.values)
        return np.array([self.low, *(values[1:] + values[:-1]) / 2, self.high])


def time_scale(problem: Problem, times: Array | tuple[()] = ()) -> Scale:
    return Scale("time", 0, 0, problem.horizon, values=tuple(times))


def state_scale(problem: Problem, axis: int, populations: list[Array]) -> Scale:
    """One that holds nearly all of each population `[times, N, d]`."""
    coordinate, column = coordinates_of(problem)[axis], axis + 1
    seen = np.concatenate([states[..., axis] for states in populations])
    if isinstance(coordinate, Periodic):
        return Scale(coordinate.name, column, coordinate.low, coordinate.high, is_circle=True)
    if not np.ptp(seen):
        coordinate = Finite(coordinate.name, [seen[0, 0]])
    # A kind that was only inferred may not hold under this policy.
    if isinstance(coordinate, Finite) and is_allowed(coordinate, seen, nearest_allowed(coordinate, seen)).all():
        values, labels = zip(*sorted(zip(coordinate.numbers.tolist(), coordinate.values, strict=True)), strict=True)
        margin = np.diff(values).min() / 2 if len(values) > 1 else abs(values[0]) / 2 or 0.5
        labels = tuple(label if isinstance(label, str) else f"{label:.3g}" for label in labels)
        return Scale(coordinate.name, column, values[0] - margin, values[-1] + margin, False, values, labels)
    lows, highs = np.quantile(seen, [_TAIL, 1 - _TAIL], axis=1)
    low, high = (lows.min(), highs.max()) if lows.min() < highs.max() else (seen.min(), seen.max())
    margin = 0.05 * (high - low)  # but no farther than anyone went, so that a wall is the picture's edge
    return Scale(coordinate.name, column, float(max(low - margin, seen.min())), float(min(high + margin, seen.max())))


def is_plane(problem: Problem, across: Scale, up: Scale) -> bool:
    """Whether two coordinates are alike, as on a map: the action is a velocity in them, and their ranges compare."""
    moves_freely = (
        not (defines(problem, "drift") or isinstance(problem, BlackBox)) and problem.action_dim == problem.state_dim
    )
    are_lines = not any(scale.is_time or scale.values for scale in (across, up)) and across.is_circle == up.is_circle
    return moves_freely and are_lines and 1 / 3 < (across.high - across.low) / (up.high - up.low) < 3
