"""What each hook returns: a wrong shape would broadcast silently, and a tensor must become an array."""

import copy
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from mf_envs.checking.classes import GYMNASIUMS
from mf_envs.definition.dynamics import Situation, confined, situation
from mf_envs.definition.faults import explaining_writes
from mf_envs.definition.layout import layout_of
from mf_envs.definition.others import Cohorts
from mf_envs.definition.problem import ARRAY_HOOKS, Problem
from mf_envs.interface import to_array

STEP_HOOKS: dict[str, Callable[[Problem, Situation, np.random.Generator], Any]] = {
    "drift": lambda problem, at, rng: problem.drift(*at),
    "noise": lambda problem, at, rng: problem.noise(*at, rng),
    "reward_rates": lambda problem, at, rng: problem.reward_rates(*at),
    "terminal_rewards": lambda problem, at, rng: problem.terminal_rewards(at.states, at.population),
}


def check_shapes(problem: Problem, count: int | None = None) -> None:
    layout, rng = layout_of(problem), np.random.default_rng(0)
    count = count or min({3, 5, 7} - {problem.state_dim, problem.action_dim})

    def expect(what: str, value: Any, shape: tuple[int, ...] = (count, problem.state_dim)) -> None:
        if np.shape(value) != shape:
            raise ValueError(
                f"{type(problem).__name__}.{what} has shape {np.shape(value)} for {count} agents, and must have "
                f"{shape}. Check the coordinates, or state_dim and action_dim, and the indexing: states[:, 0] is one "
                "number an agent."
                + " Each agent needs a draw of its own: common noise is not supported."
                * (what == "noise()")
            )

    expect("initial_states()", states := np.array(problem.initial_states(count, rng), np.float64))
    expect("confine()", states := confined(problem, states))
    actions = layout.idle_actions(count)
    at = situation(problem, 0, states, actions, Cohorts(states, actions, count))
    with explaining_writes(problem), np.errstate(all="ignore"):
        results = {hook: call(problem, at, rng) for hook, call in STEP_HOOKS.items()}
    _check_spaces(problem)
    for hook, result in results.items():
        if "reward" not in hook:
            expect(f"{hook}()", result)
        elif not isinstance(result, dict) or "entropy" in result:
            raise ValueError(f"{hook} must return a dict of named parts, none of them named 'entropy'.")
        else:
            for name, part in result.items():
                expect(f"{hook}()[{name!r}]", part, (count,))
    if not math.isclose(problem.dt * problem.steps, problem.horizon, rel_tol=1e-6):
        raise ValueError(f"{type(problem).__name__} sets dt, which must be horizon / steps. Set steps instead.")


def _check_spaces(problem: Problem) -> None:
    """A class may keep a Gymnasium space for its own use, but no view reads it."""
    given = getattr(problem, "action_space", None)
    if hasattr(given, "contains"):
        ends = [getattr(given, end, np.nan) for end in ("low", "high")]
        if np.shape(ends) != (2, problem.action_dim) or not np.allclose(ends, layout_of(problem).limits):
            raise ValueError(f"{type(problem).__name__}.action_space is ignored. {GYMNASIUMS['action_space']}")


class _Converted:
    """It calls the problem as it was written, whose hooks may pass their own kind of array to each other."""

    def __init__(self, problem: Problem, hook: str) -> None:
        self._problem, self._hook, self.was_needed = problem, hook, False

    def __call__(self, *arguments: Any) -> Any:
        result = getattr(self._problem, self._hook)(*arguments)
        if isinstance(result, dict):
            return {name: self._array(part) for name, part in result.items()}
        return self._array(result)

    def _array(self, value: Any) -> Any:
        if isinstance(value, np.ndarray):
            return value
        self.was_needed = True
        return to_array(value)


def with_array_hooks(problem: Problem) -> Problem:
    """A copy whose hooks return arrays."""
    twin = copy.copy(problem)
    for hook in ARRAY_HOOKS:
        object.__setattr__(twin, hook, _Converted(problem, hook))
    return twin


def has_converted(twin: Problem) -> bool:
    """So far. If not, the problem itself is faster."""
    return any(getattr(twin, hook).was_needed for hook in ARRAY_HOOKS)
