"""Which solver applies to which problem."""

import dataclasses
import functools
from typing import Any

from mf_envs.checks import as_objective
from mf_envs.problems.base import Problem, ScalarProblem
from mf_envs.problems.crowd import CrowdAversion
from mf_envs.problems.flocking import Flocking
from mf_envs.problems.identity import is_built_in
from mf_envs.problems.independence import find_ties
from mf_envs.registry import make_problem, resolve_id
from mf_envs.truth.limited import ExactWithinLimits
from mf_envs.truth.solution import NoSolutionError, Solution, Solver

MAX_COORDINATES, MAX_STEPS = 3, 5000
NO_SOLVER = "No solver applies"


def solve(env_id: str, objective: str = "mfg", *, progress_bar: bool = True, **parameters: Any) -> Solution:
    """The true answer, for an infinite population.

    Args:
        env_id: The problem's id. `module:id` or `path.py:id` imports that first.
        objective: `"mfg"` for the game's equilibrium, or `"mfc"` for the planner's optimum.
        progress_bar: Whether a slow solve shows its progress, in a terminal.
        parameters: The problem's keywords.

    Raises:
        NoSolutionError: There is none, or it cannot be found.
    """
    objective, problem = as_objective(objective), make_problem(env_id, **parameters)
    solution = solver_for(problem).solve(objective, progress_bar)
    return dataclasses.replace(solution, env_id=resolve_id(env_id), problem=problem)


def solver_for(problem: Problem) -> Solver:
    """It raises `NoSolutionError`, with the reason, if none applies."""
    # A subclass may change the physics, so only the built-in classes themselves have exact solvers.
    return _built_in_solver(problem) if is_built_in(problem) else _general_solver(problem)


@functools.lru_cache(maxsize=4)
def _built_in_solver(problem: Any) -> Solver:
    exact: Solver
    if isinstance(problem, CrowdAversion):
        from mf_envs.truth.crowd.solver import CrowdSolver

        return CrowdSolver(problem)
    if isinstance(problem, ScalarProblem):
        from mf_envs.truth.quadratic.solver import QuadraticSolver

        exact = QuadraticSolver(problem)
    elif isinstance(problem, Flocking) and problem.range_decay == 0:
        from mf_envs.truth.quadratic.aligned import AlignedSolver

        exact = AlignedSolver(problem)
    else:
        return _general_solver(problem)
    return exact if _obstacle(problem) else ExactWithinLimits(problem, exact)


def _general_solver(problem: Problem) -> Solver:
    obstacle = _obstacle(problem)
    if not obstacle:
        from mf_envs.truth.grid.solver import GridSolver

        solver = GridSolver(problem)
        try:
            if not is_built_in(problem):
                solver.model  # noqa: B018  # reading the hooks may fail too
            return solver
        except NoSolutionError as error:
            obstacle = str(error)
    raise NoSolutionError(f"{NO_SOLVER} to {type(problem).__name__}. {obstacle}")


def _obstacle(problem: Problem) -> str:
    if (count := problem.state_dim + problem.action_dim) > MAX_COORDINATES:
        return f"Its states and actions have {count} coordinates together, and the solver takes {MAX_COORDINATES}."
    if problem.steps > MAX_STEPS:
        return f"It has {problem.steps:,} steps, and the solver takes {MAX_STEPS:,}."
    return "" if is_built_in(problem) else " ".join(find_ties(problem))
