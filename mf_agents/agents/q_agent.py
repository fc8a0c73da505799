"""The q-learning agent."""

import dataclasses
from typing import Any, Self

from mf_agents.agents import presets
from mf_agents.agents.base import Agent, Callback, choose_seed
from mf_agents.agents.origin import Origin
from mf_agents.common.environments import Lanes
from mf_agents.common.learner import Task
from mf_agents.common.settings import check_limits, override, warn_of_unused
from mf_agents.q_learning import settings as recipes
from mf_agents.q_learning.estimators import Estimator
from mf_agents.q_learning.loop import QLearner
from mf_agents.q_learning.models.base import Model
from mf_agents.q_learning.rollout import Rollout
from mf_agents.q_learning.updates.base import Update
from mf_agents.runs.config import CUSTOM, RunConfig
from mf_envs.checks import as_choice, as_objective, warn

PART_NAMES = {"model": recipes.MODELS, "estimator": recipes.ESTIMATORS, "update": recipes.UPDATES}
_SMALLEST_COHORT = 16
_PROBE_COHORT = 8  # a small cohort varies most, which shows its effect
_MAX_ROUND_TRANSITIONS = 10_000_000
_VALIDATION_COHORTS, _VALIDATION_COHORT_SIZE = 32, 64
_LONE_AGENT_EPISODES = 5000
_SMOKE_TEST = 10  # earlier training that is this many times shorter than the whole


class QLearning(Agent):
    """The unified q-learning agent of Wei, Yu and Yuan, for the game (`"mfg"`) or the planner (`"mfc"`).

    `env` is an id, with the problem's keywords in `parameters`, or a single or vector environment.
    `model`, `estimator` and `update` are names or objects of your own. `preset="paper"` takes the paper's choices.
    `settings` changes any of the settings that `docs/agent.md` lists.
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
        origin = Origin.of(env, parameters)
        given: dict[str, Any] = {"model": model, "estimator": estimator, "update": update}
        chosen: dict[str, Any] = presets.default_parts(origin, preset) | {
            kind: as_choice(kind, part, PART_NAMES[kind]) if isinstance(part, str) else part
            for kind, part in given.items()
            if part is not None
        }
        if preset and chosen["model"] != (needed := presets.default_parts(origin, preset)["model"]):
            raise ValueError(f"The paper's preset for {origin.env_id} is for model={needed!r}. Drop one of them.")
        if origin.lanes:
            in_cohorts = origin.lanes.public_record.cohort_size > 1
        elif settings and "cohort_size" in settings:
            in_cohorts = settings["cohort_size"] != 1
        else:
            named = chosen.get("estimator", "running-particles" if chosen["model"] == "low-rank" else "cohort")
            in_cohorts = named == "cohort" or not isinstance(named, str)
        running = "running-moments" if chosen["model"] == "closed-form" else "running-particles"
        chosen.setdefault("estimator", "cohort" if in_cohorts else running)
        chosen.setdefault("update", recipes.default_update(chosen["model"], in_cohorts))
        parts = recipes.Parts(**chosen, paper=preset is not None)
        defaults = recipes.default_settings(parts, as_objective(objective), in_cohorts, origin.task(1).record.steps)
        asked = override(defaults, settings or {})
        resolved = presets.tell(asked, settings or {}, presets.told_settings(origin, parts.model, parts.paper))
        names = {kind: part if isinstance(part, str) else CUSTOM for kind, part in chosen.items()}
        config = RunConfig.from_dict(
            {
                "env": origin.env_id,
                "objective": objective,
                "preset": preset and "paper",
                "seed": choose_seed(seed),
            }
            | {"parameters": origin.parameters, "settings": dataclasses.asdict(resolved), **names}
        )
        check_limits(resolved)
        task = origin.task(resolved.cohort_size)
        policies = origin.lanes.num_envs // task.record.cohort_size if origin.lanes else resolved.test_policies
        recipes.check_size(task, parts, resolved, policies)
        self._build(config, origin, task, parts)
        warn_of_unused(asked, defaults, recipes.unused_settings(parts))
        one_cohort = origin.lanes and max(policies, resolved.test_policies) == 1  # an id's probes have their own
        if (
            config.objective == "mfc"
            and parts.model != "closed-form"
            and not (in_cohorts and names["estimator"] in ("cohort", CUSTOM))
        ):
            warn(
                "An estimate that averages over past episodes hardly follows the policy being tested, so it cannot "
                "identify the planner's effect on others: expect a policy near the game's. For the planner, use "
                "estimator='cohort' with an id or gym.make_vec."
            )
        elif config.objective == "mfc" and parts.model == "neural" and one_cohort:
            warn(
                "The planner reads its effect on others off the differences between cohorts, so with one cohort a "
                "round it learns the game. Set test_policies to 2 or more."
            )

    def _build(self, config: RunConfig, origin: Origin, task: Task, parts: recipes.Parts) -> None:
        self._parts, self._settings = parts, override(recipes.QSettings(), config.settings)
        super().__init__(config, origin, task)

    def _new_learner(self) -> QLearner:
        objective = as_objective(self._config.objective)
        return recipes.build_learner(self._task, objective, self._parts, self._settings, self._config.seed)

    def _move_to(self, origin: Origin) -> None:
        told = presets.told_settings(origin, self._parts.model, self._parts.paper)
        if stale := [name for name in told if override(self._settings, {name: told[name]}) != self._settings]:
            raise ValueError(
                f"This agent's model was told {stale[0]}={getattr(self._settings, stale[0])}, so it cannot learn "
                f"a problem with {told[stale[0]]}. Train a new agent."
            )
        super()._move_to(origin)

    @property
    def parameters(self) -> dict[str, list[float]]:
        """`theta` and `psi` of the closed form. It is empty for other models."""
        return self._learner.model.report()

    def resume(self, callback: Callback | None = None, progress_bar: bool = False) -> Self:
        if self._settings.validate_every and not (self._handed_env or self._clock.finished):
            env = self._origin.make(_VALIDATION_COHORTS, _VALIDATION_COHORT_SIZE)
            self._learner.validation = Rollout(env, 1, 1)
        return super().resume(callback, progress_bar)

    def _ready_lanes(self) -> Lanes:
        lanes = super()._ready_lanes()
        if self._learner.model.takes_probes and not self._handed_env:
            size = min(_PROBE_COHORT, self._env_shape[1])
            self._learner.probes = Rollout(self._origin.make(max(lanes.num_envs // size, 2), size), 1, 1)
        return lanes

    def _default_budget(self) -> int:
        steps = self._task.record.steps
        budget = recipes.default_budget(self._parts, self._settings, steps)
        if self._handed_env:  # a few lanes are slow, since each step is one call
            budget = min(budget, _LONE_AGENT_EPISODES * 4 * steps * (self._lanes.num_envs if self._lanes else 1))
        return budget

    def _plan(self, total_timesteps: float | None) -> None:
        super()._plan(total_timesteps)
        # Newton's method never leaves the root that it first found, and a smoke test may have found a false one.
        if self._parts.update == "newton" and 0 < self.transitions * _SMOKE_TEST <= self._clock.end:
            self._learner = self._new_learner()

    def _choose_env_shape(self, budget: int) -> list[int]:
        """Shrink the cohorts, and then their number, until the budget holds enough rounds."""
        settings, steps = self._settings, self._task.record.steps
        episodes = min(budget // settings.min_rounds, _MAX_ROUND_TRANSITIONS) // steps
        episodes = max(episodes, min(2 * _SMALLEST_COHORT, budget // steps))
        size = min(settings.cohort_size, max(episodes // settings.test_policies, _SMALLEST_COHORT))
        return [min(settings.test_policies, max(budget // (steps * size), 2)), size]

    def _result(self) -> dict[str, Any]:
        return super()._result() | ({"parameters": self.parameters} if self.parameters else {})
