"""The one array simulator behind every view."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from gymnasium.error import ResetNeeded

from mf_envs.arguments import as_array, as_finite_array, check_storage
from mf_envs.definition.dynamics import Situation, confined, moved, reward_parts, step_times, total, wrapped
from mf_envs.definition.faults import RangeCheck, check_finite, check_parts, explain_write
from mf_envs.definition.layout import defines, layout_of
from mf_envs.definition.others import Cohorts, Others
from mf_envs.definition.population import Population
from mf_envs.definition.problem import Problem
from mf_envs.definition.record import PublicRecord
from mf_envs.interface import Array, PolicyLike, read_only

_ARRAYS_A_STEP = 4


class PopulationSource:
    """Where the population that the agents meet comes from, at each step of an episode."""

    cohort_size = 1

    def begin(self, rng: np.random.Generator, forget: bool) -> None:
        """Fix the population for a new episode."""

    def at(self, step: int, states: Array, actions: Array) -> Others:
        raise NotImplementedError

    def record(self, step: int, states: Array, actions: Array) -> None:
        """Note where the agents were and what they did."""

    def memory(self) -> dict[str, Array]:
        """What must be saved between episodes to go on later."""
        return {}

    def restore(self, memory: dict[str, Array]) -> None:
        """The inverse of `memory`."""


class OwnCohort(PopulationSource):
    def __init__(self, cohort_size: int) -> None:
        self.cohort_size = cohort_size

    def at(self, step: int, states: Array, actions: Array) -> Others:
        return Cohorts(states, actions, self.cohort_size)


@dataclass(slots=True)
class Step:
    """One step of all agents: where they were, what they did, and their rewards' parts and sums.

    The terminal ones are None before the last step, and `log_probs` are None without a policy's density.
    """

    states: Array
    actions: Array
    rate_parts: dict[str, Array]
    rates: Any
    terminal_parts: dict[str, Array] | None = None
    terminal_rewards: Any = None
    log_probs: Array | None = None


def lone_total(parts: dict[str, Array], count: int) -> float:
    """For one agent. Python adds a few numbers faster than NumPy does."""
    summed = 0.0
    for part in parts.values():
        summed += part.item()
    return summed


def _squared_length(values: Any) -> float:
    """One cheap number, which is finite only if all the values are."""
    if type(values) is float:
        return values * values
    if values.size > 8:
        return float(np.vdot(values, values))
    length = values.item() if values.size == 1 else math.hypot(*values.ravel().tolist())
    return length * length


class Simulator:
    """`add` sums a reward's parts. With None for it, only the paths are simulated, and every reward is zero."""

    def __init__(
        self,
        problem: Problem,
        count: int,
        source: PopulationSource,
        add: Callable[[dict[str, Array], int], Any] | None = total,
    ) -> None:
        numbers = _ARRAYS_A_STEP * count * (problem.state_dim + problem.action_dim)
        check_storage(f"A step of {count:,} agents", numbers, "Take fewer agents, or fewer coordinates.")
        self.problem, self.count, self.source, self._add = problem, count, source, add
        self.step_index, self._times = -1, step_times(problem)
        self._clock, layout = np.array(self._times, np.float32), layout_of(problem)
        low, high = self.limits = layout.limits
        # Actions no longer than this are inside the limits. Limits that are all alike clip faster as two numbers.
        safe = float(min(-low.max(), high.min()))
        self._safe_squared_length = safe * abs(safe)
        self._clip_to = (low[0], high[0]) if np.ptp(self.limits, axis=1).max() == 0 else (low, high)
        self._periods, self.check_range = layout.periods, RangeCheck(problem)
        self._confines = defines(problem, "confine")
        self._is_bounded = self._confines or bool(layout.circles) or self.check_range.is_needed
        self.states = np.empty((0, problem.state_dim))
        self._rng = self._side_rng = np.random.default_rng(0)
        # Until glibc has freed a larger block, it returns a step's arrays to the system: 1.4 times the time, measured.
        np.empty(min(32 * count, 4_000_000))

    @property
    def finished(self) -> bool:
        return self.step_index == self.problem.steps

    def reset(self, rng: np.random.Generator, forget: bool = False) -> None:
        # Streams of their own: a policy seeded like the environment must not share its noise.
        seeds = np.random.SeedSequence(rng.integers(2**63, size=2).tolist()).spawn(2)
        self._rng, self._side_rng = (np.random.Generator(np.random.SFC64(seed)) for seed in seeds)
        self.source.begin(self._side_rng, forget)
        self.start(self._rng)

    def start(self, rng: np.random.Generator) -> None:
        """Begin an episode whose noise is drawn from `rng` itself."""
        self._rng = rng
        states = np.array(self.problem.initial_states(self.count, rng), np.float64)
        if not math.isfinite(_squared_length(states)):
            check_finite(self.problem, {"initial_states()": states}, 0.0, states)
        self.states, self.step_index = read_only(self._confined(states, 0.0)), 0

    def renew_noise(self) -> None:
        """From here on, draw noise that no copy of this simulator shares."""
        self._rng, self._side_rng = np.random.default_rng(), np.random.default_rng()

    def observations(self) -> Array:
        return PublicRecord.observe(self._clock[self.step_index], self.states)

    def check_started(self) -> None:
        if self.step_index < 0:
            raise ResetNeeded("No episode has begun. Call reset() first.")

    def checked_actions(self, actions: object, shape: tuple[int, ...]) -> Array:
        """`[count, d_a]`, clipped to the limits."""
        array = as_array("The action", actions, shape)
        # One cheap number rules out NaN, infinity and, for a few agents, the need to clip.
        squares = _squared_length(array)
        if not squares <= self._safe_squared_length:
            if not math.isfinite(squares):
                as_finite_array("The action", array, shape)
            array.clip(*self._clip_to, out=array)
        return array.reshape(self.count, -1)

    def advance(self, actions: Array) -> Step:
        """Take one step with checked actions."""
        index, states = self.step_index, self.states
        next_states, step = self._transition(index, states, actions, self._rng)
        self.source.record(index, states, actions)
        if index + 1 == self.problem.steps:
            at = self._situation(index + 1, next_states, np.zeros_like(actions))
            step.terminal_parts, step.terminal_rewards = self._rewards(at)
            self.source.record(index + 1, next_states, at.actions)
        self.states, self.step_index = next_states, index + 1
        return step

    def play(self, policy: PolicyLike, rng: np.random.Generator) -> Step:
        """Take one step with a policy."""
        actions, log_probs = draw_actions(policy, self.observations(), rng)
        actions = self.checked_actions(actions, (self.count, self.problem.action_dim))
        if log_probs is not None:
            log_probs = as_finite_array("The policy's log_probs", log_probs, (self.count,))
        step = self.advance(actions)
        step.log_probs = log_probs
        return step

    def episode(
        self, policy: PolicyLike, rng: np.random.Generator, noise: np.random.Generator | None = None
    ) -> Iterator[Step]:
        """The policy draws from `rng`, which also seeds the problem's noise unless `noise` does."""
        self.reset(noise or rng)
        while not self.finished:
            yield self.play(policy, rng)

    def peek(self, index: int, states: Array, actions: Array) -> tuple[Array, Step]:
        """A transition that leaves the episode, and its noise, as they were."""
        self.check_range(states, self._times[index])
        return self._transition(index, states, actions, self._side_rng)

    def _situation(self, index: int, states: Array, actions: Array) -> Situation:
        # Closed at every step, since the arrays of a copied simulator are open again.
        others = self.source.at(index, read_only(states), read_only(actions))
        return Situation(self._times[index], states, actions, Population(others, self._periods))

    def _transition(self, index: int, states: Array, actions: Array, rng: np.random.Generator) -> tuple[Array, Step]:
        problem, at = self.problem, self._situation(index, states, actions)
        try:
            ends = moved(problem, at, rng)
        except ValueError as error:
            explain_write(problem, error)
            raise
        if not math.isfinite(_squared_length(ends)):
            check_finite(problem, {"drift()": problem.drift(*at), "noise()": ends}, *at[:3])
        parts, rates = self._rewards(at)
        if self._is_bounded:
            ends = self._confined(ends, self._times[index + 1])
        return ends, Step(states, actions, parts, rates)

    def _confined(self, states: Array, time: float) -> Array:
        if self._confines:
            before, states = states, confined(self.problem, states)
            if not math.isfinite(_squared_length(states)):
                check_finite(self.problem, {"confine()": states}, time, before)
        else:
            wrapped(self.problem, states)
        self.check_range(states, time)
        return states

    def _rewards(self, at: Situation) -> tuple[dict[str, Array], Any]:
        if not self._add:
            return {}, 0.0
        try:
            parts = reward_parts(self.problem, at)
        except ValueError as error:
            explain_write(self.problem, error)
            raise
        rewards = self._add(parts, len(at.states))
        if not math.isfinite(_squared_length(rewards)):
            check_parts(self.problem, parts, at)
        return parts, rewards


def draw_actions(policy: PolicyLike, observations: Array, rng: np.random.Generator) -> tuple[Any, Any]:
    """What either kind of policy gives, unchecked: actions, and log densities or None."""
    if not hasattr(policy, "sample"):
        return policy(observations), None
    drawn = policy.sample(observations, rng)
    if not (isinstance(drawn, tuple) and len(drawn) == 2):
        raise ValueError("policy.sample(observations, rng) must return (actions, log_probs).")
    return drawn


def check_policy(policy: object) -> None:
    if not (hasattr(policy, "sample") or callable(policy)):
        raise ValueError(
            "A policy is an object with sample(observations, rng), or a function from a batch of observations "
            f"to actions, not {type(policy).__name__}. For a Stable-Baselines3 model, pass "
            "mf_agents.as_policy(model); for a solution, its .policy."
        )
