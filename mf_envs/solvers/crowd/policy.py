"""The grid's best response as a policy that can be played anywhere."""

import functools
import math
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.special import ndtr

from mf_envs.interface import Array
from mf_envs.solvers.crowd.grid import BackwardPass, CrowdGrid, interpolation_matrix
from mf_envs.solvers.mesh import Axis, Lattice
from mf_envs.solvers.pieces import Pieces
from mf_envs.solvers.solution import SolutionPolicy


class CrowdPolicy(SolutionPolicy):
    """Draws one axis of the action and then the other. An agent outside the grid acts as at its edge.

    `refunds` are the part of the cost that the response met, and that its agents do not pay: their externality.
    """

    def __init__(self, grid: CrowdGrid, response: BackwardPass, masses: Array, refunds: Array) -> None:
        super().__init__(grid.problem)
        self._grid, self._response, self._masses, self._refunds = grid, response, masses, refunds
        factor = max(grid.factor, math.ceil(grid.spacing / grid.move_std))
        self._spacing, self._window = grid.spacing / factor, grid.window * factor // grid.factor
        self._lattice = Lattice([Axis(nodes, (nodes[0], nodes[-1])) for nodes in grid.axes])
        self._upsample = [interpolation_matrix(len(axis), factor).astype(np.float32) for axis in grid.axes]
        self._kept: tuple[int, list[Array]] = (-1, [])
        self._last = np.array([len(matrix) - 1.001 for matrix in self._upsample])

    def draw(self, step: int, states: Array, noise: Array) -> tuple[Array, Array]:
        return self._walk(step, states, ndtr(noise), None)

    def q(self, step: int, states: Array, actions: Array) -> Array:
        return self.problem.temperature * self._walk(step, states, None, actions)[1]

    def mean(self, step: int, states: Array) -> Array:
        return self._lattice.interpolate(self._grid.mean_actions(self._response, step).reshape(-1, 2), states)

    def value(self, step: int, states: Array) -> Array:
        return self._lattice.interpolate(self._values[step].ravel(), states)

    @functools.cached_property
    def _values(self) -> list[Array]:
        return self._grid.own_values(self._response, self._refunds)

    def density(self, step: int, states: Array) -> Array:
        return self._lattice.density(self._masses[step].ravel(), states)

    def _reachable(self, step: int) -> list[Array]:
        """For each axis, the log-weights of where a move along it can end. The last step's are kept."""
        if (kept := self._kept)[0] != step:
            tables, padding = enumerate(self._response.tables[step]), ((0, 0), (self._window - 1, self._window))
            fine = (self._upsample[1 - k] @ table.T.astype(np.float32) @ self._upsample[k].T for k, table in tables)
            kept = self._kept = step, [np.pad(each, padding, constant_values=-1e30) for each in fine]
        return [sliding_window_view(each, 2 * self._window, axis=1) for each in kept[1]]

    def _walk(self, step: int, states: Array, levels: Any, actions: Any) -> tuple[Array, Array]:
        """The actions at these levels of the distribution function, or else these actions, and their log densities."""
        problem, window, agents = self._grid.problem, self._window, np.arange(len(states))
        positions = np.clip((states - self._lattice.points[0]) / self._spacing, 0, self._last)
        unit = self._spacing / problem.dt
        moves, log_probs = np.empty(states.shape) if actions is None else actions / unit, np.zeros(len(states))
        for axis, reachable in enumerate(self._reachable(step)):
            along, other = positions[:, axis], positions[:, 1 - axis]
            cell, line = along.astype(int), other.astype(int)
            logs = reachable[line, cell]
            logs += (reachable[line + 1, cell] - logs) * (other - line).astype(np.float32)[:, None]
            edges = np.arange(1 - window, window + 1, dtype=np.float32)[:, None] - (along - cell).astype(np.float32)
            logs = np.ascontiguousarray(logs.T) - problem.effort_weight / (2 * problem.temperature) * unit**2 * edges**2
            rises = np.diff(logs, axis=0).clip(-8, 8)
            # To fourth order, the integral of an exponential across its piece.
            law = Pieces((logs[:-1] + logs[1:]) / 2 + rises**2 / 24, lambda pieces, rises=rises: rises[pieces, agents])  # type: ignore[misc]
            if actions is None:
                pieces, within = law.place(levels[:, axis])
                moves[:, axis] = edges[pieces, agents] + within
            else:
                places = moves[:, axis] - edges[0]
                pieces = places.clip(0, len(rises) - 1).astype(int)
                within = places - pieces
            log_probs += np.where((within < 0) | (within > 1), -np.inf, law.log_density(pieces, within))
            positions[:, axis] = np.clip(along + moves[:, axis], 0, self._last[axis])
        return moves * unit, log_probs - 2 * math.log(unit)
