"""A generator that steers a problem's `noise` through chosen outcomes, and notes how likely they were.

A scenario has a level for each continuous draw, and a script of yes-or-no answers for the events: a uniform draw
that is compared with a chance, a Poisson count, a binomial one. Events are listed and never sampled, so their
chances are exact however rare they are, and may follow the state, the action or the population.
"""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.special import gammainc

from mf_envs.interface import Array
from mf_envs.sampling.draws import QuantileGenerator

Script = tuple[bool, ...]
_BELOW = {np.less: True, np.less_equal: True, np.greater: False, np.greater_equal: False}
_MOST_OUTCOMES = 7  # of a choice or a binomial draw that is taken as a run of events
ROWS = 251  # a prime, so that no other length in a hook is taken for the number of agents


class NotSteerableError(Exception):
    """The hook draws in a way that a scenario cannot decide."""


class Scenario(QuantileGenerator):
    def __init__(self) -> None:
        super().__init__(0)
        self.draws_indices, self.slots_used = False, 0
        self._untouched = str(self.bit_generator.state)

    def check_untouched(self) -> None:
        """A draw that went straight to the bits was neither a level nor an event."""
        if str(self.bit_generator.state) != self._untouched:
            raise NotSteerableError

    def begin(self, rows: int, points: Array, script: Script | None) -> "Scenario":
        """`points` `[slots, rows or 1]` are the levels. Answers past the script's end are no. With no script,
        events follow the levels too."""
        self._rows, self._points, self._script, self._slot = rows, points, script, 0
        self._intervals: dict[float, tuple[Any, Any]] = {}
        self._forks: list[Any] = []  # for each question, the chance of the answers before it and then a yes
        self._likelihood: Any = 1.0
        return self

    @property
    def likelihood(self) -> Any:
        """Of the script, for each row. It is zero where the hook did not ask all of its questions."""
        return self._likelihood * (len(self._forks) >= len(self._script or ()))

    @property
    def compared(self) -> list[float]:
        """The first row's levels of the draws that decided events."""
        return list(self._intervals)

    def longer_scripts(self) -> Iterator[tuple[Script, float]]:
        """Those that say yes at one of the questions after this script's end, each with its largest chance."""
        begun = self._script or ()
        for noes, chance in enumerate(self._forks[len(begun) :]):
            yield (*begun, *[False] * noes, True), float(np.max(np.nan_to_num(chance)))

    def levels(self, shape: tuple[int, ...]) -> Array:
        rows, replaying = self._rows, self._points.shape[1] == 1
        if not shape:
            raise NotSteerableError
        axis = shape.index(rows) if rows in shape else 0
        each = max(shape[axis] // rows, 1)  # an agent may get several rows, such as one for each jump
        rest = (*shape[:axis], *shape[axis + 1 :])
        first, self._slot = self._slot, self._slot + each * math.prod(rest)
        self.slots_used = max(self.slots_used, int(self._slot))
        if self._slot > len(self._points) or (shape[axis] % rows and not (replaying and each == 1)):
            raise NotSteerableError
        levels = self._points[first : self._slot].T
        if each > 1:
            levels = np.broadcast_to(levels, (rows, levels.shape[1]))
        return np.moveaxis(levels.reshape(len(levels) * each, *rest)[: shape[axis]], 0, axis)

    def draw(self, law: str, shape: tuple[int, ...], parameters: dict[str, Any]) -> Array | None:
        if self._script is not None:
            if law == "poisson":
                mean = np.asarray(parameters.get("lam", 1.0), np.float64)
                # One count for everybody is their total, which the hook then deals out.
                return self._poisson(mean, shape) if shape else self._rows * self._poisson(mean / self._rows, ())
            if law == "binomial" and np.ndim(trials := parameters["n"]) == 0 and trials <= _MOST_OUTCOMES:
                return sum((self._events(parameters["p"], shape) for _ in range(trials)), np.zeros(shape, np.int64))
            is_deal = law == "integers" and len(shape) == 1 and shape[0] % self._rows == 0
            if is_deal and np.array_equal(parameters["low"], self._rows):
                return np.arange(shape[0]) * self._rows // max(shape[0], 1)
        self.draws_indices |= law == "integers"
        values: Any = super().draw(law, shape, parameters)
        is_unit = np.array_equal(parameters.get("low", 0), 0) and np.array_equal(parameters.get("high", 1), 1)
        if law in ("random", "uniform") and is_unit and self._script is not None:
            values = values.view(_Level)
            values.scenario = self
        return values

    def choice(self, a: Any, size: Any = None, replace: bool = True, p: Any = None, *rest: Any, **more: Any) -> Any:
        if p is None or size is None or not replace or rest or more:
            return super().choice(a, size, replace, p, *rest, **more)
        # The rarest come first, where levels are finest.
        order, levels = np.argsort(p, kind="stable"), self.random(size)
        edges = np.cumsum(np.asarray(p)[order])[:-1]
        if len(p) <= _MOST_OUTCOMES:
            ranks = sum(levels >= edge for edge in edges) + np.zeros(size, np.intp)
        else:
            ranks, self.draws_indices = np.searchsorted(edges, np.asarray(levels), "right"), True
        return order[ranks] if np.ndim(a) == 0 else np.asarray(a)[order[ranks]]

    def permuted(self, x: Any, *, axis: Any = None, out: Any = None) -> Any:
        x = np.array(x)
        # Among independent agents, another order is the same law.
        if axis is not None and x.shape[axis] != self._rows:
            x = np.take_along_axis(x, np.asarray(self.random(x.shape)).argsort(axis), axis)
        elif axis is None and x.size != self._rows:
            raise NotSteerableError
        if out is not None:
            out[...] = x
        return x if out is None else out

    def permutation(self, x: Any, axis: int = 0) -> Any:
        self.shuffle(x := np.arange(x) if np.ndim(x) == 0 else np.array(x), axis)
        return x

    def shuffle(self, x: Any, axis: int = 0) -> None:
        if np.shape(x)[axis] != self._rows:
            raise NotSteerableError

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
        answer = len(self._forks) < len(script) and script[len(self._forks)]
        self._forks.append(self._likelihood * chance)
        self._likelihood = self._forks[-1] if answer else self._likelihood * (1 - chance)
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
