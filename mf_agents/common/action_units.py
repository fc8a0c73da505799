"""The map from a wrapper's actions to the problem's, and how it is read off the wrapper."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from mf_envs.interface import Array

_ROOM = 1e-5  # of the range of actions, for a wrapper's float32 arithmetic


@dataclass(frozen=True)
class ActionMap:
    """An action between `low` and `high` is `scale * action + shift` in the problem's units."""

    scale: tuple[float, ...]
    shift: tuple[float, ...]
    low: tuple[float, ...]
    high: tuple[float, ...]

    @classmethod
    def of(cls, *arrays: Any) -> "ActionMap":
        return cls(*(tuple(np.asarray(array, np.float64).tolist()) for array in arrays))

    @classmethod
    def unchanged(cls, low: Any, high: Any) -> "ActionMap":
        return cls.of(np.ones(len(low)), np.zeros(len(low)), low, high)

    def to_problem(self, actions: Any) -> Array:
        return np.multiply(actions, self.scale) + self.shift

    def from_problem(self, actions: Array) -> Array:
        return ((actions - self.shift) / self.scale).clip(self.low, self.high)

    @property
    def log_stretch(self) -> float:
        return float(np.log(np.abs(self.scale)).sum())

    @property
    def reach(self) -> Array:
        """The lowest and the highest action in the problem's units, `[2, d_a]`."""
        return np.sort(self.to_problem([self.low, self.high]), axis=0)

    def reaches(self, low: Any, high: Any) -> bool:
        return bool(np.all(np.abs(self.reach - [low, high]) <= _ROOM * np.subtract(high, low)))

    def stretched_over(self, low: Any, high: Any) -> "ActionMap":
        """The map of a wrapper that spreads these bounds over this map's, as `RescaleAction` does."""
        scale = np.subtract(self.high, self.low) / np.subtract(high, low)
        return self._after(scale, self.low - scale * low, low, high)

    def through(self, function: Callable[[Array], Array], low: Array, high: Array) -> "ActionMap | None":
        """The map of a wrapper that applies `function` first. It is None unless that only rescales and clips."""
        bounded = np.isfinite([low, high]).all()
        ends = np.array([low, high] if bounded else [self.low, self.high], np.float64)
        # Points crowd towards the middle, so that some fall inside even a narrow clip.
        shares = np.union1d(2.0 ** np.arange(-12, 1 if bounded else 21), np.linspace(0, 1, 17))
        inputs = ends.mean(axis=0) + np.concatenate([-shares[:0:-1], shares])[:, None] * np.diff(ends, axis=0) / 2
        inputs = inputs.astype(np.float32).astype(np.float64)
        outputs = np.array([function(row.copy()) for row in inputs], np.float64)
        if outputs.shape != inputs.shape:
            return None
        outputs, lines = outputs.clip(self.low, self.high), []
        for given, got in zip(inputs.T, outputs.T, strict=True):
            free = np.flatnonzero((got > got.min()) & (got < got.max()))
            if len(free) < 2:
                return None
            scale = (got[free[-1]] - got[free[0]]) / (given[free[-1]] - given[free[0]])
            shift = got[free[0]] - scale * given[free[0]]
            if not scale or np.abs((scale * given + shift).clip(got.min(), got.max()) - got).max() > 1e-4 * np.ptp(got):
                return None
            lines.append((scale, shift, *np.sort((np.array([got.min(), got.max()]) - shift) / scale)))
        scale, shift, lowest, highest = np.array(lines).T
        return self._after(scale, shift, np.maximum(lowest, low), np.minimum(highest, high))

    def _after(self, scale: Array, shift: Array, low: Any, high: Any) -> "ActionMap":
        return ActionMap.of(scale * self.scale, self.to_problem(shift), low, high)
