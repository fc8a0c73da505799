"""Agents for the problems of `mf_envs`: the unified q-learner, and Stable-Baselines3 baselines.

The names in `__all__` are the public interface. Each is imported on first use, so `mfq --help` needs no torch.
"""

import importlib
from typing import TYPE_CHECKING, Any

import mf_envs  # noqa: F401  (registers the ids)

if TYPE_CHECKING:
    from mf_agents import pictures as pictures
    from mf_agents.agents.base import Agent as Agent
    from mf_agents.agents.base import Progress as Progress
    from mf_agents.agents.baseline_agent import Baseline as Baseline
    from mf_agents.agents.loading import load as load
    from mf_agents.agents.q_agent import QLearning as QLearning
    from mf_agents.agents.trained_model import as_policy as as_policy
    from mf_agents.baselines.vec_env import CohortVecEnv as CohortVecEnv
    from mf_agents.common.diagnostics import Diagnostics as Diagnostics
    from mf_agents.common.errors import DivergenceError as DivergenceError
    from mf_agents.common.errors import RunError as RunError
    from mf_agents.experiments.bound import exploitability_bound as exploitability_bound
    from mf_agents.q_learning.data import Estimate as Estimate
    from mf_agents.q_learning.data import Model as Model
    from mf_agents.q_learning.data import Points as Points
    from mf_agents.q_learning.estimators import Estimator as Estimator
    from mf_agents.q_learning.martingale import Batch as Batch
    from mf_agents.q_learning.updates.base import Update as Update

_MODULES = {
    "Agent": "agents.base",
    "Baseline": "agents.baseline_agent",
    "Batch": "q_learning.martingale",
    "CohortVecEnv": "baselines.vec_env",
    "Diagnostics": "common.diagnostics",
    "DivergenceError": "common.errors",
    "Estimate": "q_learning.data",
    "Estimator": "q_learning.estimators",
    "Model": "q_learning.data",
    "Points": "q_learning.data",
    "Progress": "agents.base",
    "QLearning": "agents.q_agent",
    "RunError": "common.errors",
    "Update": "q_learning.updates.base",
    "as_policy": "agents.trained_model",
    "exploitability_bound": "experiments.bound",
    "load": "agents.loading",
}
__all__ = [*_MODULES, "pictures"]


def __getattr__(name: str) -> Any:
    if name == "pictures":
        return importlib.import_module("mf_agents.pictures")
    if name not in _MODULES:
        raise AttributeError(f"module 'mf_agents' has no attribute {name!r}")
    return getattr(importlib.import_module(f"mf_agents.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
