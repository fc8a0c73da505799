"""Flocking in which every bird counts alike. Positions then have no part, and each axis of the velocity is the same
linear-quadratic problem, so the solution is exact in any dimension.
"""

import dataclasses
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any

import numpy as np

from mf_envs.checks import check_storage
from mf_envs.interface import Array, Objective
from mf_envs.populations import Population
from mf_envs.problems.base import Problem, ScalarProblem
from mf_envs.problems.flocking import Flocking
from mf_envs.problems.identity import solution_caveats
from mf_envs.simulator import PopulationSource
from mf_envs.truth.quadratic.solver import QuadraticSolver, source_at_the_mean
from mf_envs.truth.solution import BestRewards, Flow, Solution


@dataclass(frozen=True, kw_only=True)
class _OneVelocity(ScalarProblem):
    flock: Flocking

    def reward_rates(self, time: float, states: Array, actions: Array, population: Population) -> dict[str, Array]:
        others: Any = SimpleNamespace(mean_state=population.mean_state * [0, 1])
        return self.flock.reward_rates(time, states * [0, 1], actions, others)


@dataclass(frozen=True)
class _EachAxis:
    problem: Flocking
    policy: Any

    def scoring_caveats(self, env_id: str, problem: Problem) -> list[str]:
        return solution_caveats(self.problem, problem)

    def sample(self, observations: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        observations = np.asarray(observations)
        axes = range(1 + self.problem.dimension, 1 + self.problem.state_dim)
        actions, log_probs = zip(*(self.policy.sample(observations[:, [0, axis]], rng) for axis in axes), strict=True)
        return np.column_stack(actions), np.sum(log_probs, axis=0)


class AlignedSolver:
    def __init__(self, problem: Flocking) -> None:
        self._problem, self._count = problem, problem.dimension
        shared = {field.name: getattr(problem, field.name) for field in dataclasses.fields(Problem)}
        flock = dataclasses.replace(problem, dimension=1)
        self._axis = QuadraticSolver(_OneVelocity(flock=flock, initial_mean=1.0, initial_std=1.0, **shared))
        self.sampling = self._axis.sampling

    def solve(self, objective: Objective, progress_bar: bool = False) -> Solution:
        check_storage("The solution's flow", 5 * self._count * self._problem.steps, "Lower dimension or steps.")
        one, count = self._axis.solve(objective), self._count
        flow = self._flow(one)
        return Solution(
            objective,
            count * one.reward,
            one.exploitability and count * one.exploitability,
            {name: count * part for name, part in one.parts.items()},
            {f"final_mean_{axis + 1}": float(mean) for axis, mean in enumerate(flow.mean_states[-1])},
            _EachAxis(self._problem, one.policy),
            flow,
            notes=one.notes,
            error=one.error and count * one.error,
            exploitability_error=one.exploitability_error and count * one.exploitability_error,
        )

    def _flow(self, one: Any) -> Flow:
        """A position adds up the velocities before it, from N(0, 1)."""
        dt, means, stds = self._problem.dt, one.flow.mean_states[:, 0], one.flow.state_stds[:, 0]
        variances, covariance = [1.0], 0.0
        for slope, std in zip(one.policy.slopes, stds[:-1], strict=True):
            variances.append(variances[-1] + 2 * dt * covariance + (dt * std) ** 2)
            covariance = (1 + slope * dt) * (covariance + dt * std**2)
        columns = [(means.cumsum() - means) * dt, means], [np.sqrt(variances), stds], [one.flow.mean_actions]
        return Flow(one.flow.times, *(np.column_stack(pair).repeat(self._count, axis=1) for pair in columns))

    def population_source(self, objective: Objective) -> PopulationSource:
        return source_at_the_mean(self.solve(objective).flow)

    def summarise(self, states: Array, actions: Array) -> Array:
        return np.column_stack([states.mean(axis=1), actions.mean(axis=1)])

    def best_rewards(self, summaries: Array) -> BestRewards:
        count = self._count
        axes = [self._axis.best_rewards(summaries[..., [count + axis, 2 * count + axis]]) for axis in range(count)]
        values, error = np.sum([best.values for best in axes], axis=0), sum(best.error or 0.0 for best in axes)
        return BestRewards(values, error, any(best.ignores_limits for best in axes))
