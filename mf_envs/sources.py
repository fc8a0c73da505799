"""The populations of an agent that has no cohort: recorded paths, and its own past episodes."""

import numpy as np

from mf_envs.checks import check_storage, warn
from mf_envs.interface import Array, PolicyLike
from mf_envs.populations import Paths, Population, Recorded
from mf_envs.problems.base import Problem
from mf_envs.simulator import OwnCohort, PopulationSource, Simulator

_WIPES_BEFORE_WARNING = 3


def record_paths(problem: Problem, policy: PolicyLike, groups: int, size: int, rng: np.random.Generator) -> Paths:
    """Let `groups` cohorts of `size` agents play one episode."""
    played = max(size, 2)  # a cohort of one would have nobody to meet
    paths = record_episode(Simulator(problem, groups * played, OwnCohort(played), add=None), policy, rng)
    arrays = paths.states, paths.actions
    return Paths(*(array.reshape(len(array), groups, played, -1)[:, :, :size] for array in arrays))


def record_episode(simulator: Simulator, policy: PolicyLike, rng: np.random.Generator) -> Paths:
    """All the simulator's agents, as one group."""
    problem = simulator.problem
    numbers = (problem.steps + 1) * simulator.count * (problem.state_dim + problem.action_dim)
    check_storage(f"The paths of {simulator.count:,} agents", numbers, "Take fewer steps, agents or coordinates.")
    simulator.reset(rng)
    states = np.empty((problem.steps + 1, simulator.count, problem.state_dim))
    actions = np.zeros((problem.steps + 1, simulator.count, problem.action_dim))
    states[0] = simulator.states
    for step in range(problem.steps):
        actions[step] = simulator.play(policy, rng)[0].actions
        states[step + 1] = simulator.states
    return Paths(states[:, None], actions[:, None])


class FixedPaths(PopulationSource):
    def __init__(self, paths: Paths) -> None:
        self._paths = paths

    def at(self, step: int, states: Array, actions: Array) -> Population:
        return Recorded(self._paths, step, states)


class PastEpisodes(PopulationSource):
    """Each agent meets its own last `size` finished episodes, and idle agents until it has that many."""

    _paths: Paths

    def __init__(self, problem: Problem, count: int, size: int) -> None:
        self._problem, self._count, self._size = problem, count, size
        self._states = np.zeros((problem.steps + 1, count, problem.state_dim))
        self._actions = np.zeros((problem.steps + 1, count, problem.action_dim))
        self._started = self._just_finished = False
        self._kept = self._wipes = 0

    def begin(self, rng: np.random.Generator, forget: bool) -> None:
        if forget and 0 < self._kept + self._just_finished < max(self._size, 2):
            self._note_wipe()
        if forget or not self._started:
            self._paths = record_paths(self._problem, self._idle, self._count, self._size, rng)
            self._started, self._kept = True, 0
        elif self._just_finished:
            self._paths.replace(self._kept % self._size, self._states, self._actions)
            self._kept += 1
        self._just_finished = False

    def _idle(self, observations: Array) -> Array:
        return np.zeros((len(observations), self._problem.action_dim))

    def _note_wipe(self) -> None:
        self._wipes += 1
        if self._wipes == _WIPES_BEFORE_WARNING:
            warn(
                "reset(seed=...) keeps wiping the finished episodes that make up this agent's population, so the "
                "population never follows the learner. Seed the first reset only, and call reset() afterwards."
            )

    def at(self, step: int, states: Array, actions: Array) -> Population:
        return Recorded(self._paths, step, states)

    def record(self, step: int, states: Array, actions: Array) -> None:
        self._states[step], self._actions[step] = states, actions
        self._just_finished = step == self._problem.steps

    def memory(self) -> dict[str, Array]:
        if not self._started:
            return {}
        counters = np.array([self._kept, self._just_finished])
        last = {"last_states": self._states, "last_actions": self._actions}
        return {**vars(self._paths), **last, "counters": counters}

    def restore(self, memory: dict[str, Array]) -> None:
        if memory:
            self._paths = Paths(memory["states"], memory["actions"])
            # The running means carry rounding of their own, which an exact resume must keep.
            self._paths.mean_states, self._paths.mean_actions = memory["mean_states"], memory["mean_actions"]
            self._states, self._actions = memory["last_states"], memory["last_actions"]
            self._started = True
            self._kept, self._just_finished = int(memory["counters"][0]), bool(memory["counters"][1])
