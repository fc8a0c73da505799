"""`python -m mf_envs.truth.grid` remakes the answers that ship with the package."""

import dataclasses

import numpy as np

from mf_envs.interface import OBJECTIVES
from mf_envs.registry import make_problem
from mf_envs.truth.grid import cache
from mf_envs.truth.grid.mesh import Lattice, Mesh
from mf_envs.truth.grid.solver import GridSolver

SHIPPED_IDS = ("Congestion-v0", "Kuramoto-v0", "Tournament-v0", "Flocking-v0", "Savings-v0")
_LARGE_TABLE = 4_000_000


def thinned(answer: cache.Answer) -> cache.Answer:
    """The same figures, with the policy at every other state, and rounded further. That costs it about 1e-4."""
    states = answer.mesh.states
    kept = [np.union1d(np.arange(0, count, 2), [count - 1]) for count in states.shape]
    axes = [dataclasses.replace(axis, nodes=axis.nodes[rows]) for axis, rows in zip(states.axes, kept, strict=True)]
    table = answer.table[:, np.ravel_multi_index(np.ix_(*kept), states.shape).ravel()]
    return answer._replace(mesh=Mesh(Lattice(axes), answer.mesh.actions), table=(table + 2) // 4 * 4)


if __name__ == "__main__":
    for problem in map(make_problem, SHIPPED_IDS):
        for objective in OBJECTIVES:
            found = GridSolver(problem).find(objective, progress_bar=True)
            cache.write(
                cache.shipped_path(problem, objective), thinned(found) if found.table.size > _LARGE_TABLE else found
            )
