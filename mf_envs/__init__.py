"""Mean-field problems in continuous time as Gymnasium environments, each with a ground truth.

Importing this package registers its ids. The names in `__all__` are its public interface.
"""

from typing import Any

from mf_envs import checks, registry
from mf_envs.checking import check_problem
from mf_envs.interface import Policy, PublicRecord
from mf_envs.populations import Population
from mf_envs.problems.base import Problem
from mf_envs.registry import register
from mf_envs.truth.scoring import Score, evaluate
from mf_envs.truth.solution import NoSolutionError, Solution
from mf_envs.truth.solving import solve, solve_all

__all__ = [
    "NoSolutionError",
    "Policy",
    "Population",
    "Problem",
    "PublicRecord",
    "Score",
    "Solution",
    "check_problem",
    "evaluate",
    "parallel_env",
    "register",
    "solve",
    "solve_all",
]


def parallel_env(env_id: str, /, num_agents: int = 32, *, render_mode: str | None = None, **parameters: Any) -> Any:
    """One cohort of a problem as a PettingZoo `ParallelEnv`. It needs the `pettingzoo` extra.

    Args:
        env_id: The problem's id. `module:id` or `path.py:id` imports that first.
        num_agents: The size of the cohort, 2 or more.
        render_mode: `"rgb_array"`, for `render()` to draw them all.
        parameters: The problem's keywords.
    """
    checks.import_extra("pettingzoo", "pettingzoo")
    from mf_envs.views.parallel import MeanFieldParallelEnv

    return MeanFieldParallelEnv(env_id, registry.make_problem(env_id, **parameters), num_agents, render_mode)


for _env_id, _problem in registry.BUILT_IN.items():
    register(_env_id, _problem)
