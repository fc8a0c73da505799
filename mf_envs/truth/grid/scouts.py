"""Agents who play blindly, from doing nothing to holding an extreme action, to find where states can go."""

import copy
import itertools
import math
from typing import NamedTuple

import numpy as np

from mf_envs.interface import FAR, Array, read_only
from mf_envs.populations import Cohorts, Paths, Population, Recorded
from mf_envs.problems.base import Problem
from mf_envs.problems.layout import idle_actions, limits_of
from mf_envs.simulator import total

COHORT = 64
_BOLDNESS = (0.0, 0.003, 0.01, 0.03, 0.1, 0.3, 1.0)  # how far towards the limits a cohort's actions lie
_WALKERS = 512
_MAX_VALUES = 64


class Situation(NamedTuple):
    """A hook's arguments."""

    time: float
    states: Array
    actions: Array
    population: Population


class Scouts:
    """`states` are `[steps + 1, N, d]`. `sound` marks those at which the rewards are finite."""

    def __init__(self, problem: Problem) -> None:
        self._problem, self._rng, self._limits = problem, np.random.default_rng(0), limits_of(problem)
        corners = np.array(list(itertools.product(*self._limits.T))).repeat(COHORT, axis=0)
        boldness = np.repeat(_BOLDNESS, COHORT)[:, None]
        idle = idle_actions(problem, len(boldness))
        held = idle + boldness * (self._any_actions(len(idle)) - idle)
        count = len(held) + len(corners) + COHORT
        self.states = np.empty((problem.steps + 1, count, problem.state_dim))
        self.actions = np.zeros((problem.steps + 1, count, problem.action_dim))
        self.moves = np.zeros_like(self.states)
        self.rewards = np.empty((problem.steps + 1, count))
        self.states[0] = problem.confine(np.array(problem.initial_states(count, self._rng), np.float64))
        for step in range(problem.steps + 1):
            if step < problem.steps:
                self.actions[step] = np.concatenate([held, corners, self._any_actions(COHORT)])
            states, actions = read_only(self.states[step].copy()), read_only(self.actions[step].copy())
            situation = Situation(step * problem.dt, states, actions, Cohorts(states, actions, COHORT))
            if step < problem.steps:
                self.rewards[step] = total(problem.reward_rates(*situation), count)
                self.moves[step], self.states[step + 1] = self._step(situation)
            else:
                self.rewards[step] = total(problem.terminal_rewards(states, situation.population), count)
        self.sound = np.isfinite(self.rewards)
        self.sound[0] = True
        self._seen = self.states[self.sound]

    def _any_actions(self, count: int) -> Array:
        return self._rng.uniform(self._limits[0], self._limits[1], (count, self._problem.action_dim))

    def _step(self, situation: Situation) -> tuple[Array, Array]:
        """The drift's part of the move, and the next states. An agent who would leave all sense stays."""
        problem, states = self._problem, situation.states
        moves = problem.drift(*situation) * problem.dt
        landed = problem.confine(states + moves + problem.noise(*situation, self._rng))
        sensible = (np.abs(landed) < FAR).all(axis=1, keepdims=True)
        return np.where(sensible, moves, 0), np.where(sensible, landed, states)

    def situation(self, step: int, states: Array, actions: Array, cohort: int = 0) -> Situation:
        """These agents, among one cohort of the scouts."""
        rows = np.s_[step : step + 1, None, cohort * COHORT : (cohort + 1) * COHORT]
        others = Recorded(Paths(self.states[rows], self.actions[rows]), 0, states)
        return Situation(step * self._problem.dt, read_only(states), read_only(actions), others)

    def any_situation(self, count: int, rng: np.random.Generator, alike: bool = False) -> Situation:
        """Agents at places that scouts have been, all at one place if `alike`, at any step and among any cohort."""
        steps, agents = np.nonzero(self.sound[:-1])
        chosen = rng.integers(len(steps), size=1 if alike else count).repeat(count if alike else 1)
        actions = self.actions[steps[chosen], rng.permutation(self.actions.shape[1])[agents[chosen]]]
        step, cohort = int(rng.integers(self._problem.steps)), int(rng.integers(self.states.shape[1] // COHORT))
        return self.situation(step, self.states[steps[chosen], agents[chosen]], actions, cohort)

    def spread_of_rewards(self) -> float:
        """A first scale of an episode's reward, which a few wild scouts do not move."""
        rewards = np.ma.masked_invalid(self.rewards)
        spreads = np.ma.median(np.abs(rewards - np.ma.median(rewards, axis=1, keepdims=True)), axis=1).filled(0)
        return float(spreads[:-1].sum() * self._problem.dt + spreads[-1])

    def fork(self) -> "Scouts":
        """A copy whose reach can be widened, so that no solve depends on an earlier one."""
        fork = copy.copy(self)
        fork._rng = np.random.default_rng(1)  # noqa: SLF001
        return fork

    def reach(self, axis: int) -> tuple[float, float]:
        return float(self._seen[:, axis].min()), float(self._seen[:, axis].max())

    def values(self, axis: int) -> Array | None:
        """The values of a coordinate that takes only a few, each in its most common rounding."""
        values, counts = np.unique(self._seen[:, axis], return_counts=True)
        edges = np.flatnonzero(np.diff(values) > 1e-10 * np.abs(values).max()) + 1
        if len(edges) >= _MAX_VALUES:
            return None
        # One that only the population moves has few values too, but other ones in each cohort.
        cohorts = np.split(
            np.searchsorted(values[edges], self.states[-1, :, axis], "right"), len(self.states[0]) // COHORT
        )
        if len(edges) and np.mean([np.isin(cohort, cohorts[index - 1]) for index, cohort in enumerate(cohorts)]) < 0.1:
            return None
        runs = zip(np.split(values, edges), np.split(counts, edges), strict=True)
        return np.array([run[often.argmax()] for run, often in runs])

    def push_on(self, axis: int, side: int) -> None:
        """Widen the reach on one side by the luckiest of many moves, a few times over, since the scouts are too few
        to meet rare noise. Every state so found can be reached, so it respects walls, and floors that no hook states.
        """
        problem, rng = self._problem, self._rng
        for _ in range(math.ceil(1.5 * math.sqrt(problem.steps))):
            farthest = self._seen[np.argmax(side * self._seen[:, axis])]
            _, states, actions, _ = self.any_situation(_WALKERS, rng)
            states = states.copy()
            states[:, axis], states[::2] = farthest[axis], farthest
            step = int(rng.integers(problem.steps))
            landed = self._step(self.situation(step, states, actions))[1]
            there = self.situation(step, landed, actions)
            rewards = total(problem.reward_rates(*there), _WALKERS)
            rewards += total(problem.terminal_rewards(landed, there.population), _WALKERS)
            self._seen = np.concatenate([self._seen, landed[np.isfinite(rewards)]])
