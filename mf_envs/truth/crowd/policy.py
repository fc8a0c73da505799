"""The grid's best response as a policy that can be played anywhere."""

import math

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.special import ndtr

from mf_envs.interface import Array
from mf_envs.problems.base import Problem
from mf_envs.problems.identity import solution_caveats
from mf_envs.truth.crowd.grid import CrowdGrid, Response, interpolation_matrix

_CHUNK = 2048


class GridPolicy:
    """Draws one axis of the action and then the other, each from a piecewise exponential density.

    The log density that it returns is exactly that of the draw. An agent outside the grid acts as at its edge.
    """

    def __init__(self, grid: CrowdGrid, response: Response) -> None:
        self._problem, self._record = grid.problem, grid.problem.public_record()
        self._tables = [tuple(table.astype(np.float32) for table in pair) for pair in response.tables]
        factor = max(grid.factor, math.ceil(grid.spacing / grid.move_std))
        self._spacing = grid.spacing / factor
        self._window = grid.window * factor // grid.factor
        self._corner = np.array([axis[0] for axis in grid.axes])
        self._upsample = [interpolation_matrix(len(axis), factor).astype(np.float32) for axis in grid.axes]
        self._last = np.array([len(matrix) - 1.001 for matrix in self._upsample])

    def scoring_caveats(self, env_id: str, problem: Problem) -> list[str]:
        return solution_caveats(self._problem, problem)

    def sample(self, observations: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        observations = np.asarray(observations)
        # Normal draws, so that a Gaussian policy with the same stream shares this one's noise.
        levels = ndtr(rng.standard_normal((len(observations), 2)))
        positions = np.clip((observations[:, 1:] - self._corner) / self._spacing, 0, self._last)
        moves, log_probs = np.empty_like(levels), np.zeros(len(levels))
        steps = self._record.step_of(observations[:, 0])
        for step in np.unique(steps):
            agents = np.flatnonzero(steps == step)
            for axis, table in enumerate(self._tables[step]):
                fine = self._upsample[1 - axis] @ table.T @ self._upsample[axis].T
                padded = np.pad(fine, ((0, 0), (self._window - 1, self._window)), constant_values=-1e30)
                reachable = sliding_window_view(padded, 2 * self._window, axis=1)
                for rows in np.array_split(agents, math.ceil(len(agents) / _CHUNK)):
                    along, other = positions[rows, axis], positions[rows, 1 - axis]
                    moves[rows, axis], log_density = self._draw(reachable, along, other, levels[rows, axis])
                    log_probs[rows] += log_density
                    positions[rows, axis] = np.clip(along + moves[rows, axis], 0, self._last[axis])
        unit = self._spacing / self._problem.dt
        return moves * unit, log_probs - 2 * math.log(unit)

    def _draw(self, reachable: Array, along: Array, other: Array, levels: Array) -> tuple[Array, Array]:
        """Invert the distribution function of a move, measured in cells."""
        problem, agents = self._problem, np.arange(len(along))
        cell, line = along.astype(int), other.astype(int)
        logs = reachable[line, cell]
        logs += (reachable[line + 1, cell] - logs) * (other - line).astype(np.float32)[:, None]
        moves = np.arange(1 - self._window, self._window + 1, dtype=np.float32)[:, None]
        moves = moves - (along - cell).astype(np.float32)
        effort = problem.effort_weight / (2 * problem.temperature) * (self._spacing / problem.dt) ** 2
        logs = np.ascontiguousarray(logs.T) - effort * moves * moves
        logs -= logs.max(axis=0)
        heights = np.exp(logs.clip(-40, 0, out=logs))
        rises = np.diff(logs, axis=0)
        flat = np.abs(rises) < 1e-2
        areas = np.where(flat, (heights[1:] + heights[:-1]) / 2, np.diff(heights, axis=0) / (rises + flat))
        sums = np.tri(len(areas), dtype=np.float32) @ areas  # several times faster than cumsum
        wanted = levels * sums[-1]
        chosen = np.minimum((sums < wanted.astype(np.float32)).sum(axis=0), len(areas) - 1), agents
        share = np.clip(1 + (wanted - sums[chosen]) / areas[chosen], 1e-9, 1 - 1e-9)
        rise = np.where(rises[chosen] == 0, 1e-9, rises[chosen]).astype(np.float64)
        within = np.log1p(share * np.expm1(rise)) / rise
        return moves[chosen] + within, logs[chosen] + rise * within - np.log(sums[-1])
