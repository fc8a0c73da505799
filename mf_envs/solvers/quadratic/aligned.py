"""Flocking in which every bird counts alike. Positions then have no part, and each axis of the velocity is the same
linear-quadratic problem, so the solution is exact in any dimension.
"""

import dataclasses
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any

import numpy as np

from mf_envs.arguments import check_storage
from mf_envs.definition.common import LinearQuadraticProblem
from mf_envs.definition.population import Population
from mf_envs.definition.problem import Problem
from mf_envs.interface import Array, Objective
from mf_envs.problems.flocking import Flocking
from mf_envs.solvers.base import BestRewards, Solver
from mf_envs.solvers.quadratic.solver import QuadraticSolver, normal_density
from mf_envs.solvers.solution import Flow, Solution, SolutionPolicy


@dataclass(frozen=True, kw_only=True)
class _OneVelocity(LinearQuadraticProblem):
    flock: Flocking

    def reward_rates(self, time: float, states: Array, actions: Array, population: Population) -> dict[str, Array]:
        others: Any = SimpleNamespace(mean_state=population.mean_state * [0, 1])
        return self.flock.reward_rates(time, states * [0, 1], actions, others)


class _EachAxis(SolutionPolicy):
    """`one` solves one axis of the velocity. A position adds up the velocities before it, from N(0, 1)."""

    def __init__(self, problem: Flocking, one: Any) -> None:
        super().__init__(problem)
        self._one, self._count, dt = one.policy, problem.dimension, problem.dt
        means, stds = one.flow.mean_states[:, 0], one.flow.state_stds[:, 0]
        variances, self._covariances = [1.0], [0.0]
        for slope, std in zip(one.policy.slopes, stds[:-1], strict=True):
            variances.append(variances[-1] + 2 * dt * self._covariances[-1] + (dt * std) ** 2)
            self._covariances.append((1 + slope * dt) * (self._covariances[-1] + dt * std**2))
        columns = [(means.cumsum() - means) * dt, means], [np.sqrt(variances), stds], [one.flow.mean_actions]
        self.flow = Flow(one.flow.times, *(np.column_stack(pair).repeat(self._count, axis=1) for pair in columns))

    def _each(self, name: str, step: int, states: Array, *more: Array) -> Any:
        """That method of one axis, on a row for each agent and axis."""
        return getattr(self._one, name)(step, *(rows.reshape(-1, 1) for rows in (states[:, self._count :], *more)))

    def draw(self, step: int, states: Array, noise: Array) -> tuple[Array, Array]:
        actions, log_probs = (each.reshape(noise.shape) for each in self._each("draw", step, states, noise))
        return actions, log_probs.sum(axis=1)

    def mean(self, step: int, states: Array) -> Array:
        return self._each("mean", step, states).reshape(-1, self._count)

    def q(self, step: int, states: Array, actions: Array) -> Array:
        return self._each("q", step, states, actions).reshape(-1, self._count).sum(axis=1)

    def value(self, step: int, states: Array) -> Array:
        return self._each("value", step, states).reshape(-1, self._count).sum(axis=1)

    def density(self, step: int, states: Array) -> Array:
        places, speeds = np.split(states - self.flow.mean_states[step], 2, axis=1)
        (across, along), covariance = self.flow.state_stds[step, [0, -1]], self._covariances[step]
        given = normal_density(speeds, places * covariance / across**2, (along**2 - (covariance / across) ** 2) ** 0.5)
        return (normal_density(places, 0, across) * given).prod(axis=1)


class AlignedSolver(Solver):
    method = "riccati"

    def __init__(self, problem: Flocking) -> None:
        self._problem, self._count = problem, problem.dimension
        shared = {field.name: getattr(problem, field.name) for field in dataclasses.fields(Problem)}
        flock = dataclasses.replace(problem, dimension=1)
        self._axis = QuadraticSolver(_OneVelocity(flock=flock, initial_mean=1.0, initial_std=1.0, **shared))

    def solve(self, objective: Objective, progress_bar: bool = False) -> Solution:
        check_storage("The solution's flow", 5 * self._count * self._problem.steps, "Lower dimension or steps.")
        one, count = self._axis.solve(objective), self._count
        policy = _EachAxis(self._problem, one)
        return Solution(
            objective,
            count * one.reward,
            one.exploitability and count * one.exploitability,
            {name: count * part for name, part in one.parts.items()},
            {f"final_mean_{axis + 1}": float(mean) for axis, mean in enumerate(policy.flow.mean_states[-1])},
            policy,
            policy.flow,
            notes=one.notes,
            error=one.error and count * one.error,
            exploitability_error=one.exploitability_error and count * one.exploitability_error,
        )

    def best_rewards(self, summaries: Array) -> BestRewards:
        count = self._count
        axes = [self._axis.best_rewards(summaries[..., [count + axis, 2 * count + axis]]) for axis in range(count)]
        values, error = np.sum([best.values for best in axes], axis=0), sum(best.error or 0.0 for best in axes)
        return BestRewards(values, error, any(best.ignores_limits for best in axes))
