"""The kinds of coordinate that a state or an action can have."""

import functools
import math
import numbers
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from mf_envs.interface import Array


@dataclass(frozen=True)
class Real:
    """A coordinate on a line.

    Args:
        name: For pictures and messages.
        low: An action's lower limit, which must be finite. For a state it is the end of its range: `confine` must keep
            the state there, and one outside is an error.
        high: The upper one.
    """

    name: str
    low: float = -math.inf
    high: float = math.inf

    def __post_init__(self) -> None:
        _check_range(self)


@dataclass(frozen=True)
class Periodic:
    """A state's coordinate on a circle. The simulator wraps it, and `kernel_mean` measures the short way round.

    Args:
        name: For pictures and messages.
        low: Where the circle begins.
        high: The same point, one turn later.
    """

    name: str
    low: float
    high: float

    def __post_init__(self) -> None:
        _check_range(self)
        if math.isinf(self.high - self.low):
            raise ValueError(f"{self} needs finite ends. For a line, declare it as Real.")


@dataclass(frozen=True)
class Finite:
    """A state's coordinate that takes a few values. `kernel_mean` leaves it out of the distance.

    The default drift and noise are zero on it, and a problem's own `noise` may move it. A state within float32 rounding
    of a value is that value, and any other is an error.

    Args:
        name: For pictures and messages.
        values: Numbers, or labels that stand for 0, 1, 2 and so on.
    """

    name: str
    values: Sequence[float] | Sequence[str]

    def __post_init__(self) -> None:
        _check_name(self)
        values: Any = list(self.values) if np.ndim(self.values) == 1 else []
        if all(isinstance(value, numbers.Real | np.bool_) and math.isfinite(value) for value in values):
            values = [float(value) for value in values]
        elif not all(isinstance(value, str) for value in values):
            values = []
        if not values or len(set(values)) < len(values):
            raise ValueError(f"{self} needs a list of different numbers, or of different labels.")
        object.__setattr__(self, "values", tuple(values))

    @functools.cached_property
    def numbers(self) -> Array:
        """What a state holds for each value."""
        return np.array(range(len(self.values)) if isinstance(self.values[0], str) else self.values, np.float64)

    @functools.cached_property
    def low(self) -> float:
        """The lowest of those."""
        return float(self.numbers.min())

    @functools.cached_property
    def high(self) -> float:
        """The highest."""
        return float(self.numbers.max())


Coordinate: TypeAlias = Real | Periodic | Finite


def _check_name(coordinate: Coordinate) -> None:
    if not isinstance(coordinate.name, str):
        raise ValueError(f"A coordinate's first argument is its name, in quotes, not {coordinate.name!r}.")


def _check_range(coordinate: Real | Periodic) -> None:
    _check_name(coordinate)
    ends = {"low": coordinate.low, "high": coordinate.high}
    if not (all(isinstance(end, numbers.Real) for end in ends.values()) and coordinate.low < coordinate.high):
        raise ValueError(f"{coordinate} needs two numbers, with low below high.")
    for name, end in ends.items():
        object.__setattr__(coordinate, name, float(end))


def numbered(word: str, count: int) -> list[str]:
    return [word] if count == 1 else [f"{word} {index + 1}" for index in range(count)]


def nearest_allowed(coordinate: Coordinate, column: Array) -> Array:
    if not isinstance(coordinate, Finite):
        return column.clip(coordinate.low, coordinate.high)
    values = np.sort(coordinate.numbers)
    return values[np.searchsorted((values[1:] + values[:-1]) / 2, column)]


def is_allowed(coordinate: Coordinate, column: Array, nearest: Array) -> Array:
    """Within float32 rounding of the `nearest` that is."""
    ends = [abs(end) for end in (coordinate.low, coordinate.high) if math.isfinite(end)]
    return np.abs(column - nearest) <= 2e-7 * (max(ends, default=0) or 1)
