"""A Stable-Baselines3 algorithm with the q-learner's interface and run folder."""

import dataclasses
from typing import Any

from mf_agents.agents.base import Agent, choose_seed
from mf_agents.agents.origin import Origin
from mf_agents.baselines.learner import BaselineLearner
from mf_agents.baselines.settings import DEFAULT_BUDGETS, default_settings
from mf_agents.common.learner import Task
from mf_agents.common.settings import override
from mf_agents.runs.config import RunConfig
from mf_envs.checks import MAX_AGENTS, as_choice, as_count, as_objective, check_storage


class Baseline(Agent):
    """PPO, SAC, A2C or TD3, set up to maximise the same objective as the q-learner.

    `env` is an id, with the problem's keywords in `parameters`, or a vector environment.
    `settings` changes any of the settings that `docs/comparing.md` lists.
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
        origin = Origin.of(env, parameters)
        resolved = override(default_settings(algo, objective), settings or {})
        task = origin.task(resolved.cohort_size)
        if origin.env is not None:
            if not hasattr(env, "num_envs"):
                raise ValueError(
                    "A Baseline takes an id or gym.make_vec(id, ...). For gym.make, use Stable-Baselines3 itself."
                )
            resolved = dataclasses.replace(resolved, num_envs=env.num_envs, cohort_size=task.record.cohort_size)
        if as_count("num_envs", resolved.num_envs, maximum=MAX_AGENTS) % resolved.cohort_size:
            raise ValueError(f"cohort_size={resolved.cohort_size} does not divide num_envs={resolved.num_envs}.")
        config = RunConfig.from_dict(
            {"env": origin.env_id, "algo": algo, "objective": objective, "seed": choose_seed(seed)}
            | {"parameters": origin.parameters, "settings": dataclasses.asdict(resolved)}
        )
        self._build(config, origin, task)

    def _build(self, config: RunConfig, origin: Origin, task: Task) -> None:
        super().__init__(config, origin, task)
        settings = self._settings = override(default_settings(config.algo, config.objective), config.settings)
        rows = max(settings.num_envs * task.record.steps, getattr(settings, "buffer_size", 0))
        numbers = rows * 2 * (2 + task.state_dim + task.action_dim) + 24 * settings.width**2
        check_storage("This baseline", numbers, "Lower num_envs, steps, buffer_size or width.")
        self._learner = BaselineLearner(task, config.algo, config.objective, settings, settings.num_envs, config.seed)

    def _default_budget(self) -> int:
        return DEFAULT_BUDGETS[self._config.algo]

    def _choose_env_shape(self, budget: int) -> list[int]:
        return [self._settings.num_envs // self._settings.cohort_size, self._settings.cohort_size]
