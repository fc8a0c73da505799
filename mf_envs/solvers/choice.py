"""Which solver applies to which problem. Each is imported when it is first needed, since SciPy is slow to import."""

import functools
import math
from collections.abc import Callable
from typing import Any

from mf_envs.black_box import BlackBox
from mf_envs.definition.common import LinearQuadraticProblem
from mf_envs.definition.coordinates import Finite
from mf_envs.definition.layout import layout_of
from mf_envs.definition.problem import Problem, is_built_in
from mf_envs.interface import Array
from mf_envs.problems.crowd import CrowdAversion
from mf_envs.problems.flocking import Flocking
from mf_envs.solvers.base import Solver
from mf_envs.solvers.limited import ExactWithinLimits
from mf_envs.solvers.solution import NoSolutionError, SolutionPolicy

MAX_COORDINATES, MAX_STEPS = 3, 5000
MAX_FINITE_STATES = {1: 4096, 2: 64, 3: 8}  # by the number of other coordinates
NO_SOLVER = "No solver applies"


def solver_for(problem: Problem) -> Solver:
    """It raises `NoSolutionError`, with the reason, if none applies."""
    # A subclass may change the physics, so only the built-in classes themselves have exact solvers.
    return _built_in_solver(problem) if is_built_in(problem) else _general_solver(problem)


@functools.lru_cache(maxsize=4)
def _built_in_solver(problem: Any) -> Solver:
    from mf_envs.solvers.quadratic.aligned import AlignedSolver
    from mf_envs.solvers.quadratic.solver import QuadraticSolver

    exact: Solver
    if isinstance(problem, CrowdAversion):
        from mf_envs.solvers.crowd.solver import CrowdSolver

        return CrowdSolver(problem)
    if isinstance(problem, LinearQuadraticProblem):
        exact = QuadraticSolver(problem, _density_on_a_grid)
    elif isinstance(problem, Flocking) and problem.range_decay == 0:
        exact = AlignedSolver(problem)
    else:
        return _general_solver(problem)
    return exact if _obstacle(problem) else ExactWithinLimits(exact, functools.partial(_general_solver, problem))


def _density_on_a_grid(policy: SolutionPolicy) -> Callable[[int, Array], Array]:
    from mf_envs.solvers.grid.solver import density_under

    return density_under(policy)


def _general_solver(problem: Problem) -> Solver:
    if not (obstacle := _obstacle(problem)):
        from mf_envs.solvers.grid.solver import GridSolver

        try:
            return GridSolver(problem)
        except NoSolutionError as error:
            obstacle = str(error)
    raise NoSolutionError(
        f"{NO_SOLVER} to {problem.name if isinstance(problem, BlackBox) else type(problem).__name__}. {obstacle}"
    )


def _obstacle(problem: Problem) -> str:
    if isinstance(problem, BlackBox):
        return "A solver reads a Problem's hooks, and a simulator has none."
    layout = layout_of(problem)
    finite = math.prod(len(each.values) for each in layout.states if isinstance(each, Finite))
    if (count := len(layout.free) + problem.action_dim) > MAX_COORDINATES:
        return (
            f"Its states and actions have {count} coordinates together, and the solver takes {MAX_COORDINATES}. Any "
            "that are declared Finite do not count."
        )
    if finite > (most := MAX_FINITE_STATES[count]):
        return f"Its Finite coordinates make {finite:,} states. Beside {count} other ones, the solver takes {most:,}."
    if problem.steps > MAX_STEPS:
        return f"It has {problem.steps:,} steps, and the solver takes {MAX_STEPS:,}."
    return ""
