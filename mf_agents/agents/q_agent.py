"""The q-learning agent."""

import dataclasses
from typing import Any, Self

from mf_agents.agents import choices, presets
from mf_agents.agents.base import Agent, Callback, new_config
from mf_agents.agents.env_source import EnvSource
from mf_agents.agents.planner_cohorts import with_cohorts
from mf_agents.common.environments import LockstepEnv
from mf_agents.common.learner import Task
from mf_agents.common.settings import check_limits, override, warn_of_unused
from mf_agents.q_learning import assembly
from mf_agents.q_learning.estimators import Estimator
from mf_agents.q_learning.loop import QLearner
from mf_agents.q_learning.model_protocol import Model
from mf_agents.q_learning.rollout import Rollout
from mf_agents.q_learning.settings import Parts, QSettings, default_budget, default_settings, unused_settings
from mf_agents.q_learning.updates.base import Update
from mf_agents.runs.config import RunConfig
from mf_envs.checks import as_objective

_SMALLEST_COHORT = 16
_PROBE_COHORT = 8  # a small cohort varies most, which shows its effect
_MAX_ROUND_TRANSITIONS = 10_000_000
_VALIDATION_COHORTS, _VALIDATION_COHORT_SIZE = 32, 64
_LONE_AGENT_EPISODES = 5000
_SMOKE_TEST = 10  # earlier training that is this many times shorter than the whole


class QLearning(Agent):
    """The unified q-learning agent of Wei, Yu and Yuan.

    Args:
        env: An id, or a single or a vector environment. A planner that is given lone agents plays cohorts of the
            same problem, unless `estimator` is named.
        objective: `"mfg"` for the game, or `"mfc"` for the planner.
        model: `"neural"`, `"closed-form"`, `"low-rank"`, or a `Model` of your own. By default the portfolio gets its
            closed form, and any other problem the networks.
        estimator: `"cohort"`, `"running-moments"`, `"running-particles"`, `"batch"`, or an `Estimator` of your own. By
            default it is the cohort, wherever agents play side by side.
        update: `"adam"`, `"newton"`, `"stochastic-approximation"`, or an `Update` of your own. By default it follows
            the model.
        preset: `"paper"` takes the paper's choices, for the portfolio or the crowd.
        seed: That of all its noise. None draws one, which `config` then holds.
        parameters: The problem's keywords, if `env` is an id.
        settings: Changes to its settings, by name. `docs/settings.md` explains each.
    """

    _learner: QLearner

    def __init__(
        self,
        env: Any,
        objective: str = "mfg",
        *,
        model: str | Model | None = None,
        estimator: str | Estimator | None = None,
        update: str | Update | None = None,
        preset: str | None = None,
        seed: int | None = None,
        parameters: dict[str, Any] | None = None,
        settings: dict[str, Any] | None = None,
    ) -> None:
        source, settings = EnvSource.of(env, parameters), settings or {}
        objective = as_objective(objective)
        given = {"model": model, "estimator": estimator, "update": update}
        lone = None
        needs_cohorts = choices.needs_cohorts(source, objective, given, preset)
        if needs_cohorts and source.lockstep and source.lockstep.public_record.cohort_size == 1:
            lone, source = source.lockstep, with_cohorts(source)
        parts, in_cohorts = choices.choose_parts(source, given, preset, settings.get("cohort_size"), needs_cohorts)

        defaults = default_settings(parts, objective, in_cohorts, source.task(1).record.steps)
        asked = override(defaults, settings)
        resolved = presets.tell(asked, settings, presets.told_settings(source, parts.model, parts.paper))
        check_limits(resolved)

        task, handed = source.task(resolved.cohort_size), source.lockstep
        policies = handed.num_envs // task.record.cohort_size if handed else resolved.test_policies
        assembly.check_size(task, parts, resolved, policies)
        config = new_config(source, objective, seed, resolved, preset=preset and "paper", **choices.stored_names(parts))
        self._build(config, source, task, parts)
        if lone:  # `predict` still serves the environment that was given
            self._units = dataclasses.replace(self._units, env=lone.action_map)

        warn_of_unused(asked, defaults, unused_settings(parts))
        if objective == "mfc":  # with an id, its probes have cohorts of their own
            has_one_cohort = bool(handed) and max(policies, resolved.test_policies) == 1
            choices.check_planner(parts, task, has_one_cohort)

    def _build(self, config: RunConfig, source: EnvSource, task: Task, parts: Parts) -> None:
        self._parts, self._settings = parts, override(QSettings(), config.settings)
        super().__init__(config, source, task)

    def _new_learner(self) -> QLearner:
        objective = as_objective(self._config.objective)
        return assembly.build_learner(self._task, objective, self._parts, self._settings, self._config.seed)

    def _move_to(self, source: EnvSource) -> None:
        told = presets.told_settings(source, self._parts.model, self._parts.paper)
        if stale := [name for name in told if override(self._settings, {name: told[name]}) != self._settings]:
            raise ValueError(
                f"This agent's model was told {stale[0]}={getattr(self._settings, stale[0])}, so it cannot learn "
                f"a problem with {told[stale[0]]}. Train a new agent."
            )
        super()._move_to(source)

    @property
    def parameters(self) -> dict[str, list[float]]:
        """`theta` and `psi` of the closed form. It is empty for other models."""
        return self._learner.model.report()

    def resume(self, callback: Callback | None = None, progress_bar: bool = False) -> Self:
        if self._settings.validate_every and not (self._handed_env or self._clock.finished):
            env = (self._next_source or self._source).make(_VALIDATION_COHORTS, _VALIDATION_COHORT_SIZE)
            self._learner.validation = Rollout(env, 1, 1)
        return super().resume(callback, progress_bar)

    def _ready_lockstep(self) -> LockstepEnv:
        lockstep = super()._ready_lockstep()
        if self._learner.model.takes_probes and not self._handed_env:
            size = min(_PROBE_COHORT, self._env_shape[1])
            self._learner.probes = Rollout(self._source.make(max(lockstep.num_envs // size, 2), size), 1, 1)
        return lockstep

    def _default_budget(self) -> int:
        steps = self._task.record.steps
        budget = default_budget(self._parts, self._settings, steps)
        if self._handed_env:  # a few agents are slow, since each step is one call
            budget = min(budget, _LONE_AGENT_EPISODES * 4 * steps * (self._lockstep.num_envs if self._lockstep else 1))
        return budget

    def _plan(self, total_timesteps: float | None) -> None:
        super()._plan(total_timesteps)
        # Newton's method never leaves the root that it first found, and a smoke test may have found a false one.
        if self._parts.update == "newton" and 0 < self.transitions * _SMOKE_TEST <= self._clock.end:
            self._renew_learner()

    def _choose_env_shape(self, budget: int) -> list[int]:
        """Shrink the cohorts, and then their number, until the budget holds enough rounds."""
        settings, steps = self._settings, self._task.record.steps
        episodes = min(budget // settings.min_rounds, _MAX_ROUND_TRANSITIONS) // steps
        episodes = max(episodes, min(2 * _SMALLEST_COHORT, budget // steps))
        size = min(settings.cohort_size, max(episodes // settings.test_policies, _SMALLEST_COHORT))
        return [min(settings.test_policies, max(budget // (steps * size), 2)), size]

    def _result(self) -> dict[str, Any]:
        return super()._result() | ({"parameters": self.parameters} if self.parameters else {})
