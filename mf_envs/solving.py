"""`solve` and `solve_all`: from an id to its reference solutions."""

import dataclasses
import functools
from typing import Any

import gymnasium as gym

from mf_envs.arguments import as_objective, warn
from mf_envs.definition.layout import defines, limits_source
from mf_envs.definition.problem import Problem
from mf_envs.registry import make_problem, resolve_id
from mf_envs.solvers.choice import solver_for
from mf_envs.solvers.solution import Solution

_AT_LIMITS, _PRESSED = 1e-3, 0.03  # shares of the actions. Of a uniform policy's, 0.02 are at the limits.


def solve(env_id: str, objective: str = "mfg", *, progress_bar: bool = True, **parameters: Any) -> Solution:
    """The reference solution, for an infinite population.

    Args:
        env_id: The problem's id. `module:id` or `path.py:id` imports that first.
        objective: `"mfg"` for the Nash equilibrium, or `"mfc"` for the social optimum.
        progress_bar: Whether a slow solve shows its progress, in a terminal.
        parameters: The problem's keywords.

    Raises:
        NoSolutionError: There is none, or it cannot be found.
    """
    objective, problem = as_objective(objective), make_problem(env_id, **parameters)
    return _labelled(solver_for(problem).solve(objective, progress_bar), env_id, problem, parameters, False)


def solve_all(env_id: str, objective: str = "mfg", *, progress_bar: bool = True, **parameters: Any) -> list[Solution]:
    """Every equilibrium that the solver finds, or every stationary point of the planner. The first is `solve`'s.

    The arguments are those of `solve`. The others are not cached, so each call searches again.
    """
    objective, problem = as_objective(objective), make_problem(env_id, **parameters)
    solutions = solver_for(problem).solve_all(objective, progress_bar)
    return [_labelled(solution, env_id, problem, parameters, len(solutions) > 1) for solution in solutions]


def _labelled(found: Solution, env_id: str, problem: Problem, parameters: dict[str, Any], several: bool) -> Solution:
    notes = (*unchosen_limit(env_id, problem, parameters, "the solution", found.share_at_limits), *found.notes)
    again = functools.partial(_with_steps, env_id, found.objective, parameters, several)
    return dataclasses.replace(found, env_id=resolve_id(env_id), problem=problem, notes=notes, _with_steps=again)


def _with_steps(env_id: str, objective: str, parameters: dict[str, Any], several: bool, steps: int) -> list[Solution]:
    parameters = parameters | {"steps": steps}
    return solve_all(env_id, objective, **parameters) if several else [solve(env_id, objective, **parameters)]


def unchosen_limit(env_id: str, problem: Problem, parameters: dict[str, Any], whose: str, share: float) -> list[str]:
    """A note, if this `share` of the actions is at a limit that the problem has only inherited."""
    if share < _AT_LIMITS or not limits_source(problem).startswith("action_bound") or defines(problem, "action_bound"):
        return []
    if "action_bound" in parameters | gym.spec(resolve_id(env_id)).kwargs:
        return []
    note = (
        f"{share:.1%} of {whose}'s actions are at action_bound={problem.action_bound:g}, a default that "
        f"{type(problem).__name__} only inherits, so that limit decides these figures. Choose it: set action_bound "
        "as a keyword or in the class, or declare action_coordinates()."
    )
    if share > _PRESSED:
        warn(note)
    return [note]
