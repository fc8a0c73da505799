"""Agents who play blindly, from doing nothing to holding an extreme action, to find where states can go."""

import copy
import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from mf_envs.interface import FAR, Array, read_only
from mf_envs.populations import Cohorts, Paths, Population, Recorded
from mf_envs.problems.base import Problem
from mf_envs.problems.layout import idle_actions, limits_of
from mf_envs.problems.times import step_times
from mf_envs.simulator import total
from mf_envs.truth.grid.scenarios import ROWS

COHORT = 64
_BOLDNESS = (0.0, 0.003, 0.01, 0.03, 0.1, 0.3, 1.0)  # how far towards the limits a cohort's actions lie
_WALKERS, _LEAPERS, _LEAPS = 512, 61, 3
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
            situation = Situation(step_times(problem)[step], states, actions, Cohorts(states, actions, COHORT))
            if step < problem.steps:
                self.rewards[step] = total(problem.reward_rates(*situation), count)
                self.moves[step], self.states[step + 1] = self._step(situation)
            else:
                self.rewards[step] = total(problem.terminal_rewards(states, situation.population), count)
        self.sound = np.isfinite(self.rewards)
        self.sound[0] = True
        self._seen = self.states[self.sound]
        self.leaps = np.zeros(problem.state_dim)  # how far from the crowd one rare draw can put an agent
        self._rims: dict[tuple[int, int], float] = {}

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
        return Situation(step_times(self._problem)[step], read_only(states), read_only(actions), others)

    def any_situation(self, count: int, rng: np.random.Generator, step: int | None = None) -> Situation:
        """Agents at places that scouts have been, among any cohort, and at any step unless one is given."""
        steps, agents = self._places
        chosen = rng.integers(len(steps), size=count)
        actions = self.actions[steps[chosen], rng.permutation(self.actions.shape[1])[agents[chosen]]]
        any_step, cohort = int(rng.integers(self._problem.steps)), int(rng.integers(self.states.shape[1] // COHORT))
        return self.situation(
            any_step if step is None else step, self.states[steps[chosen], agents[chosen]], actions, cohort
        )

    @functools.cached_property
    def _places(self) -> tuple[Array, ...]:
        return np.nonzero(self.sound[:-1])

    @functools.cached_property
    def _idle_spreads(self) -> Array:
        return self.states[:, :COHORT].std(axis=(0, 1))

    def copies(self, situation: Situation, row: int, count: int) -> Situation:
        """Many agents in the place of one."""
        states, actions = (read_only(rows[row : row + 1].repeat(count, axis=0)) for rows in situation[1:3])
        return self._moved(situation, states)._replace(actions=actions)

    def _moved(self, situation: Situation, states: Array) -> Situation:
        assert isinstance(situation.population, Recorded)
        return situation._replace(states=read_only(states), population=situation.population.for_agents(states))

    def _payoffs(self, situation: Situation) -> Array:
        """Roughly what an episode in these places would earn."""
        problem, count = self._problem, len(situation.states)
        terminal = total(problem.terminal_rewards(situation.states, situation.population), count)
        return terminal + problem.horizon * total(problem.reward_rates(*situation), count)

    def worth(self, situation: Situation, shocks: Array) -> Array:
        """The square of each shock, and what it does to the reward, against the usual spreads of both."""
        spreads = self._idle_spreads + 1e-3 * np.abs(shocks) + 1e-300
        landed = self._moved(situation, np.array(self._problem.confine(situation.states + shocks)))
        change = np.abs(self._payoffs(landed) - self._payoffs(situation))
        stakes = self._problem.temperature * self._problem.horizon
        return np.nan_to_num(((shocks / spreads) ** 2).sum(axis=1) + change / stakes, posinf=0)

    def spread_of_rewards(self) -> float:
        """A first scale of an episode's reward, which a few wild scouts do not move."""
        rewards = np.ma.masked_invalid(self.rewards)
        spreads = np.ma.median(np.abs(rewards - np.ma.median(rewards, axis=1, keepdims=True)), axis=1).filled(0)
        return float(spreads[:-1].sum() * self._problem.dt + spreads[-1])

    def fork(self) -> "Scouts":
        """A copy whose reach can be widened, so that no solve depends on an earlier one."""
        fork = copy.copy(self)
        fork._rng, fork._rims = np.random.default_rng(1), dict(self._rims)  # noqa: SLF001
        return fork

    def reach(self, axis: int) -> tuple[float, float]:
        return float(self._seen[:, axis].min()), float(self._seen[:, axis].max())

    def rim(self, axis: int) -> tuple[float, float]:
        """The reach before the last push. Where that is the reach itself, nobody can go farther."""
        return self._rims[axis, -1], self._rims[axis, 1]

    def values(self, axis: int) -> Array | None:
        """The values of a coordinate that takes only a few, each in its most common rounding."""
        values, counts = np.unique(self._seen[:, axis], return_counts=True)
        usual = np.quantile(np.abs(self.states[..., axis]), 0.99)
        edges = np.flatnonzero(np.diff(values) > 1e-10 * (np.abs(values[1:]) + usual)) + 1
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
        self._rims[axis, side] = self.reach(axis)[side > 0]
        for _ in range(math.ceil(1.5 * math.sqrt(problem.steps))):
            farthest = self._seen[np.argmax(side * self._seen[:, axis])]
            _, states, actions, _ = self.any_situation(_WALKERS, rng)
            states = states.copy()
            states[:, axis], states[::2] = farthest[axis], farthest
            step = int(rng.integers(problem.steps))
            self._see(step, self._step(self.situation(step, states, actions))[1])

    def see_starts(self, starts: Array) -> None:
        """Widen the reach to the rarest first states."""
        seen = self._see(0, starts)
        self.leaps = np.abs(seen - np.median(self.states[0], axis=0)).max(axis=0, initial=0)

    def see_shocks(self, shocks: Callable[[Situation], Array], steps: Sequence[int]) -> None:
        """Widen the reach to where the rarest shocks `[K, N, d]` lead at these steps, a few times over."""
        for leap in range(_LEAPS):
            extremes, ends = self._seen[[*self._seen.argmin(axis=0), *self._seen.argmax(axis=0)]], []
            for step in steps:
                situation = self.any_situation(_LEAPERS, self._rng, step)
                if leap:
                    situation = self._moved(situation, np.resize(extremes, situation.states.shape))
                moves = shocks(situation)
                ends.append(self._landings(situation, moves))
                if not leap:
                    self.leaps = np.fmax(self.leaps, np.abs(moves).max(axis=0).max(axis=0))
            self._see(steps[-1], np.concatenate(ends))

    def see_leaps(self, step: int, situation: Situation, shocks: Array) -> None:
        """Widen the reach to where these shocks `[K, N, d]` lead, if that is beyond it."""
        ends = self._landings(situation, shocks)
        self._see(step, ends[((ends < self._seen.min(axis=0)) | (ends > self._seen.max(axis=0))).any(axis=1)])
        self.leaps = np.fmax(self.leaps, np.abs(shocks).max(axis=(0, 1)))

    def _landings(self, situation: Situation, shocks: Array) -> Array:
        problem = self._problem
        ends = situation.states + problem.drift(*situation) * problem.dt + shocks
        return np.array(problem.confine(ends.reshape(-1, problem.state_dim)))

    def _see(self, step: int, states: Array) -> Array:
        """Keep some of these states, from the lowest to the highest, of those at which the rewards are finite."""
        states = states[(np.abs(states) < FAR).all(axis=1)]
        if len(states) > _WALKERS:
            distinct = (np.unique(column, return_index=True)[1] for column in states.T)
            states = states[
                np.concatenate([rows[np.linspace(0, len(rows) - 1, ROWS).astype(int)] for rows in distinct])
            ]
        if len(states):
            actions = self.any_situation(len(states), self._rng).actions
            states = states[np.isfinite(self._payoffs(self.situation(step, states, actions)))]
            self._seen = np.concatenate([self._seen, states])
        return states
