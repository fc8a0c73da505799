"""The one array simulator behind every view."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from gymnasium.error import ResetNeeded

from mf_envs.checks import as_array, as_finite_array, check_storage
from mf_envs.interface import Array, PolicyLike, read_only
from mf_envs.populations import Cohorts, Population
from mf_envs.problems.base import Problem
from mf_envs.problems.faults import check_finite, check_parts, explain_write
from mf_envs.problems.layout import limits_of
from mf_envs.problems.times import step_times

_ARRAYS_A_STEP = 4


class PopulationSource:
    """Where the population that the agents meet comes from, at each step of an episode."""

    cohort_size = 1

    def begin(self, rng: np.random.Generator, forget: bool) -> None:
        """Fix the population for a new episode."""

    def at(self, step: int, states: Array, actions: Array) -> Population:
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

    def at(self, step: int, states: Array, actions: Array) -> Population:
        return Cohorts(states, actions, self.cohort_size)


class Outcome(NamedTuple):
    """One step for all agents: the rewards' parts, and their sums. The terminal ones are None before the last step."""

    actions: Array
    rate_parts: dict[str, Array]
    rates: Any
    terminal_parts: dict[str, Array] | None = None
    terminal_rewards: Any = None


def total(parts: dict[str, Array], count: int) -> Array:
    """The sum of a reward's parts, as a fresh array."""
    values = list(parts.values())
    if len(values) < 2:
        return np.zeros(count) + sum(values)
    summed = np.add(values[0], values[1], dtype=np.float64)
    for part in values[2:]:
        summed += part
    return summed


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
    flat = values.ravel()
    if len(flat) > 8:
        return float(np.vdot(flat, flat))
    length = math.hypot(*flat.tolist())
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
        self._clock = np.array(self._times, np.float32)
        low, high = self.limits = limits_of(problem)
        # Actions no longer than this are inside the limits. Limits that are all alike clip faster as two numbers.
        safe = float(min(-low.max(), high.min()))
        self._safe_squared_length = safe * abs(safe)
        self._clip_to = (low[0], high[0]) if np.ptp(self.limits, axis=1).max() == 0 else (low, high)
        self._confines = type(problem).confine is not Problem.confine
        self.states = np.empty((0, problem.state_dim))
        self._rng = self._side_rng = np.random.default_rng(0)
        # glibc gives a step's scratch arrays back to the system, which can double its time, until it has seen
        # one larger block freed. This one is never touched.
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
        observations = np.empty((self.count, 1 + self.problem.state_dim), np.float32)
        observations[:, 0] = self._clock[self.step_index]
        observations[:, 1:] = self.states
        return observations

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

    def advance(self, actions: Array) -> Outcome:
        """Take one step with checked actions."""
        step, states = self.step_index, self.states
        next_states, outcome = self._transition(step, states, actions, self._rng)
        self.source.record(step, states, actions)
        if step + 1 == self.problem.steps:
            idle = read_only(np.zeros_like(actions))
            outcome = Outcome(*outcome[:3], *self._terminal(read_only(next_states), idle))
            self.source.record(step + 1, next_states, idle)
        self.states, self.step_index = next_states, step + 1
        return outcome

    def play(self, policy: PolicyLike, rng: np.random.Generator) -> tuple[Outcome, Array | None]:
        """Take one step with a policy. Also return its log densities, if it has any."""
        actions, log_probs = draw_actions(policy, self.observations(), rng)
        actions = self.checked_actions(actions, (self.count, self.problem.action_dim))
        if log_probs is not None:
            log_probs = as_finite_array("The policy's log_probs", log_probs, (self.count,))
        return self.advance(actions), log_probs

    def peek(self, step: int, states: Array, actions: Array) -> tuple[Array, Outcome]:
        """A transition that leaves the episode, and its noise, as they were."""
        return self._transition(step, states, actions, self._side_rng)

    def _transition(self, step: int, states: Array, actions: Array, rng: np.random.Generator) -> tuple[Array, Outcome]:
        # Closed at every step, since the arrays of a copied simulator are open again.
        problem, population = self.problem, self.source.at(step, read_only(states), read_only(actions))
        time = self._times[step]
        try:
            drift = problem.drift(time, states, actions, population)
            moved = states + drift * problem.dt
            noise = problem.noise(time, states, actions, population, rng)
            moved += noise
            parts = problem.reward_rates(time, states, actions, population) if self._add else {}
        except ValueError as error:
            explain_write(problem, error)
            raise
        rates = self._add(parts, len(states)) if self._add else 0.0
        if not math.isfinite(_squared_length(moved) + _squared_length(rates)):
            check_finite(problem, {"drift()": drift, "noise()": noise}, time, states, actions)
            check_parts(problem, "reward_rates", parts, time, states, actions)
        if self._confines:
            moved = self._confined(moved, time)
        return moved, Outcome(actions, parts, rates)

    def _confined(self, states: Array, time: float) -> Array:
        confined = np.array(self.problem.confine(states), np.float64)
        if not math.isfinite(_squared_length(confined)):
            check_finite(self.problem, {"confine()": confined}, time, states)
        return confined

    def _terminal(self, states: Array, idle: Array) -> tuple[dict[str, Array], Any]:
        problem = self.problem
        if not self._add:
            return {}, 0.0
        try:
            parts = problem.terminal_rewards(states, self.source.at(problem.steps, states, idle))
        except ValueError as error:
            explain_write(problem, error)
            raise
        rewards = self._add(parts, self.count)
        if not math.isfinite(_squared_length(rewards)):
            check_parts(problem, "terminal_rewards", parts, problem.horizon, states)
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
