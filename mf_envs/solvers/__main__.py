"""`python -m mf_envs.solvers [CLASS...]` remakes the solutions that ship with the package."""

import sys

from mf_envs.interface import OBJECTIVES
from mf_envs.problems.congestion import Congestion
from mf_envs.problems.crowd import CrowdAversion
from mf_envs.problems.flocking import Flocking
from mf_envs.problems.kuramoto import Kuramoto
from mf_envs.problems.savings import Savings
from mf_envs.problems.tournament import Tournament
from mf_envs.solvers.crowd.solver import CrowdSolver
from mf_envs.solvers.grid.solver import GridSolver
from mf_envs.solvers.storage import shipped_path

if __name__ == "__main__":
    for problem in (Congestion(), Kuramoto(), Tournament(), Flocking(), Savings(), CrowdAversion()):
        for objective in OBJECTIVES if type(problem).__name__ in (sys.argv[1:] or [type(problem).__name__]) else ():
            solver = CrowdSolver(problem) if isinstance(problem, CrowdAversion) else GridSolver(problem)
            solver.ship(objective, shipped_path(problem, objective))
