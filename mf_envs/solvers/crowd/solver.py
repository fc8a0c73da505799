"""The crowd's optimum and equilibrium, by L-BFGS on the dual of the planner's problem.

With the kernel factored as S'S, the crowd costs w |S mu|^2, the largest over phi of w (2 phi . S mu - |phi|^2).
For a fixed phi the planner faces one agent's problem, whose value bounds the optimum from above.
The game is the planner's problem with half the crowd's weight.
"""

import math
from collections import deque
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy import fft
from scipy.optimize import minimize

from mf_envs.definition.dynamics import step_times
from mf_envs.definition.kernels import SPACING, Periods
from mf_envs.definition.others import Others
from mf_envs.interface import Array, Objective
from mf_envs.problems.crowd import CrowdAversion
from mf_envs.simulator import PopulationSource
from mf_envs.solvers.base import BestRewards, Solver, showing_passes
from mf_envs.solvers.crowd.grid import BackwardPass, CrowdGrid, ForwardPass
from mf_envs.solvers.crowd.policy import CrowdPolicy
from mf_envs.solvers.solution import Flow, NoSolutionError, Solution
from mf_envs.solvers.storage import read_arrays, shipped_path, write_arrays

_MAX_EDGE_MASS = 1e-4
_MAX_SHARE_AT_BOUND = 5e-3
_PASSES_BY_STAGE = (15, 150, 150)
_LATE_PASSES, _MEMORY, _MIXING = 200, 12, 0.5


class _Point(NamedTuple):
    dual: Array
    response: BackwardPass
    forward: ForwardPass
    embedded: Array
    gap: float


class _Crowding(Others):
    """It answers the one question that the crowd asks."""

    def __init__(self, values: Array) -> None:
        self._values = values

    def kernel_sum(self, radius: float, periods: Periods) -> Array:
        return self._values


class _LatticeSource(PopulationSource):
    def __init__(self, grid: CrowdGrid, embedded: Array) -> None:
        self._grid, self._embedded = grid, embedded

    def at(self, step: int, states: Array, actions: Array) -> Others:
        across, up = self._grid.features_at(states[:, 0], states[:, 1])
        return _Crowding(((across @ self._embedded[step]) * up).sum(axis=1))


class CrowdSolver(Solver):
    method = "duality"

    def __init__(self, problem: CrowdAversion) -> None:
        if not problem.temperature:
            raise NoSolutionError(
                "At temperature=0 no solver applies to CrowdAversion: everybody starts at one point, so a crowd can "
                "only scatter by a random policy. Take a small positive temperature."
            )
        self._problem, self._grid = problem, CrowdGrid(problem)
        self._weights = (problem.dt * problem.discount ** np.arange(problem.steps))[:, None, None]
        self.reward_scale = problem.temperature * problem.horizon
        self._tolerance = 1e-4 * self.reward_scale
        self._solved: dict[Objective, tuple[Solution, PopulationSource]] = {}

    def solve(self, objective: Objective, progress_bar: bool = False) -> Solution:
        if objective not in self._solved:
            key = f"{objective} {self._problem}"
            stored = read_arrays(shipped_path(self._problem, objective)) or read_arrays(key)
            self._solve_from(objective, stored, key, progress_bar)
        return self._solved[objective][0]

    def ship(self, objective: Objective, path: Any) -> None:
        self._solve_from(objective, {}, path, progress_bar=True)

    def population_source(self, objective: Objective) -> PopulationSource:
        self.solve(objective, progress_bar=True)
        return self._solved[objective][1]

    def summarise(self, states: Array, actions: Array) -> Array:
        features = self._grid.features_at(states[..., 0], states[..., 1])
        return (features[0].swapaxes(1, 2) @ features[1] / states.shape[1]).astype(np.float32)

    def best_rewards(self, summaries: Array) -> BestRewards:
        weight, pooled = self._problem.crowd_weight, summaries[:, :-1].mean(axis=0, dtype=np.float64)
        response = self._grid.backward_pass(weight * pooled)
        gradient = -weight * self._weights * self._grid.embed(self._grid.forward_pass(response).masses[:-1])
        # A best response also exploits the sampling noise of the flow, twice as much in half the sample.
        halves = [self._grid.backward_pass(weight * summaries[half::2, :-1].mean(axis=0)).reward for half in (0, 1)]
        shares = np.array([np.vdot(gradient, group[:-1] - pooled) for group in summaries])
        return BestRewards(2 * response.reward - np.mean(halves) + shares, None)

    def _solve_from(self, objective: Objective, stored: dict[str, Array], key: str | Path, progress_bar: bool) -> None:
        """A `stored` dual variable is only a start: the gap is computed anew."""
        weight = self._problem.crowd_weight * (1 if objective == "mfc" else 0.5)
        dual, widening = stored["dual"].astype(float) if "dual" in stored else None, float(stored.get("widening", 1))
        with showing_passes(objective, progress_bar) as self._on_pass:
            while True:
                grid = CrowdGrid(self._problem, widening)
                point = self._minimise(grid, weight, dual)
                if _edge_mass(point.forward) < _MAX_EDGE_MASS or widening > 1:
                    break
                widening, dual = 1.5, None
            if point.dual is not dual:  # rounding leaves most entries at zero, which compresses well
                write_arrays(key, dual=(np.round(point.dual * 2**17) / 2**17).astype(np.float32), widening=widening)
            solution = self._describe(grid, objective, weight, point)
        self._solved[objective] = solution, _LatticeSource(grid, grid.embed(point.forward.masses))

    def _visit(self, grid: CrowdGrid, weight: float, dual: Array, windows: Array | None = None) -> _Point:
        response = grid.backward_pass(2 * weight * dual, windows)
        forward = grid.forward_pass(response)
        embedded = grid.embed(forward.masses[:-1])
        return _Point(dual, response, forward, embedded, weight * self._inner(dual - embedded, dual - embedded))

    def _inner(self, first: Array, second: Array) -> float:
        return float(np.vdot(self._weights * first, second))

    def _minimise(self, grid: CrowdGrid, weight: float, dual: Array | None) -> _Point:
        shape = (self._problem.steps, *map(len, grid.lattice))
        if dual is None or dual.shape != shape or not np.isfinite(dual).all():
            dual = np.zeros(shape)
        point = self._visit(grid, weight, dual)
        for passes in _PASSES_BY_STAGE:
            if point.gap < 3 * self._tolerance:
                break
            # A stage skips the moves that nobody makes. The check after it allows them all.
            speeds = np.abs(point.forward.speeds).max(axis=1)
            used = np.where(speeds > 1e-5, np.abs(np.arange(speeds.shape[1]) - grid.window), 0).max(axis=1)
            windows = np.minimum(used + used // 4 + 1, grid.window) if point.dual.any() else None
            point = self._visit(grid, weight, self._descend(grid, weight, point.dual, windows, passes))
        return self._settle_late_steps(grid, weight, point)

    def _undiscounted_gap(self, weight: float, point: _Point) -> float:
        return weight * self._problem.dt * float(np.square(point.dual - point.embedded).sum())

    def _settle_late_steps(self, grid: CrowdGrid, weight: float, best: _Point) -> _Point:
        """Discounting hides them from the dual's value, but not from its fixed point. This is Anderson's method."""
        point = best
        history: deque[Array] = deque(maxlen=_MEMORY)
        for _ in range(_LATE_PASSES if self._problem.discount < 1 else 0):
            if self._undiscounted_gap(weight, best) < 3 * self._tolerance:
                break
            stiffness = self._stiffness(weight, point.dual.shape)
            step = fft.idctn(fft.dctn(point.embedded - point.dual, norm="ortho") / stiffness, norm="ortho")
            history.append(np.stack([step.ravel(), (point.dual + _MIXING * step).ravel()]))
            steps, ends = np.stack(history, axis=2)
            shares = np.linalg.lstsq(steps[:, -1:] - steps[:, :-1], steps[:, -1], rcond=1e-6)[0]
            point = self._visit(grid, weight, (ends @ np.append(shares, 1 - shares.sum())).reshape(step.shape))
            best = min(best, point, key=lambda found: self._undiscounted_gap(weight, found))
            self._on_pass(point.gap)
        return best

    def _descend(self, grid: CrowdGrid, weight: float, start: Array, windows: Array | None, passes: int) -> Array:
        scale = np.sqrt(self._weights)  # in these units the dual's quadratic term is the same at every step
        damping, gaps = self._stiffness(weight, start.shape) ** -0.5, [math.inf]

        def to_dual(flat: Array) -> Array:
            return start + fft.idctn(flat.reshape(start.shape) * damping, norm="ortho") / scale

        def bound_and_gradient(flat: Array) -> tuple[float, Array]:
            dual = to_dual(flat)
            point = self._visit(grid, weight, dual, windows)
            gaps.append(point.gap)
            self._on_pass(point.gap)
            bound = point.response.reward / weight + self._inner(dual, dual)
            return bound, (damping * fft.dctn(2 * scale * (dual - point.embedded), norm="ortho")).ravel()

        def stop_when_closed(_: Array) -> None:
            if gaps[-1] < self._tolerance:
                raise StopIteration

        options = {"maxfun": passes, "maxcor": 20, "ftol": 0, "gtol": 0}
        flat = np.zeros(start.size)
        result = minimize(
            bound_and_gradient, flat, jac=True, method="L-BFGS-B", callback=stop_when_closed, options=options
        )
        return to_dual(result.x)

    def _stiffness(self, weight: float, shape: tuple[int, ...]) -> Array:
        """The dual's curvature in each cosine mode, were the crowd a uniform disc. It only speeds L-BFGS up.

        A cost of wave number k and frequency f displaces agents by k / f^2, so slow waves are the stiff ones.
        """
        problem = self._problem
        radius, pressure = problem.crowd_radius, weight / problem.effort_weight
        frequencies = np.pi * (np.arange(shape[0]) + 1) / problem.horizon
        waves = np.add.outer(*((np.pi * np.arange(count) / count / (SPACING * radius)) ** 2 for count in shape[1:]))
        crowding = min(1.0, 3 * radius / (problem.horizon * math.sqrt(pressure)))
        return 1 + 2 * pressure * crowding * waves * np.exp(-waves * radius**2 / 2) / frequencies[:, None, None] ** 2

    def _describe(self, grid: CrowdGrid, objective: Objective, weight: float, point: _Point) -> Solution:
        problem, (masses, speeds) = self._problem, (point.forward.masses, point.forward.speeds)
        notes = self._check(grid, weight, point)
        points, final = grid.points.reshape(-1, 2), masses[-1].ravel()
        parts = {
            "effort": -problem.effort_weight / 2 * float((self._weights * speeds * grid.actions**2).sum()),
            "crowd": -problem.crowd_weight * self._inner(point.embedded, point.embedded),
        }
        for name, rewards in problem.terminal_rewards(points).items():
            parts[name] = problem.discount**problem.steps * float(final @ rewards)
        reward = point.response.reward + 2 * weight * self._inner(point.dual, point.embedded) + parts["crowd"]
        parts["entropy"] = reward - sum(parts.values())
        means = masses.reshape(len(masses), -1) @ points
        variances = masses.reshape(len(masses), -1) @ (points - problem.start) ** 2 - (means - problem.start) ** 2
        times = np.array(step_times(problem))
        flow = Flow(times, means, np.sqrt(np.maximum(variances, 0)), speeds @ grid.actions)
        statistics = {f"final_mean_{axis + 1}": float(mean) for axis, mean in enumerate(means[-1])}
        statistics |= {name: float(final @ values) for name, values in problem.final_statistics(points).items()}
        exploitability = max(grid.backward_pass(problem.crowd_weight * point.embedded).reward - reward, 0.0)
        policy = CrowdPolicy(
            grid, point.response, masses, 2 * weight * point.dual - problem.crowd_weight * point.embedded
        )
        return Solution(objective, reward, exploitability, parts, statistics, policy, flow, point.gap, notes)

    def _check(self, grid: CrowdGrid, weight: float, point: _Point) -> tuple[str, ...]:
        problem, notes = self._problem, []
        near_bound = np.abs(grid.actions) > problem.action_bound - 1.5 * grid.move_std / problem.dt
        shares = point.forward.speeds[..., near_bound].sum(axis=(1, 2))
        if shares.mean() > _MAX_SHARE_AT_BOUND:
            raise NoSolutionError(
                f"action_bound={problem.action_bound:g} cuts into the solution: {shares.mean():.1%} of the actions "
                "press against it. Raise action_bound."
            )
        if shares.max() > 0.05:
            notes.append(
                f"At one step {shares.max():.0%} of the actions are near action_bound. "
                "This is the best policy that stays inside it."
            )
        if (edge := _edge_mass(point.forward)) > _MAX_EDGE_MASS:
            raise NoSolutionError(
                f"{edge:.2%} of the crowd reaches the edge of the solver's grid. A larger target_weight or "
                "confinement_weight, or a shorter horizon, would hold it."
            )
        if (gap := self._undiscounted_gap(weight, point)) > 30 * self._tolerance:
            raise NoSolutionError(
                f"The solver stopped at a duality gap of {gap:.2g}, without discounting. Solve again to go on from "
                "there, raise the temperature or crowd_radius, or lower discount_rate."
            )
        return tuple(notes)


def _edge_mass(forward: ForwardPass) -> float:
    masses = forward.masses
    return float(np.abs(masses.sum(axis=(1, 2)) - masses[:, 3:-3, 3:-3].sum(axis=(1, 2))).max())
