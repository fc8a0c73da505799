"""Mean-field problems in continuous time as Gymnasium environments, each with a reference solution.

Importing this package registers its ids. The names in `__all__` are its public interface.
"""

from typing import Any

from mf_envs import arguments, registry
from mf_envs.definition.coordinates import Finite, Periodic, Real
from mf_envs.definition.population import Population
from mf_envs.definition.problem import Problem
from mf_envs.definition.record import PublicRecord
from mf_envs.interface import Policy
from mf_envs.registry import check_problem, register
from mf_envs.scoring.score import Score, evaluate
from mf_envs.simulation import simulate
from mf_envs.solvers.solution import NoSolutionError, Solution
from mf_envs.solving import solve, solve_all
from mf_envs.views.adapter import adapt

__all__ = [
    "Finite",
    "NoSolutionError",
    "Periodic",
    "Policy",
    "Population",
    "Problem",
    "PublicRecord",
    "Real",
    "Score",
    "Solution",
    "adapt",
    "check_problem",
    "evaluate",
    "parallel_env",
    "register",
    "simulate",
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
    arguments.import_extra("pettingzoo", "pettingzoo")
    from mf_envs.views.parallel import MeanFieldParallelEnv

    return MeanFieldParallelEnv(env_id, registry.make_problem(env_id, **parameters), num_agents, render_mode)


for _env_id, _problem in registry.BUILT_IN.items():
    register(_env_id, _problem)
