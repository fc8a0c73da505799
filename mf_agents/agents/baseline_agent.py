"""A Stable-Baselines3 algorithm with the q-learner's interface and run folder."""

import dataclasses
from typing import Any

import mf_envs
from mf_agents.agents.base import Agent, new_config
from mf_agents.agents.env_source import EnvSource
from mf_agents.baselines.learner import BaselineLearner
from mf_agents.baselines.settings import (
    DEFAULT_BUDGETS,
    BaselineSettings,
    OffPolicySettings,
    default_settings,
    planners_handicap,
    unused_settings,
    with_whole_cohorts,
)
from mf_agents.common.learner import EnvSpaces
from mf_agents.common.settings import check_limits, override, warn_of_unused
from mf_agents.common.wrappers import is_vector
from mf_agents.runs.config import RunConfig
from mf_envs.arguments import as_choice, as_objective, check_storage, check_whole_cohorts


class Baseline(Agent):
    """A Stable-Baselines3 algorithm, set up to maximise the same objective as the q-learner.

    Args:
        env: An id, or a vector environment.
        objective: `"mfg"` for the game, or `"mfc"` for the planner.
        algo: `"ppo"`, `"sac"`, `"a2c"` or `"td3"`.
        seed: That of all its noise. None draws one, which `config` then holds.
        parameters: The problem's keywords, if `env` is an id.
        settings: Changes to its settings, by name. `docs/settings.md` explains each.
    """

    _learner: BaselineLearner

    def __init__(
        self,
        env: Any,
        objective: str = "mfg",
        *,
        algo: str = "ppo",
        seed: int | None = None,
        parameters: dict[str, Any] | None = None,
        settings: dict[str, Any] | None = None,
    ) -> None:
        algo, objective = as_choice("algorithm", algo, DEFAULT_BUDGETS), as_objective(objective)
        source = EnvSource.of(env, parameters)
        defaults = default_settings(algo, objective)
        asked = override(defaults, settings or {})
        check_limits(asked)
        resolved = with_whole_cohorts(asked, settings or {})
        task, unused = source.task(resolved.cohort_size), unused_settings(algo)
        if source.lockstep:
            if not is_vector(env):
                raise ValueError(
                    "A Baseline takes an id or gym.make_vec(id, ...). For gym.make, use Stable-Baselines3 itself."
                )
            own = {"num_envs": env.num_envs, "cohort_size": task.record.cohort_size}
            resolved = dataclasses.replace(asked, **own)
            unused |= {name: f"the environment has {own[name]}" for name in own if getattr(asked, name) != own[name]}
        check_whole_cohorts(resolved.num_envs, resolved.cohort_size)
        _check_size(task, resolved)
        warn_of_unused(asked, defaults, unused)
        self._build(new_config(source, objective, seed, resolved, unused_settings(algo), algo=algo), source, task)

    def evaluate(self, **options: Any) -> mf_envs.Score:
        score = super().evaluate(**options)
        if self._config.objective != "mfc":
            return score
        handicap = planners_handicap([(self._config.algo, self._settings.cohort_size)])
        return dataclasses.replace(score, notes=(*score.notes, handicap))

    def _build(self, config: RunConfig, source: EnvSource, task: EnvSpaces) -> None:
        self._settings = override(default_settings(config.algo, config.objective), config.settings)
        super().__init__(config, source, task)

    def _new_learner(self) -> BaselineLearner:
        config, settings = self._config, self._settings
        return BaselineLearner(self._task, config.algo, config.objective, settings, settings.num_envs, config.seed)

    def _default_budget(self) -> int:
        return DEFAULT_BUDGETS[self._config.algo]

    def _choose_env_shape(self, budget: int) -> list[int]:
        return [self._settings.num_envs // self._settings.cohort_size, self._settings.cohort_size]


def _check_size(task: EnvSpaces, settings: BaselineSettings) -> None:
    played = settings.num_envs * task.record.steps
    rows = max(played, getattr(settings, "buffer_size", 0))
    # A replay buffer fills any minibatch, however little was played.
    minibatch = settings.minibatch if isinstance(settings, OffPolicySettings) else min(settings.minibatch, played)
    numbers = rows * 2 * (2 + task.state_dim + task.action_dim) + (24 * settings.width + 4 * minibatch) * settings.width
    check_storage("This baseline", numbers, "Lower num_envs, steps, buffer_size, minibatch or width.")
