"""The q-learning agent."""

import dataclasses
from typing import Any, Self

from mf_agents.agents import choices, presets
from mf_agents.agents.base import Agent, Callback, new_config
from mf_agents.agents.env_source import EnvSource
from mf_agents.agents.planner_cohorts import with_cohorts
from mf_agents.common.environments import LockstepEnv
from mf_agents.common.learner import EnvSpaces, torch_defaults
from mf_agents.common.settings import check_limits, override, warn_of_unused
from mf_agents.q_learning import assembly
from mf_agents.q_learning.data import Model
from mf_agents.q_learning.estimators import Estimator
from mf_agents.q_learning.learner import QLearner
from mf_agents.q_learning.rollout import Rollout
from mf_agents.q_learning.settings import (
    MAX_DEFAULT_BUDGET,
    Parts,
    QSettings,
    default_budget,
    default_settings,
    unused_settings,
)
from mf_agents.q_learning.updates.base import Update
from mf_agents.runs.config import RunConfig
from mf_envs.arguments import as_objective
from mf_envs.definition.arrays import ValuesAndPolicy
from mf_envs.definition.coordinates import Real, numbered
from mf_envs.definition.record import PublicRecord
from mf_envs.interface import Array

_SMALLEST_COHORT = 16
_PERTURBED_COHORT = 8  # a small cohort varies most, which shows its effect
_MAX_ROUND_TRANSITIONS = 10_000_000
_VALIDATION_COHORTS, _VALIDATION_COHORT_SIZE = 32, 64
_LONE_AGENT_EPISODES = 5000
_LARGEST_CAP = 12_000_000
_SMOKE_TEST = 10  # earlier training that is this many times shorter than the whole


class QLearning(Agent, ValuesAndPolicy):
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
        if not source.task(1).record.temperature:
            raise ValueError(
                "QLearning needs a positive temperature: its policy is the Gibbs measure exp(q / temperature), and it "
                "explores by that alone. Train at a small one. solve, evaluate and the baselines take temperature=0."
            )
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
        unused = unused_settings(parts)
        config = new_config(
            source, objective, seed, resolved, unused, preset=preset and "paper", **choices.stored_names(parts)
        )
        self._build(config, source, task, parts)
        if lone:  # `predict` still serves the environment that was given
            self._units = dataclasses.replace(self._units, env=lone.action_map)

        warn_of_unused(asked, defaults, unused)
        if objective == "mfc":  # with an id, its perturbed cohorts have cohorts of their own
            has_one_cohort = bool(handed) and max(policies, resolved.test_policies) == 1
            choices.check_planner(parts, task, has_one_cohort)

    def _build(self, config: RunConfig, source: EnvSource, task: EnvSpaces, parts: Parts) -> None:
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

    def _record(self) -> PublicRecord:
        task = self._task
        actions = tuple(map(Real, numbered("action", task.action_dim)))
        return dataclasses.replace(task.record, state_coordinates=task.coordinates, action_coordinates=actions)

    def _at_a_step(self, name: str, step: int, states: Array, *actions: Array) -> Array:
        learner, units = self._learner, self._units.learner
        with torch_defaults():
            if name == "value":
                return learner.value(step, states)
            if name == "mean":
                return units.to_problem(learner.mean(step, states))
            log_probs = learner.log_prob(step, states, (actions[0] - units.shift) / units.scale) - units.log_stretch
            return self._task.record.temperature * log_probs

    def resume(self, callback: Callback | None = None, progress_bar: bool = False) -> Self:
        if self._settings.validate_every and not (self._handed_env or self._clock.finished):
            env = (self._next_source or self._source).make(_VALIDATION_COHORTS, _VALIDATION_COHORT_SIZE)
            self._learner.validation = Rollout(env, 1, 1)
        return super().resume(callback, progress_bar)

    def _ready_lockstep(self) -> LockstepEnv:
        lockstep = super()._ready_lockstep()
        if self._learner.model.perturbs and not self._handed_env:
            size = min(_PERTURBED_COHORT, self._env_shape[1])
            self._learner.perturbed = Rollout(self._source.make(max(lockstep.num_envs // size, 2), size), 1, 1)
        return lockstep

    def _default_budget(self) -> int:
        steps = self._task.record.steps
        budget = default_budget(self._parts, self._settings, steps)
        if self._handed_env:
            agents, size = self._lockstep.num_envs if self._lockstep else 1, self._task.record.cohort_size
            if size > 1 and self._parts.model == "neural":  # its cohorts cannot shrink to make room for the rounds
                a_round = steps * max(agents, min(self._settings.test_policies, 2) * size)
                budget = max(budget, min(self._settings.min_rounds * a_round, MAX_DEFAULT_BUDGET))
            budget = min(budget, _LONE_AGENT_EPISODES * 4 * steps * agents)  # a few are slow: each step is one call
        return budget

    def _cap(self, default_budget: int) -> int:
        if (self._parts.model, self._parts.update) != ("neural", "adam"):
            return 0
        if self._task.record.cohort_size == 1:  # lone agents have many rounds already
            return default_budget
        return max(default_budget, min(2 * default_budget, _LARGEST_CAP))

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
