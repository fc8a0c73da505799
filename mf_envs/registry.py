"""From ids to problems, through Gymnasium's registry."""

import dataclasses
import importlib
from collections.abc import Iterable
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.envs.registration import load_env_creator

from mf_envs.checks import check_keywords, unknown_name
from mf_envs.populations import Cohorts
from mf_envs.problems.base import Problem

BUILT_IN = {
    "MeanVariancePortfolio-v0": "mf_envs.problems.portfolio:MeanVariancePortfolio",
    "CrowdAversion-v0": "mf_envs.problems.crowd:CrowdAversion",
    "LinearQuadratic-v0": "mf_envs.problems.linear_quadratic:LinearQuadratic",
    "PriceImpact-v0": "mf_envs.problems.price_impact:PriceImpact",
    "SystemicRisk-v0": "mf_envs.problems.systemic_risk:SystemicRisk",
}
_SINGLE_VIEW = "mf_envs.views.single:MeanFieldEnv"
_VECTOR_VIEW = "mf_envs.views.vector:MeanFieldVectorEnv"


def register(env_id: str, problem: type[Problem] | str) -> None:
    """Give a `Problem` subclass, or its `"module:Class"` name, an id such as `"Flocking-v0"`."""
    if not isinstance(problem, str):
        if not (isinstance(problem, type) and issubclass(problem, Problem)):
            raise TypeError(f"register takes a subclass of mf_envs.Problem, not {problem!r}.")
        known = problem.__dataclass_fields__
        if any(
            name not in known or ("__dataclass_fields__" not in vars(problem) and hasattr(problem, name))
            for name in vars(problem).get("__annotations__", ())
        ):
            raise TypeError(f"Put @dataclass(frozen=True, kw_only=True) above class {problem.__name__}.")
    gym.register(env_id, _SINGLE_VIEW, vector_entry_point=_VECTOR_VIEW, kwargs={"problem": problem})


def problem_ids() -> list[str]:
    return [env_id for env_id, spec in gym.registry.items() if spec.entry_point == _SINGLE_VIEW]


def resolve_id(env_id: str) -> str:
    """The registered id. As in Gymnasium, `module:id` imports the module first."""
    module, _, name = str(env_id).strip().rpartition(":")
    if module:
        importlib.import_module(module)
    if name not in problem_ids():
        raise ValueError(
            unknown_name("environment id", name, problem_ids())
            + " For a problem of your own, import its module first (mfq: --import MODULE)."
        )
    return name


def make_problem(env_id: str, /, **parameters: Any) -> Problem:
    return build_problem(gym.spec(resolve_id(env_id)).kwargs["problem"], parameters)


def build_problem(problem: type[Problem] | str, parameters: dict[str, Any], also_valid: Iterable[str] = ()) -> Problem:
    problem_type: Any = load_env_creator(problem) if isinstance(problem, str) else problem
    check_keywords(parameters, [*(field.name for field in dataclasses.fields(problem_type)), *also_valid])
    instance = problem_type(**parameters)
    _check_shapes(instance)
    return instance


def _check_shapes(problem: Problem) -> None:
    """Call each function once, since a wrong shape would otherwise broadcast silently."""
    count, rng = problem.state_dim + problem.action_dim + 1, np.random.default_rng(0)

    def expect(what: str, value: Any, shape: tuple[int, ...]) -> None:
        if np.shape(value) != shape:
            raise ValueError(
                f"{type(problem).__name__}.{what} has shape {np.shape(value)} for {count} agents, and must have "
                f"{shape}. Check state_dim, action_dim and the indexing: states[:, 0] is one number an agent."
            )

    states, actions = problem.initial_states(count, rng), np.zeros((count, problem.action_dim))
    expect("initial_states()", states, (count, problem.state_dim))
    population = Cohorts(states, actions, count)
    expect("drift()", problem.drift(0.0, states, actions, population), states.shape)
    expect("noise()", problem.noise(0.0, states, actions, population, rng), states.shape)
    for function, parts in {
        "reward_rates": problem.reward_rates(0.0, states, actions, population),
        "terminal_rewards": problem.terminal_rewards(states, population),
    }.items():
        if not isinstance(parts, dict) or "entropy" in parts:
            raise ValueError(f"{function} must return a dict of named parts, none of them named 'entropy'.")
        for name, part in parts.items():
            expect(f"{function}()[{name!r}]", part, (count,))
