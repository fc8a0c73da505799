"""Remake the crowd's two solutions that ship with the package: `python -m mf_envs.truth.crowd`."""

from mf_envs.interface import OBJECTIVES
from mf_envs.problems.crowd import CrowdAversion
from mf_envs.truth.crowd.solver import CrowdSolver
from mf_envs.truth.storage import SHIPPED

if __name__ == "__main__":
    for objective in OBJECTIVES:
        CrowdSolver(CrowdAversion()).solve_from(objective, None, SHIPPED, progress_bar=True)
