"""The populations of an agent that has no cohort: recorded paths, and its own past episodes."""

import numpy as np

from mf_envs.arguments import check_storage, warn
from mf_envs.black_box import cohorts_of
from mf_envs.definition.others import Others, ParticleGroups
from mf_envs.definition.problem import Problem
from mf_envs.interface import Array, PolicyLike
from mf_envs.simulator import PopulationSource, Simulator

_WIPES_BEFORE_WARNING = 3


class Paths:
    """Whole episodes of `P` others, for each of `B` groups: states and actions `[steps + 1, B, P, .]`."""

    def __init__(self, states: Array, actions: Array) -> None:
        self.states, self.actions = states, actions
        self.mean_states, self.mean_actions = states.mean(axis=2), actions.mean(axis=2)

    def replace(self, slot: int, states: Array, actions: Array) -> None:
        """Put one more episode `[steps + 1, B, .]` in the place of an old one."""
        size = self.states.shape[2]
        self.mean_states += (states - self.states[:, :, slot]) / size
        self.mean_actions += (actions - self.actions[:, :, slot]) / size
        self.states[:, :, slot], self.actions[:, :, slot] = states, actions


class _Recorded(ParticleGroups):
    """One step of `Paths`, whose means are known."""

    def __init__(self, own: Array, paths: Paths, step: int) -> None:
        self.own, self._paths, self._step = own, paths, step

    states = property(lambda self: self._paths.states[self._step])
    actions = property(lambda self: self._paths.actions[self._step])

    def state_sum(self) -> Array:
        return self.for_each_agent(self._paths.mean_states[self._step])

    def action_sum(self) -> Array:
        return self.for_each_agent(self._paths.mean_actions[self._step])


def record_paths(problem: Problem, policy: PolicyLike, groups: int, size: int, rng: np.random.Generator) -> Paths:
    """Let `groups` cohorts of `size` agents play one episode."""
    played = max(size, 2)  # a cohort of one would have nobody to meet
    arrays = record_episode(cohorts_of(problem, groups * played, played, rewards=False), policy, rng)
    return Paths(*(array.reshape(len(array), groups, played, -1)[:, :, :size] for array in arrays))


def record_episode(simulator: Simulator, policy: PolicyLike, rng: np.random.Generator) -> tuple[Array, Array]:
    """States and actions `[steps + 1, N, .]`. The actions at the horizon are zero."""
    problem, rows = simulator.problem, (simulator.problem.steps + 1, simulator.count)
    check_paths_fit(problem, simulator.count)
    states, actions = np.empty((*rows, problem.state_dim)), np.zeros((*rows, problem.action_dim))
    for index, step in enumerate(simulator.episode(policy, rng)):
        states[index], actions[index] = step.states, step.actions
    states[-1] = simulator.states
    return states, actions


def check_paths_fit(problem: Problem, count: int) -> None:
    numbers = (problem.steps + 1) * count * (problem.state_dim + problem.action_dim)
    check_storage(f"The paths of {count:,} agents", numbers, "Take fewer steps, agents or coordinates.")


class FixedPaths(PopulationSource):
    def __init__(self, paths: Paths) -> None:
        self._paths = paths

    def at(self, step: int, states: Array, actions: Array) -> Others:
        return _Recorded(states, self._paths, step)


class PastEpisodes(FixedPaths):
    """Each agent meets its own last `size` finished episodes, and idle agents until it has that many."""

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
