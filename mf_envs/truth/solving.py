"""Which solver applies to which problem."""

import functools
from typing import Any

from mf_envs.checks import as_objective
from mf_envs.interface import Objective
from mf_envs.problems.base import Problem, ScalarProblem
from mf_envs.registry import BUILT_IN, make_problem
from mf_envs.simulator import Company
from mf_envs.truth.solution import NoSolutionError, Solution, Solver


def solve(env_id: str, objective: str = "mfg", *, progress_bar: bool = True, **parameters: Any) -> Solution:
    """The game's equilibrium (`"mfg"`) or the planner's optimum (`"mfc"`), for the problem's keywords.

    It raises `NoSolutionError` if there is none, or no solver. A slow solve shows progress in a terminal.
    """
    objective = as_objective(objective)
    return solver_for(make_problem(env_id, **parameters)).solve(objective, progress_bar)


def solution_company(problem: Problem, objective: Objective) -> Company:
    return solver_for(problem).company(objective)


def has_solver(problem: Problem) -> bool:
    # A subclass may change the physics, so only the built-in classes themselves count.
    return f"{type(problem).__module__}:{type(problem).__name__}" in BUILT_IN.values()


def solver_for(problem: Problem) -> Solver:
    if not has_solver(problem):
        raise NoSolutionError(
            f"No solver applies to {type(problem).__name__}. mf_envs.evaluate still scores a policy's reward, "
            "and mf_agents.exploitability_bound bounds its exploitability from below."
        )
    return _built_in_solver(problem)


@functools.lru_cache(maxsize=4)
def _built_in_solver(problem: Any) -> Solver:
    if isinstance(problem, ScalarProblem):
        from mf_envs.truth.quadratic import QuadraticSolver

        return QuadraticSolver(problem)
    from mf_envs.truth.crowd import CrowdSolver

    return CrowdSolver(problem)
