"""What the views share: spaces, the choice of a population, Gymnasium's form of the reward, and the trail to draw."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from gymnasium.envs.registration import EnvSpec
from gymnasium.error import ResetNeeded
from gymnasium.spaces import Box
from gymnasium.vector import AutoresetMode

from mf_envs.arguments import MAX_AGENTS, as_count, as_objective, check_storage, check_whole_cohorts, unknown_name
from mf_envs.black_box import BlackBox, cohorts_of
from mf_envs.checking.identity import Identity, identify
from mf_envs.definition.dynamics import total
from mf_envs.definition.keywords import changed_by_remaking
from mf_envs.definition.layout import layout_of
from mf_envs.definition.problem import Problem
from mf_envs.definition.record import PublicRecord
from mf_envs.interface import Array, PolicyLike, spawn_rng
from mf_envs.sampling.sources import FixedPaths, PastEpisodes, record_paths
from mf_envs.simulator import OwnCohort, PopulationSource, Simulator, Step, check_policy
from mf_envs.solvers.choice import solver_for

PAST_EPISODES = 64
HIDDEN_AGENTS = 8192

RENDER_METADATA: dict[str, Any] = {"render_modes": ["rgb_array"], "render_fps": 20}
_TRAILS = 60


def observation_space(problem: Problem) -> Box:
    ranges = np.array([(each.low, each.high) for each in layout_of(problem).states]).T
    return Box(*PublicRecord.observe([0, problem.horizon], ranges))


def action_space(problem: Problem) -> Box:
    low, high = layout_of(problem).limits.astype(np.float32)
    return Box(low, high)


class LastStep(NamedTuple):
    """What the agents themselves see now, and what they last did and got, beneath any wrappers. Each has a row."""

    observations: Array
    actions: Array | None = None
    reward_rates: Array | None = None
    terminal_rewards: Array | None = None


class Episode:
    """`add` sums a reward's parts."""

    def __init__(
        self,
        problem: Problem,
        count: int,
        cohort_size: int,
        population: PolicyLike | str | None,
        population_size: int | None,
        render_mode: str | None,
        add: Callable[[dict[str, Array], int], Any] = total,
    ) -> None:
        if render_mode not in (None, "rgb_array"):
            raise ValueError(unknown_name("render_mode", render_mode, ["rgb_array"]))
        count = as_count("num_envs", count, maximum=MAX_AGENTS)
        cohort_size = as_count("cohort_size", cohort_size)
        self.problem, self.simulator = (
            problem,
            (
                cohorts_of(problem, count, cohort_size)
                if isinstance(problem, BlackBox)
                else Simulator(
                    problem, count, choose_source(problem, count, cohort_size, population, population_size), add
                )
            ),
        )
        self.public_record = problem.public_record(cohort_size)
        self._rendering, self.is_seeded = render_mode is not None, False
        self.has_fixed_population = population is not None
        self._trail: list[Array] = []
        # Only for a view whose wrappers are being checked, since keeping arrays slows a large step.
        self.keeps_step = False
        self.last: Step | None = None

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if not self.is_seeded:
            self.simulator.renew_noise()

    def reset(self, rng: np.random.Generator, forget: bool) -> Array:
        """A seeded reset is one that must `forget`."""
        self.is_seeded |= forget
        self.simulator.reset(rng, forget)
        self._trail = []
        return self._observe()

    def step(self, actions: object, shape: tuple[int, ...]) -> tuple[Array, Any, dict[str, Any]]:
        """Observations, rewards and the agents' own info."""
        simulator, problem = self.simulator, self.problem
        if not 0 <= simulator.step_index < problem.steps:
            simulator.check_started()
            raise ResetNeeded(f"The episode ended after its {problem.steps} steps. Call reset() first.")
        step = simulator.advance(simulator.checked_actions(actions, shape))
        if self.keeps_step:
            self.last = step
        info, rewards = {"reward_rate": step.rates}, step.rates * problem.dt
        if step.terminal_parts is not None:
            info["terminal_reward"] = step.terminal_rewards
            rewards += problem.discount * step.terminal_rewards
        return self._observe(), rewards, info

    def _observe(self) -> Array:
        if self._rendering:
            self._trail.append(self.simulator.states[:_TRAILS].copy())
        return self.simulator.observations()

    def render(self) -> Array | None:
        if not self._rendering:
            return None
        from mf_envs.rendering.frames import draw_frame

        self.simulator.check_started()
        return draw_frame(self.problem, np.stack(self._trail), self.simulator.states)


def _plain(value: Any) -> Any:
    return value.value if isinstance(value, AutoresetMode) else value.item() if isinstance(value, np.generic) else value


class UnderWrappers:
    """What a view tells of itself, so that an agent can find out whether its wrappers keep to its problem."""

    _episode: Episode
    _spec: EnvSpec | None = None

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Copies are made to play side by side, so they share their noise only if a seed has asked for that."""
        vars(self).update(state)
        if not self._episode.is_seeded and state.get("_np_random_seed") != -1:  # which marks a generator of the user's
            vars(self).update(_np_random=None, _np_random_seed=None)

    @property
    def spec(self) -> EnvSpec | None:
        return self._spec

    @spec.setter
    def spec(self, spec: EnvSpec | None) -> None:
        """Gymnasium records the keywords as they were given. Loggers need them in a form that JSON takes."""
        self._spec = spec
        if spec is not None:
            spec.kwargs = {name: _plain(value) for name, value in spec.kwargs.items()}

    def last_step(self) -> LastStep:
        """Steps are kept from the first call on."""
        self._episode.keeps_step = True
        simulator, step = self._episode.simulator, self._episode.last
        if step is None:
            return LastStep(simulator.observations())
        # From the parts, since a wrapper may have changed the sums that it found in info.
        terminal = None if step.terminal_parts is None else total(step.terminal_parts, simulator.count)
        return LastStep(simulator.observations(), step.actions, total(step.rate_parts, simulator.count), terminal)

    def identity(self) -> Identity | None:
        """For a run's record, not for learners. It is None unless the id and plain keywords make this problem."""
        if self.spec is None:
            return None
        problem = self._episode.problem
        found = identify(self.spec.id, problem)
        given = {field.name for field in dataclasses.fields(problem)} & self.spec.kwargs.keys()
        return found if given <= found.keywords.keys() and not changed_by_remaking(problem) else None

    def remaking(self) -> tuple[str, dict[str, Any]] | None:
        """The id and the keywords for cohorts of this problem. It is None where a fixed population is part of it."""
        if self.spec is None or self._episode.has_fixed_population:
            return None
        names = (field.name for field in dataclasses.fields(self._episode.problem))
        return self.spec.id, {name: self.spec.kwargs[name] for name in names if name in self.spec.kwargs}


def choose_source(
    problem: Problem, count: int, cohort_size: int, population: PolicyLike | str | None, size: int | None
) -> PopulationSource:
    check_whole_cohorts(count, cohort_size)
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
        objective = as_objective(population)
        return solver_for(problem).population_source(objective)

    default, groups = (PAST_EPISODES, count) if population is None else (HIDDEN_AGENTS, 1)
    size = as_count("population_size", default if size is None else size, maximum=MAX_AGENTS)
    numbers = (problem.steps + 1) * groups * size * (problem.state_dim + problem.action_dim)
    check_storage("The population", numbers, "Lower population_size, num_envs or steps.")
    if population is None:
        return PastEpisodes(problem, count, size)
    check_policy(population)
    # One fixed draw, whatever the seed, so that the task is the same in every episode.
    return FixedPaths(record_paths(problem, population, 1, size, spawn_rng(0, "hidden agents")))
