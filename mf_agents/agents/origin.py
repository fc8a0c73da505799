"""Where an agent's environment comes from: an id that can be made again, or an object that it was handed."""

import dataclasses
from dataclasses import dataclass
from typing import Any

import gymnasium as gym
import numpy as np

from mf_agents.common.environments import read_task
from mf_agents.common.learner import Task
from mf_envs.registry import make_problem, problem_ids, resolve_id


@dataclass(frozen=True)
class Origin:
    """`env` is None for an id. `env_id` is None for an object that `gym.make` did not build."""

    env_id: str | None
    parameters: dict[str, Any]
    env: Any = None

    @classmethod
    def of(cls, env: Any, parameters: dict[str, Any] | None) -> "Origin":
        if isinstance(env, str):
            return cls(resolve_id(env), _all_parameters(env, parameters or {}))
        read_task(env)
        if parameters:
            raise ValueError("parameters go with an id. For an environment object, pass them to gym.make.")
        spec = getattr(getattr(env, "unwrapped", env), "spec", None)
        if spec is None or spec.id not in problem_ids():
            return cls(None, {}, env)
        views = ("problem", "num_envs", "cohort_size", "population", "population_size", "render_mode")
        given = {name: value for name, value in spec.kwargs.items() if name not in views}
        given = {name: value for name, value in given.items() if not name.startswith(("vector", "wrappers"))}
        return cls(spec.id, _all_parameters(spec.id, given), env)

    def make(self, groups: int, cohort_size: int) -> Any:
        if self.env_id is None:
            raise ValueError("This run's environment has no registered id. Pass it: load(path, env=env).")
        return gym.make_vec(resolve_id(self.env_id), groups * cohort_size, cohort_size=cohort_size, **self.parameters)

    def task(self, cohort_size: int) -> Task:
        if self.env is not None:
            return read_task(self.env)
        return read_task(self.make(1, cohort_size))


def _all_parameters(env_id: str, given: dict[str, Any]) -> dict[str, Any]:
    """Defaults too, so that a run repeats even if a user's class changes its own."""
    problem, stored = make_problem(env_id, **given), {}
    for field in dataclasses.fields(problem):
        array = np.asarray(getattr(problem, field.name), dtype=None if field.name in given else object)
        if all(isinstance(entry, bool | int | float | str) for entry in array.ravel().tolist()):
            stored[field.name] = array.tolist()
        elif field.name in given:
            raise ValueError(f"A run stores {field.name}, so it must be made of numbers or text.")
    return stored
