"""A sample of the states that agents can reach, under actions from the idle one to the extreme ones."""

import copy
import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from mf_envs.definition.dynamics import Situation, confined, drifted, first_states, reward, situation
from mf_envs.definition.inference import finite_values
from mf_envs.definition.layout import layout_of
from mf_envs.definition.others import Cohorts, ParticleGroups
from mf_envs.definition.problem import Problem
from mf_envs.interface import FAR, Array, read_only
from mf_envs.solvers.grid.scenarios import ROWS

COHORT = 64
_BOLDNESS = (0.0, 0.003, 0.01, 0.03, 0.1, 0.3, 1.0)  # how far towards the limits a cohort's actions lie
_WALKERS, _LEAPERS, _LEAPS = 512, 61, 3


class ReachableStates:
    """`states` are `[steps + 1, N, d]`. `sound` marks those at which the rewards are finite."""

    def __init__(self, problem: Problem) -> None:
        self._problem, self._rng, self._limits = problem, np.random.default_rng(0), layout_of(problem).limits
        corners = np.array(list(itertools.product(*self._limits.T))).repeat(COHORT, axis=0)
        boldness = np.repeat(_BOLDNESS, COHORT)[:, None]
        idle = layout_of(problem).idle_actions(len(boldness))
        held = idle + boldness * (self._any_actions(len(idle)) - idle)
        count = len(held) + len(corners) + COHORT
        self.states = np.empty((problem.steps + 1, count, problem.state_dim))
        self.actions = np.zeros((problem.steps + 1, count, problem.action_dim))
        self.moves = np.zeros_like(self.states)
        self.rewards = np.empty((problem.steps + 1, count))
        self.states[0] = first_states(problem, count, self._rng)
        for step in range(problem.steps + 1):
            if step < problem.steps:
                self.actions[step] = np.concatenate([held, corners, self._any_actions(COHORT)])
            states, actions = self.states[step].copy(), self.actions[step].copy()
            at = situation(problem, step, states, actions, Cohorts(states, actions, COHORT))
            self.rewards[step] = reward(problem, at)
            if step < problem.steps:
                self.moves[step], self.states[step + 1] = self._step(at)
        self.sound = np.isfinite(self.rewards)
        self.sound[0] = True
        self._seen = self.states[self.sound]
        self.leaps = np.zeros(problem.state_dim)  # how far from the crowd one rare draw can put an agent
        self._rims: dict[tuple[int, int], float] = {}

    def _any_actions(self, count: int) -> Array:
        return self._rng.uniform(self._limits[0], self._limits[1], (count, self._problem.action_dim))

    def _step(self, at: Situation) -> tuple[Array, Array]:
        """The drift's part of the move, and the next states. An agent who would leave all sense stays."""
        ends = drifted(self._problem, at)
        landed = confined(self._problem, ends + self._problem.noise(*at, self._rng))
        sensible = (np.abs(landed) < FAR).all(axis=1, keepdims=True)
        return np.where(sensible, ends - at.states, 0), np.where(sensible, landed, at.states)

    def situation(self, step: int, states: Array, actions: Array, cohort: int = 0) -> Situation:
        """These agents, among one of the sampled cohorts."""
        rows = np.s_[step, None, cohort * COHORT : (cohort + 1) * COHORT]
        return situation(
            self._problem, step, states, actions, ParticleGroups(states, self.states[rows], self.actions[rows])
        )

    def any_situation(self, count: int, rng: np.random.Generator, step: int | None = None) -> Situation:
        """Agents at places in the sample, among any cohort, and at any step unless one is given."""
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

    def copies(self, at: Situation, row: int, count: int) -> Situation:
        """Many agents in the place of one."""
        states, actions = (read_only(rows[row : row + 1].repeat(count, axis=0)) for rows in at[1:3])
        return self._moved(at, states)._replace(actions=actions)

    def _moved(self, at: Situation, states: Array) -> Situation:
        others: Any = at.population.others
        return situation(self._problem, 0, states, at.actions, others.for_agents(states))._replace(time=at.time)

    def _payoffs(self, at: Situation) -> Array:
        """Roughly what an episode in these places would earn."""
        problem = self._problem
        return reward(problem, at._replace(time=problem.horizon)) + problem.horizon * reward(problem, at)

    def worth(self, at: Situation, shocks: Array) -> Array:
        """The square of each shock, and what it does to the reward, against the usual spreads of both."""
        spreads = self._idle_spreads + 1e-3 * np.abs(shocks) + 1e-300
        landed = self._moved(at, confined(self._problem, at.states + shocks))
        change = np.abs(self._payoffs(landed) - self._payoffs(at))
        reward_scale = self._problem.temperature * self._problem.horizon or self.reward_scale / 10
        return np.nan_to_num(((shocks / spreads) ** 2).sum(axis=1) + change / reward_scale, posinf=0)

    @functools.cached_property
    def reward_scale(self) -> float:
        """A first scale of an episode's reward, which a few wild agents do not move."""
        rewards = np.ma.masked_invalid(self.rewards)
        spreads = np.ma.median(np.abs(rewards - np.ma.median(rewards, axis=1, keepdims=True)), axis=1).filled(0)
        spread = float(spreads[:-1].sum() * self._problem.dt + spreads[-1])
        return self._problem.temperature * self._problem.horizon + spread or 1.0

    def fork(self) -> "ReachableStates":
        """A copy whose reach can be widened, so that no solve depends on an earlier one."""
        fork = copy.copy(self)
        fork._rng, fork._rims = np.random.default_rng(1), dict(self._rims)  # noqa: SLF001
        return fork

    def reach(self, axis: int) -> tuple[float, float]:
        return float(self._seen[:, axis].min()), float(self._seen[:, axis].max())

    def rim(self, axis: int) -> tuple[float, float]:
        """The reach before the last push. Where that is the reach itself, nobody can go farther."""
        return self._rims[axis, -1], self._rims[axis, 1]

    def values(self) -> list[Array | None]:
        """Those of each coordinate that takes only a few."""
        paths = self.states.reshape(len(self.states), -1, COHORT, self._problem.state_dim)
        return finite_values(self._problem, paths, self._seen)

    def push_on(self, axis: int, side: int) -> None:
        """Widen the reach on one side by the luckiest of many moves, a few times over, since the sample is too small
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
                at = self.any_situation(_LEAPERS, self._rng, step)
                if leap:
                    at = self._moved(at, np.resize(extremes, at.states.shape))
                moves = shocks(at)
                ends.append(self._landings(at, moves))
                if not leap:
                    self.leaps = np.fmax(self.leaps, np.abs(moves).max(axis=0).max(axis=0))
            self._see(steps[-1], np.concatenate(ends))

    def see_leaps(self, step: int, at: Situation, shocks: Array) -> None:
        """Widen the reach to where these shocks `[K, N, d]` lead, if that is beyond it."""
        ends = self._landings(at, shocks)
        self._see(step, ends[((ends < self._seen.min(axis=0)) | (ends > self._seen.max(axis=0))).any(axis=1)])
        self.leaps = np.fmax(self.leaps, np.abs(shocks).max(axis=(0, 1)))

    def _landings(self, at: Situation, shocks: Array) -> Array:
        return confined(self._problem, drifted(self._problem, at) + shocks).reshape(-1, self._problem.state_dim)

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
