"""What can go wrong in a problem's hooks as it plays, in words that name the hook."""

import contextlib
import traceback
from collections.abc import Iterator
from typing import Any

import numpy as np

from mf_envs.definition.coordinates import Coordinate, Finite, Real, is_allowed, nearest_allowed
from mf_envs.definition.dynamics import Situation
from mf_envs.definition.layout import layout_of
from mf_envs.definition.problem import HOOKS, Problem
from mf_envs.interface import FAR, Array, NotFiniteError


def check_finite(
    problem: Problem, results: dict[str, Array], time: float, states: Array, actions: Array | None = None
) -> None:
    """`results` are named for the calls that gave them, and have a row for each agent."""
    for call, values in results.items():
        bad = np.argwhere(~np.isfinite(np.atleast_1d(values)))
        if len(bad):
            row, value = bad[0][0], np.atleast_1d(values)[tuple(bad[0])]
            where = f"state {_point(states[row])}" + ("" if actions is None else f" and action {_point(actions[row])}")
            ran_away = bool(np.abs(states).max() > FAR)
            fix = (
                "The states have run away: take more steps, or a policy that holds them."
                if ran_away
                else "Make it finite at every state and action that an agent can reach."
            )
            raise NotFiniteError(
                f"{type(problem).__name__}.{call} is {'NaN' if np.isnan(value) else 'infinite'} at time {time:g}, "
                f"for the {where}. {fix}",
                ran_away,
            )


def check_parts(problem: Problem, parts: dict[str, Array], at: Situation, rows: Any = slice(None)) -> None:
    hook, actions = ("reward_rates", at.actions[rows]) if at.time < problem.horizon else ("terminal_rewards", None)
    results = {f"{hook}()[{name!r}]": part[rows] for name, part in parts.items()}
    check_finite(problem, results, at.time, at.states[rows], actions)


class RangeCheck:
    """Holds states to what their coordinates declare. One that is off by rounding is put right, in its own array."""

    def __init__(self, problem: Problem) -> None:
        self._problem, self._axes = problem, []
        for axis, each in enumerate(layout_of(problem).states):
            values = frozenset(each.numbers.tolist()) if isinstance(each, Finite) else None
            if values or (isinstance(each, Real) and (each.low, each.high) != (-np.inf, np.inf)):
                self._axes.append((axis, each, values))
        self.is_needed = bool(self._axes)

    def __call__(self, states: Array, time: float) -> None:
        for axis, each, values in self._axes:
            first = states.item(axis)  # for a lone agent, Python is faster than NumPy
            if len(states) > 1 or not (first in values if values else each.low <= first <= each.high):
                self._settle(states[:, axis], each, time)

    def _settle(self, column: Array, coordinate: Coordinate, time: float) -> None:
        values = column.copy()  # comparisons are several times faster without a stride
        if isinstance(coordinate, Finite):
            rows = np.flatnonzero(np.isin(values, coordinate.numbers, invert=True))
        else:
            rows = np.flatnonzero((values < coordinate.low) | (values > coordinate.high))
        if not len(rows):
            return
        given = column[rows]
        column[rows] = nearest = nearest_allowed(coordinate, given)
        if (is_off := ~is_allowed(coordinate, given, nearest)).any():
            is_real = isinstance(coordinate, Real)
            raise ValueError(
                f"{type(self._problem).__name__} has a state with {coordinate.name} = {given[is_off][0]:.7g} at time "
                f"{time:g}, which {coordinate} rules out. "
                + ("Keep it in range with confine(), or declare a wider one." if is_real else "Draw only its values.")
            )


def explain_write(problem: Problem, error: ValueError) -> None:
    """If `error` is NumPy's refusal to change a read-only array, raise one that says what to write instead."""
    if "read-only" not in str(error):
        return
    frames = [frame for frame in traceback.extract_tb(error.__traceback__) if frame.name in HOOKS]
    if frames:
        line = f" (`{frames[-1].line}`)" if frames[-1].line else ""
        raise ValueError(
            f"{type(problem).__name__}.{frames[-1].name} writes into an array that it was handed{line}. Those are "
            "the simulator's own, so they are read-only. Write `gaps = states - mean` for `states -= mean`, or "
            "work on `states.copy()`."
        ) from error


def _point(values: Array) -> str:
    return "[" + ", ".join(f"{value:.4g}" for value in values) + "]"


@contextlib.contextmanager
def explaining_writes(problem: Problem) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        explain_write(problem, error)
        raise
