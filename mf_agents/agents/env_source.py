"""Where an agent's environment comes from: an id that can be made again, or an object that it was handed."""

import dataclasses
from dataclasses import dataclass, field
from typing import Any

import gymnasium as gym

from mf_agents.common.action_units import ActionMap
from mf_agents.common.environments import LockstepEnv
from mf_agents.common.learner import EnvSpaces
from mf_agents.common.wrappers import ask_views
from mf_envs.checking.identity import Identity, identify, same_behaviour
from mf_envs.definition.keywords import changed_by_remaking, changed_keywords
from mf_envs.definition.layout import layout_of, limits_source
from mf_envs.definition.problem import Problem
from mf_envs.registry import make_problem, problem_class, problem_ids, resolve_id
from mf_envs.views.episode import action_space


@dataclass(frozen=True)
class EnvSource:
    """`lockstep` is None for an id. `env_id` is None for an object that no id and keywords would make again."""

    env_id: str | None
    parameters: dict[str, Any]
    behaviour: list[float] = field(default_factory=list)
    lockstep: LockstepEnv | None = None

    @classmethod
    def of(cls, env: Any, parameters: dict[str, Any] | None) -> "EnvSource":
        if isinstance(env, str):
            found = identify(resolve_id(env), problem := make_problem(env, **parameters or {}))
            if odd := (parameters or {}).keys() - found.keywords.keys():
                raise ValueError(f"A run stores {min(odd)}, so it must be made of numbers, text or NumPy arrays.")
            if changed := changed_by_remaking(problem):
                raise ValueError(
                    f"{type(problem).__name__}.__post_init__ changes {changed[0]} each time, so a run could not make "
                    "the same problem again. Leave the field as it is given, and derive a cached_property from it."
                )
            return cls(*found)
        lockstep = LockstepEnv(env)
        if parameters:
            raise ValueError("parameters go with an id. For an environment object, pass them to gym.make.")
        first, *rest = ask_views(env, "identity") or [None]
        if not isinstance(first, Identity) or first.env_id not in problem_ids():
            return cls(None, {}, [], lockstep)
        if any(
            other is None or other.env_id != first.env_id or changed_keywords(other.keywords, first.keywords)
            for other in rest
        ):
            lockstep.caveats.append(
                "The agent learnt from a mixture of problems, since its environments differ. Make them all alike."
            )
            return cls(None, {}, [], lockstep)
        return cls(*first, lockstep)

    def without_env(self) -> "EnvSource":
        return dataclasses.replace(self, lockstep=None)

    def chosen_parameters(self) -> dict[str, Any]:
        """Without an action_bound that is only inherited, so that a score can still point that limit out."""
        if self.env_id is None:
            return {}
        default = problem_class(self.env_id).action_bound == self.parameters.get("action_bound")
        is_inherited = default and "action_bound" not in gym.spec(self.env_id).kwargs
        return {name: value for name, value in self.parameters.items() if name != "action_bound" or not is_inherited}

    def make(self, groups: int, cohort_size: int) -> Any:
        if self.env_id is None:
            raise ValueError("This run's environment has no registered id. Pass it: load(path, env=env).")
        # These may come from a file, and the view's own keyword `problem` would import what it names.
        make_problem(self.env_id, **self.parameters)
        return gym.make_vec(resolve_id(self.env_id), groups * cohort_size, cohort_size=cohort_size, **self.parameters)

    def task(self, cohort_size: int) -> EnvSpaces:
        """What a learner would read off the environment. One that was handed over has a cohort size of its own."""
        if self.lockstep:
            return self.lockstep.task
        problem = make_problem(str(self.env_id), **self.parameters)
        bounds = action_space(problem)
        low, high = tuple(bounds.low.tolist()), tuple(bounds.high.tolist())
        return EnvSpaces(problem.public_record(cohort_size), problem.state_dim, low, high)

    def difference(self, env_id: str | None, keywords: dict[str, Any], behaviour: list[float]) -> str:
        """What the agent learnt on, as far as it is known not to be this. It completes "It learnt on ..."."""
        if self.env_id is None or env_id is None:
            return ""
        if env_id != self.env_id:
            return f"another problem, {self.env_id} (here {env_id})"
        if changes := changed_keywords(self.parameters, keywords):
            return f"other parameters, which differ in {changes}"
        if self.behaviour and behaviour and not same_behaviour(self.behaviour, behaviour):
            return f"another version of {env_id}, whose code or data have changed since"
        return ""


def task_difference(task: EnvSpaces, units: ActionMap, problem: Problem) -> str:
    """The same, from what a learner itself knows of its problem. `units` are those of its actions."""
    known = ("horizon", "steps", "discount", "temperature")
    theirs = {name: getattr(problem.public_record(), name) for name in known}
    if changes := changed_keywords({name: getattr(task.record, name) for name in known}, theirs):
        return f"other parameters, which differ in {changes}"
    return bounds_difference(units, problem)


def bounds_difference(units: ActionMap, problem: Problem) -> str:
    if units.reaches(*(limits := layout_of(problem).limits)):
        return ""
    there, here = (" to ".join(", ".join(f"{x:.4g}" for x in row) for row in each) for each in (units.reach, limits))
    return f"actions from {there} (here {limits_source(problem)}, {here})"
