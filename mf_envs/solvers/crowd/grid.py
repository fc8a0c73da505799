"""One agent's best response on a grid, against a given crowding cost, and the flow that it makes.

Values live on a coarse grid, since they vary on the scale of the crowd's radius. One step's move is much
shorter than that, so the integral over an action runs on a finer, interpolated grid, one axis at a time.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft

from mf_envs.arguments import check_storage
from mf_envs.definition.dynamics import total
from mf_envs.definition.kernels import SPACING, lattice_features
from mf_envs.interface import Array
from mf_envs.problems.crowd import CrowdAversion

_NODES_PER_RADIUS = 5
_STENCIL = 6
_OUTSIDE = -1e30
MAX_NODES_PER_AXIS = 1500


def interpolation_matrix(count: int, factor: int) -> Array:
    """Lagrange interpolation from `count` nodes to `factor` times as many."""
    positions = np.arange((count - 1) * factor + 1) / factor
    first = np.clip(np.floor(positions).astype(int) - _STENCIL // 2 + 1, 0, count - _STENCIL)
    matrix = np.zeros((len(positions), count))
    for node in range(_STENCIL):
        factors = [(positions - first - other) / (node - other) for other in range(_STENCIL) if other != node]
        matrix[np.arange(len(positions)), first + node] = np.prod(factors, axis=0)
    return matrix


@dataclass(frozen=True)
class BackwardPass:
    """`tables[k][axis]` is the log-weight of where step k's move along that axis ends, with that axis first."""

    reward: float
    tables: list[tuple[Array, Array]]
    windows: Array
    values: list[Array]


@dataclass(frozen=True)
class ForwardPass:
    """The flow of a response. Masses may be slightly negative: they are weights for smooth functions."""

    masses: Array  # [steps + 1, n_1, n_2]
    speeds: Array  # [steps, 2, taps]: the law of each axis's action, on `CrowdGrid.actions`


class CrowdGrid:
    def __init__(self, problem: CrowdAversion, widening: float = 1.0) -> None:
        self.problem, self.heat = problem, problem.temperature * problem.dt
        pull = problem.target_weight + problem.confinement_weight
        # The standard deviation of one step's move, where the value bends most.
        self.move_std = math.sqrt(self.heat * problem.dt / (problem.effort_weight + pull * problem.dt))
        margin = widening * self._margin()
        self.spacing = min(problem.crowd_radius / _NODES_PER_RADIUS, margin / 20)
        reach = problem.action_bound * problem.dt
        self.factor = math.ceil(self.spacing / min(1.4 * self.move_std, reach / 8))
        goal = np.array(problem.target) * problem.target_weight / pull if pull else np.array(problem.start)
        below = np.ceil((margin + np.maximum(problem.start - goal, 0)) / self.spacing)
        above = np.ceil((margin + np.maximum(goal - problem.start, 0)) / self.spacing)
        counts = below + above + 1
        if counts.max() > MAX_NODES_PER_AXIS:
            raise ValueError(
                f"The crowd's grid needs {counts.max():,.0f} nodes an axis, over the limit of "
                f"{MAX_NODES_PER_AXIS:,}. Widen crowd_radius, or bring start and target closer."
            )
        fine = self.spacing / self.factor
        self.window = int(min(reach / fine + 1e-9, (counts.max() - 1) * self.factor))
        numbers = counts.prod() * max(4 * problem.steps, 2 * self.window, self.factor)
        check_storage("The crowd's grid", numbers, "Lower steps, or raise crowd_radius or temperature.")

        self.start = tuple(below.astype(int))
        self.axes = [problem.start[i] + self.spacing * np.arange(-below[i], above[i] + 1) for i in range(2)]
        self.points = np.stack(np.meshgrid(*self.axes, indexing="ij"), axis=-1)
        self.actions = np.arange(-self.window, self.window + 1) * fine / problem.dt
        effort = problem.effort_weight / 2 * self.actions**2 / problem.temperature
        self._log_weights = (math.log(fine / problem.dt) - effort).astype(np.float32)[:, None, None]
        self._upsample = [interpolation_matrix(len(axis), self.factor) for axis in self.axes]
        gap = SPACING * problem.crowd_radius
        self.lattice = [np.arange(axis[0] - gap, axis[-1] + 2 * gap, gap) for axis in self.axes]
        self._features = self.features_at(*self.axes)
        self._symbol = self._noise_symbol()
        points = self.points.reshape(-1, 2)
        self._terminal = total(problem.terminal_rewards(points), len(points)).reshape(self.points.shape[:2])

    def _margin(self) -> float:
        """How far the crowd may stray from its way: effort balances crowding, and noise adds to that."""
        problem = self.problem
        crowding = problem.crowd_weight * (problem.crowd_radius * problem.horizon) ** 2 / problem.effort_weight
        noise = self.heat / problem.effort_weight + problem.volatility**2 + problem.jump_rate * problem.jump_std**2
        return 0.7 * crowding**0.25 + 4 * math.sqrt(noise * problem.horizon) + problem.jump_std

    def _noise_symbol(self) -> Array:
        problem = self.problem
        # A difference formula for k^2 is smooth at the highest frequency, which keeps the operator local.
        squares = []
        for axis in self.axes:
            sines = np.sin(np.pi * np.arange(len(axis)) / (2 * len(axis))) ** 2
            squares.append(4 * sines * (1 + sines / 3 + 8 * sines**2 / 45) / self.spacing**2)
        frequency = np.add.outer(*squares)
        jumps = problem.jump_rate * np.expm1(-(problem.jump_std**2) * frequency / 2)
        return np.exp((jumps - problem.volatility**2 * frequency / 2) * problem.dt)

    def _add_noise(self, values: Array) -> Array:
        return fft.idctn(fft.dctn(values, norm="ortho") * self._symbol, norm="ortho")

    def features_at(self, across: Array, up: Array) -> tuple[Array, Array]:
        radius = self.problem.crowd_radius
        return lattice_features(across, self.lattice[0], radius), lattice_features(up, self.lattice[1], radius)

    def embed(self, masses: Array) -> Array:
        """S mu: the lattice's view of masses `[..., n_1, n_2]`. The kernel is S'S."""
        return self._features[0].T @ masses @ self._features[1]

    def backward_pass(self, costs: Array, windows: Array | None = None) -> BackwardPass:
        """The soft Bellman pass against the cost rate S' costs[k]. `windows` caps each step's move."""
        problem = self.problem
        windows = np.full(problem.steps, self.window) if windows is None else windows
        values, tables = [self._terminal], []
        for step in reversed(range(problem.steps)):
            ahead = self._add_noise(values[-1]) * (problem.discount / self.heat)
            level = ahead.max()  # single precision is enough near the top, where the crowd is
            second = (ahead - level).T
            first = self._soft_maximum(second, 1, windows[step]).T
            tables.append((first, second))
            best = self.heat * (self._soft_maximum(first, 0, windows[step]) + level)
            values.append(best - self._at_nodes(costs[step]) * problem.dt)
        return BackwardPass(float(values[-1][self.start]), tables[::-1], windows, values[::-1])

    def forward_pass(self, response: BackwardPass) -> ForwardPass:
        """It is the backward pass's adjoint."""
        masses = np.zeros((self.problem.steps + 1, *self._terminal.shape))
        masses[0][self.start] = 1
        speeds = np.zeros((self.problem.steps, 2, len(self.actions)))
        for step, (tables, window) in enumerate(zip(response.tables, response.windows, strict=True)):
            mass = masses[step]
            for axis, table in enumerate(tables):
                weights, _ = self._weights(table, axis, window)
                # Tiny masses would become subnormal numbers, which are slow.
                weights *= (np.where(np.abs(mass) > 1e-15, mass, 0) / weights.sum(axis=0)).astype(np.float32)
                speeds[step, axis, self.window - window : self.window + window + 1] = weights.sum(axis=(1, 2))
                length = len(self._upsample[axis])
                landed = np.zeros((length + 2 * window, mass.shape[1]), np.float32)
                for tap, weight in enumerate(weights):
                    landed[tap : tap + length : self.factor] += weight
                mass = (self._upsample[axis].T @ landed[window:-window]).T
            masses[step + 1] = self._add_noise(mass)
        return ForwardPass(masses, speeds)

    def own_values(self, response: BackwardPass, refunds: Array) -> list[Array]:
        """The values of a response's policy, where the cost rate is lower by S' refunds[k] than the one that it met."""
        gains = [np.zeros(self._terminal.shape)]
        for step in reversed(range(self.problem.steps)):
            ahead = self._add_noise(gains[-1]).T
            for axis in (1, 0):
                ahead = self._mean(response, step, axis, ahead).T
            gains.append(self._at_nodes(refunds[step]) * self.problem.dt + self.problem.discount * ahead.T)
        return [values + gain for values, gain in zip(response.values, gains[::-1], strict=True)]

    def mean_actions(self, response: BackwardPass, step: int) -> Array:
        """`[n_1, n_2, 2]`."""
        second = self._mean(response, step, 0, self._mean(response, step, 1).T)
        return np.stack([self._mean(response, step, 0), second], axis=-1)

    def _mean(self, response: BackwardPass, step: int, axis: int, field: Array | None = None) -> Array:
        """Over the move along one axis, which comes first: of a field where the move ends, or else of the action."""
        window = response.windows[step]
        weights, _ = self._weights(response.tables[step][axis], axis, window)
        actions = self.actions[self.window - window : self.window + window + 1, None, None]
        return (weights * (actions if field is None else self._reachable(field, axis, window, 0))).sum(0) / weights.sum(
            0
        )

    def _at_nodes(self, costs: Array) -> Array:
        return self._features[0] @ costs @ self._features[1].T

    def _reachable(self, table: Array, axis: int, window: int, outside: float) -> Array:
        fine = np.full((len(self._upsample[axis]) + 2 * window, table.shape[1]), outside, np.float32)
        fine[window:-window] = self._upsample[axis] @ table
        return np.moveaxis(sliding_window_view(fine, 2 * window + 1, axis=0)[:: self.factor], -1, 0)

    def _weights(self, table: Array, axis: int, window: int) -> tuple[Array, Array]:
        """Each move's weight `[taps, n, n']` along the table's first axis, relative to the best one's log."""
        reachable = self._reachable(table, axis, window, _OUTSIDE)
        logs = np.add(reachable, self._log_weights[self.window - window : self.window + window + 1], order="C")
        best = logs.max(axis=0)
        logs -= best
        return np.exp(logs.clip(-40, 0, out=logs), out=logs), best

    def _soft_maximum(self, table: Array, axis: int, window: int) -> Array:
        weights, best = self._weights(table, axis, window)
        return np.log(weights.sum(axis=0), dtype=np.float64) + best
