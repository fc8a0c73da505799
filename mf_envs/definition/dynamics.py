"""One Euler step of a problem: `confined(moved(...))`, and its reward. The simulator and the solvers all call these."""

import functools
import math
from fractions import Fraction
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from mf_envs.definition.layout import layout_of
from mf_envs.definition.others import Others
from mf_envs.definition.population import Population
from mf_envs.interface import Array, read_only

if TYPE_CHECKING:
    from mf_envs.definition.problem import Problem


class Situation(NamedTuple):
    """A hook's arguments."""

    time: float
    states: Array
    actions: Array
    population: Population


def situation(problem: "Problem", step: int, states: Array, actions: Array, others: Others) -> Situation:
    population = Population(others, layout_of(problem).periods)
    return Situation(step_times(problem)[step], read_only(states), read_only(actions), population)


def first_states(problem: "Problem", count: int, rng: np.random.Generator) -> Array:
    return confined(problem, np.array(problem.initial_states(count, rng), np.float64))


def drifted(problem: "Problem", at: Situation) -> Array:
    return at.states + problem.drift(at.time, at.states, at.actions, at.population) * problem.dt


def moved(problem: "Problem", at: Situation, rng: np.random.Generator) -> Array:
    states = drifted(problem, at)
    states += problem.noise(at.time, at.states, at.actions, at.population, rng)
    return states


def confined(problem: "Problem", states: Array) -> Array:
    """States `[..., d]`, wrapped round any circle and then confined. It may change their array."""
    rows = np.array(problem.confine(wrapped(problem, states.reshape(-1, states.shape[-1]))), np.float64)
    return rows if states.ndim == 2 else rows.reshape(states.shape)


def wrapped(problem: "Problem", states: Array) -> Array:
    for axis, circle in layout_of(problem).circles:
        states[:, axis] = (states[:, axis] - circle.low) % (circle.high - circle.low) + circle.low
    return states


def reward_parts(problem: "Problem", at: Situation) -> dict[str, Array]:
    """Those of the reward rate or, at the horizon, of the terminal reward."""
    if at.time < problem.horizon:
        return problem.reward_rates(at.time, at.states, at.actions, at.population)
    return problem.terminal_rewards(at.states, at.population)


def reward(problem: "Problem", at: Situation) -> Array:
    return total(reward_parts(problem, at), len(at.states))


def total(parts: dict[str, Array], count: int) -> Array:
    """The sum of a reward's parts, as a fresh array."""
    values = list(parts.values())
    if len(values) < 2:
        return np.zeros(count) + values[0] if values else np.zeros(count)
    summed = np.add(values[0], values[1], dtype=np.float64)
    for part in values[2:]:
        summed += part
    return summed


class _Time(float):
    """0.3 / 0.1 is just below 3, so a plain float would send `table[int(time / self.dt)]` to the step before."""

    def __truediv__(self, other: Any) -> Any:
        ratio = float(self) / other
        is_whole = (
            isinstance(ratio, float) and math.isfinite(ratio) and math.isclose(ratio, round(ratio), rel_tol=1e-14)
        )
        return float(round(ratio)) if is_whole else ratio

    def __floordiv__(self, other: Any) -> Any:
        return self / other // 1


def step_times(problem: "Problem") -> tuple[float, ...]:
    """When each step begins, and then the horizon, as a person would type them: 0.9, and not 3 * 0.3."""
    return _times(problem.horizon, problem.steps)


@functools.lru_cache(maxsize=32)
def _times(horizon: float, steps: int) -> tuple[float, ...]:
    simple = Fraction(horizon).limit_denominator(10**6)  # such as 7/10, or 2/3
    top, bottom = (simple if float(simple) == horizon else Fraction(str(horizon))).as_integer_ratio()
    return tuple(_Time(top * step / (bottom * steps)) for step in range(steps + 1))
