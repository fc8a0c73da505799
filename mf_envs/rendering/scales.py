"""What an axis shows: time, or a coordinate that is a line, a circle or a few separate values."""

from dataclasses import dataclass

import numpy as np

from mf_envs.interface import Array
from mf_envs.problems.base import Problem
from mf_envs.problems.layout import state_names

MOST_REGIMES = 4
_MOST_VALUES = 32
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
    name, column = state_names(problem)[axis], axis + 1
    seen = np.concatenate([states[..., axis] for states in populations])
    size = np.abs(seen).max() or 1.0
    _, firsts = np.unique(np.round(seen / size, 6), return_index=True)
    if len(firsts) <= min(_MOST_VALUES, seen.size // 8):
        values = seen.ravel()[firsts].astype(np.float64)
        margin = np.diff(values).min() / 2 if len(values) > 1 else size / 2
        return Scale(name, column, values[0] - margin, values[-1] + margin, values=tuple(values.tolist()))
    if ends := circle_ends(problem, axis, populations[0][0, 0]):
        return Scale(name, column, *ends, is_circle=True)
    lows, highs = np.quantile(seen, [_TAIL, 1 - _TAIL], axis=1)
    low, high = (lows.min(), highs.max()) if lows.min() < highs.max() else (seen.min(), seen.max())
    margin = 0.05 * (high - low)  # but no farther than anyone went, so that a wall is the picture's edge
    return Scale(name, column, float(max(low - margin, seen.min())), float(min(high + margin, seen.max())))


def circle_ends(problem: Problem, axis: int, state: Array) -> tuple[float, float] | None:
    """The two ends that `confine` joins, if it carries this coordinate round. `state` is any that it allows."""
    if type(problem).confine is Problem.confine:
        return None

    def confined(values: Array) -> Array:
        states = np.tile(np.asarray(state, np.float64), (len(values), 1))
        states[:, axis] = values
        with np.errstate(all="ignore"):
            return np.asarray(problem.confine(states))[:, axis]

    def end(direction: int) -> float | None:
        """The farthest that the coordinate can go and be left alone."""
        inside, tried = float(state[axis]), state[axis] + direction * 2.0 ** np.arange(-20, 30)
        for _ in range(8):
            moved = ~np.isclose(confined(tried), tried, rtol=1e-12, atol=1e-12)
            if not moved.any():
                return None
            first = int(moved.argmax())
            inside = float(tried[first - 1]) if first else inside
            tried = np.linspace(inside, tried[first], 33)[1:]
        return inside

    low, high = end(-1), end(1)
    if low is None or high is None or not low < high:
        return None
    length = high - low
    beyond = length * np.array([0.1, 0.3])  # a wall would keep these at the end, or send them back from it
    wraps = np.allclose(confined(high + beyond), low + beyond, rtol=0, atol=1e-6 * length)
    return (round(low, 9), round(high, 9)) if wraps else None


def is_plane(problem: Problem, across: Scale, up: Scale) -> bool:
    """Whether two coordinates are alike, as on a map: the action is a velocity in them, and their ranges compare."""
    moves_freely = type(problem).drift is Problem.drift and problem.action_dim == problem.state_dim
    are_lines = not any(scale.is_time or scale.values for scale in (across, up)) and across.is_circle == up.is_circle
    return moves_freely and are_lines and 1 / 3 < (across.high - across.low) / (up.high - up.low) < 3
