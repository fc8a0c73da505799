"""The populations of an agent that has no cohort, and the choice among all of them."""

import numpy as np

from mf_envs.checks import MAX_AGENTS, as_count, as_objective, check_storage, warn
from mf_envs.interface import Array, PolicyLike, spawn_rng
from mf_envs.populations import Paths, Population, Recorded
from mf_envs.problems.base import Problem
from mf_envs.simulator import Company, OwnCohort, Simulator, check_policy

PAST_EPISODES = 64
HIDDEN_AGENTS = 8192
_WIPES_BEFORE_WARNING = 3


def choose_company(
    problem: Problem, count: int, cohort_size: int, population: PolicyLike | str | None, size: int | None
) -> Company:
    if count % cohort_size:
        raise ValueError(f"cohort_size={cohort_size} does not divide num_envs={count}. Make num_envs a multiple of it.")
    if cohort_size > 1:
        if population is not None or size is not None:
            raise ValueError(
                "Agents in a cohort meet each other, so population and population_size do not apply. "
                "Drop them, or set cohort_size=1."
            )
        return OwnCohort(cohort_size)
    if isinstance(population, str):
        if size is not None:
            raise ValueError(f"population={population!r} is the solver's own. Drop population_size.")
        from mf_envs.truth.solving import solution_company

        return solution_company(problem, as_objective(population))

    default, groups = (PAST_EPISODES, count) if population is None else (HIDDEN_AGENTS, 1)
    size = as_count("population_size", default if size is None else size, maximum=MAX_AGENTS)
    numbers = (problem.steps + 1) * groups * size * (problem.state_dim + problem.action_dim)
    check_storage("The population", numbers, "Lower population_size, num_envs or steps.")
    if population is None:
        return PastEpisodes(problem, count, size)
    check_policy(population)
    # One fixed draw, whatever the seed, so that the task is the same in every episode.
    return FixedPaths(record_paths(problem, population, 1, size, spawn_rng(0, "hidden agents")))


def record_paths(problem: Problem, policy: PolicyLike, groups: int, size: int, rng: np.random.Generator) -> Paths:
    """Let `groups` cohorts of `size` agents play one episode."""
    played = max(size, 2)  # a cohort of one would have nobody to meet
    paths = record_episode(Simulator(problem, groups * played, OwnCohort(played), add=None), policy, rng)
    arrays = paths.states, paths.actions
    return Paths(*(array.reshape(len(array), groups, played, -1)[:, :, :size] for array in arrays))


def record_episode(simulator: Simulator, policy: PolicyLike, rng: np.random.Generator) -> Paths:
    """All the simulator's agents, as one group."""
    problem = simulator.problem
    simulator.reset(rng)
    states = np.empty((problem.steps + 1, simulator.count, problem.state_dim))
    actions = np.zeros((problem.steps + 1, simulator.count, problem.action_dim))
    states[0] = simulator.states
    for step in range(problem.steps):
        actions[step] = simulator.play(policy, rng)[0].actions
        states[step + 1] = simulator.states
    return Paths(states[:, None], actions[:, None])


class FixedPaths(Company):
    def __init__(self, paths: Paths) -> None:
        self._paths = paths

    def at(self, step: int, states: Array, actions: Array) -> Population:
        return Recorded(self._paths, step, states)


class PastEpisodes(Company):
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
