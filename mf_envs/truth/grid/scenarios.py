"""A generator that steers a problem's `noise` through chosen outcomes, and notes how likely they were.

A scenario has a level for each continuous draw, and a script of yes-or-no answers for the events: a uniform draw
that is compared with a chance, a Poisson count, a binomial one. Events are listed and never sampled, so their
chances are exact however rare they are, and may follow the state, the action or the population.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.special import gammainc

from mf_envs.interface import Array
from mf_envs.truth.draws import QuantileGenerator

Script = tuple[bool, ...]
_BELOW = {np.less: True, np.less_equal: True, np.greater: False, np.greater_equal: False}
# NumPy's other laws, with their numbers of parameters.
_TABULATED = {
    **dict.fromkeys(("chisquare", "geometric", "pareto", "power", "rayleigh", "weibull"), 1),
    **dict.fromkeys(("f", "gumbel", "negative_binomial", "noncentral_chisquare", "vonmises", "wald"), 2),
    "standard_cauchy": 0,
    "triangular": 3,
}


class NotSteerableError(Exception):
    """The hook draws in a way that a scenario cannot decide."""


class Scenario(QuantileGenerator):
    def __init__(self) -> None:
        super().__init__(0)
        self.draws_indices, self.slots_used = False, 0

    def begin(self, rows: int, points: Array, script: Script | None) -> "Scenario":
        """`points` `[slots, rows or 1]` are the levels. Answers past the script's end are no. With no script,
        events follow the levels too."""
        self._rows, self._points, self._script, self._slot = rows, points, script, 0
        self._intervals: dict[float, tuple[Any, Any]] = {}
        self.chances: list[Array] = []  # of a yes, for each question and row
        self.likelihood: Any = 1.0
        return self

    def levels(self, shape: tuple[int, ...]) -> Array:
        rows, replaying = self._rows, self._points.shape[1] == 1
        if not shape:
            raise NotSteerableError
        axis = shape.index(rows) if rows in shape else 0
        each = max(shape[axis] // rows, 1)  # an agent may get several rows, such as one for each jump
        rest = (*shape[:axis], *shape[axis + 1 :])
        first, self._slot = self._slot, self._slot + each * math.prod(rest)
        self.slots_used = max(self.slots_used, self._slot)
        if self._slot > len(self._points) or (shape[axis] % rows and not (replaying and each == 1)):
            raise NotSteerableError
        levels = self._points[first : self._slot].T
        if each > 1:
            levels = np.broadcast_to(levels, (rows, levels.shape[1]))
        return np.moveaxis(levels.reshape(len(levels) * each, *rest)[: shape[axis]], 0, axis)

    def draw(self, name: str, shape: tuple[int, ...], *parameters: Any, **options: Any) -> Array | None:
        given = (*parameters, *options.values())
        if self._script is not None:
            if name == "poisson":
                mean = np.asarray(given[0] if given else 1.0, np.float64)
                # One count for everybody is their total, which the hook then deals out.
                return self._poisson(mean, shape) if shape else self._rows * self._poisson(mean / self._rows, ())
            if name == "binomial" and np.ndim(trials := options.get("n", given[0])) == 0:
                chance = options.get("p", given[-1])
                return sum((self._events(chance, shape) for _ in range(trials)), np.zeros(shape, np.int64))
            if name == "integers" and given[0] == self._rows and len(shape) == 1 and shape[0] % self._rows == 0:
                return np.arange(shape[0]) * self._rows // max(shape[0], 1)
        self.draws_indices |= name == "integers"
        values: Any = super().draw(name, shape, *parameters, **options)
        is_level = name in ("random", "uniform") and not any(map(np.ndim, given)) and given in ((), (0, 1))
        if is_level and self._script is not None:
            values = values.view(_Level)
            values.scenario = self
        return values

    def choice(self, a: Any, size: Any = None, replace: bool = True, p: Any = None, *rest: Any, **more: Any) -> Any:
        if p is None or self._script is None or len(p) > 8 or size is None or rest or more:
            return super().choice(a, size, replace, p, *rest, **more)
        levels: Any = self.random(size)
        index = sum(levels >= edge for edge in np.cumsum(p)[:-1]) + np.zeros(size, np.intp)
        return index if np.ndim(a) == 0 else np.asarray(a)[index]

    def below(self, levels: Array, limits: Array) -> Array:
        """`levels < limits`. Earlier comparisons of the same draw have narrowed where it can lie."""
        levels, limits = np.broadcast_arrays(levels, limits)
        answers = []
        for level, limit in zip(self._columns(levels), self._columns(limits), strict=True):
            low, high = self._intervals.get(level[0], (0.0, 1.0))
            cut = np.clip(limit, low, high)
            answers.append(self._ask((cut - low) / np.maximum(high - low, 1e-300)))
            self._intervals[level[0]] = (low, cut) if answers[-1] else (cut, high)
        return np.broadcast_to(np.reshape(answers, levels.shape[1:]), levels.shape).copy()

    def _columns(self, values: Array) -> Array:
        if values.shape[:1] != (self._rows,):
            raise NotSteerableError
        return values.reshape(self._rows, -1).T

    def _ask(self, chance: Array) -> bool:
        script = self._script or ()
        answer = len(self.chances) < len(script) and script[len(self.chances)]
        self.chances.append(np.broadcast_to(chance, self._rows))
        self.likelihood = self.likelihood * (chance if answer else 1 - chance)
        return answer

    def _events(self, chances: Any, shape: tuple[int, ...]) -> Array:
        return np.reshape([self._ask(column) for column in self._columns(np.broadcast_to(chances, shape))], shape[1:])

    def _poisson(self, means: Array, shape: tuple[int, ...]) -> Array:
        counts = []
        for mean in self._columns(np.broadcast_to(means, shape or self._rows)):
            mean = mean if means.size > 1 else mean[0]
            count, this_many = 0, 1.0
            while self._ask((more := gammainc(count + 1, mean)) / np.maximum(this_many, 1e-300)):
                count, this_many = count + 1, more
            counts.append(count)
        return np.reshape(counts, shape[1:])


class _Level(np.ndarray):
    """A uniform draw that lets its scenario answer when it is compared."""

    scenario: Any

    def __array_finalize__(self, source: Any) -> None:
        self.scenario = getattr(source, "scenario", None)

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **keywords: Any) -> Any:
        plain = [np.asarray(value) for value in inputs]
        if ufunc in _BELOW and method == "__call__" and sum(isinstance(value, _Level) for value in inputs) == 1:
            on_left = inputs[0] is self
            below = self.scenario.below(*(plain if on_left else plain[::-1]))
            return below if _BELOW[ufunc] == on_left else ~below
        if "out" in keywords:
            keywords["out"] = tuple(map(np.asarray, keywords["out"]))
        return getattr(ufunc, method)(*plain, **keywords)


@functools.lru_cache(maxsize=4)
def _table(name: str, *parameters: float, **options: float) -> Array:
    return np.sort(getattr(np.random.default_rng(0), name)(*parameters, size=2**22, **options))


def _by_table(name: str, count: int) -> Callable[..., Array]:
    """For the rarer laws, a large sample in order stands in for the quantile function."""

    def method(self: Scenario, *arguments: Any, **options: Any) -> Array:
        size = arguments[count] if len(arguments) > count else options.pop("size", None)
        if size is None or any(np.ndim(value) for value in (*arguments[:count], *options.values())):
            raise NotSteerableError
        shape, table = tuple(np.atleast_1d(size).tolist()), _table(name, *arguments[:count], **options)
        return np.broadcast_to(table[(self.levels(shape) * len(table)).astype(np.intp)], shape).copy()

    return method


for _name, _count in _TABULATED.items():
    setattr(Scenario, _name, _by_table(_name, _count))
