"""Which solver applies to which problem."""

import dataclasses
import functools
from typing import Any

import gymnasium as gym

from mf_envs.checks import as_objective, warn
from mf_envs.problems.base import Problem, ScalarProblem
from mf_envs.problems.crowd import CrowdAversion
from mf_envs.problems.flocking import Flocking
from mf_envs.problems.identity import is_built_in
from mf_envs.registry import make_problem, resolve_id
from mf_envs.truth.limited import ExactWithinLimits
from mf_envs.truth.solution import LocalSolver, NoSolutionError, Solution, Solver

MAX_COORDINATES, MAX_STEPS = 3, 5000
_AT_LIMITS, _PRESSED = 1e-3, 0.03  # shares of the actions. Of a uniform policy's, 0.02 are at the limits.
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
    return _labelled(solver_for(problem).solve(objective, progress_bar), env_id, problem, parameters)


def solve_all(env_id: str, objective: str = "mfg", *, progress_bar: bool = True, **parameters: Any) -> list[Solution]:
    """Every equilibrium that the solver finds, or every stationary point of the planner. The first is `solve`'s.

    The arguments are those of `solve`. The others are not cached, so each call searches again.
    """
    objective, problem = as_objective(objective), make_problem(env_id, **parameters)
    solver = solver_for(problem)
    if isinstance(solver, LocalSolver):
        solutions = solver.solve_all(objective, progress_bar)
    else:
        solutions = [solver.solve(objective, progress_bar)]
    return [_labelled(solution, env_id, problem, parameters) for solution in solutions]


def _labelled(solution: Solution, env_id: str, problem: Problem, parameters: dict[str, Any]) -> Solution:
    notes = unchosen_limit(env_id, problem, parameters, "the solution", solution.share_at_limits)
    return dataclasses.replace(solution, env_id=resolve_id(env_id), problem=problem, notes=(*notes, *solution.notes))


def unchosen_limit(env_id: str, problem: Problem, parameters: dict[str, Any], whose: str, share: float) -> list[str]:
    """A note, if this `share` of the actions is at a limit that the problem has only inherited."""
    owner = next(ancestor for ancestor in type(problem).__mro__ if "action_bound" in vars(ancestor))
    is_chosen = owner is not Problem or "action_bound" in parameters | gym.spec(resolve_id(env_id)).kwargs
    if is_chosen or type(problem).action_limits is not Problem.action_limits or share < _AT_LIMITS:
        return []
    note = (
        f"{share:.1%} of {whose}'s actions are at action_bound={problem.action_bound:g}, a default that "
        f"{type(problem).__name__} only inherits, so that limit decides these figures. Choose it: set action_bound "
        "as a keyword or in the class, or define action_limits()."
    )
    if share > _PRESSED:
        warn(note)
    return [note]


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
    return ""
