"""An exact solver for as long as the action limits do not matter, and the general one where they do."""

import dataclasses
import functools

import numpy as np

from mf_envs.interface import OBJECTIVES, Array, Objective, PolicyLike
from mf_envs.problems.base import Problem
from mf_envs.simulator import PopulationSource
from mf_envs.truth.solution import (
    BestRewards,
    LimitsCutInError,
    LocalSolver,
    NoSolutionError,
    Sampling,
    Solution,
    Solver,
)


class ExactWithinLimits:
    """`exact` summarises a group by its mean state and action, which is all that such problems ask of it."""

    def __init__(self, problem: Problem, exact: Solver) -> None:
        self._problem, self._exact = problem, exact

    @functools.cached_property
    def _general(self) -> Solver:
        from mf_envs.truth.grid.solver import GridSolver

        return GridSolver(self._problem)

    @functools.cached_property
    def _solvers(self) -> dict[Objective, Solver]:
        solvers = dict.fromkeys(OBJECTIVES, self._exact)
        for objective in OBJECTIVES:
            try:
                self._exact.solve(objective)
            except LimitsCutInError:
                solvers[objective] = self._general
            except NoSolutionError:  # which it raises again when asked
                continue
        return solvers

    @property
    def sampling(self) -> Sampling:
        return self._solvers["mfc"].sampling

    def solve(self, objective: Objective, progress_bar: bool = False) -> Solution:
        solution = self._solvers[objective].solve(objective, progress_bar)
        if solution.exploitability_error is not None or self._solvers[objective] is not self._exact:
            return solution
        # The limits cut into a best response to it alone.
        flow = solution.flow
        means = np.column_stack([flow.mean_states, np.pad(flow.mean_actions, ((0, 1), (0, 0)))])
        best = self.best_rewards(means[None])
        if best.ignores_limits:
            return solution
        gain = max(float(best.values[0]) - solution.reward, 0.0)
        return dataclasses.replace(solution, exploitability=gain, exploitability_error=best.error, notes=())

    def solve_all(self, objective: Objective, progress_bar: bool = False) -> list[Solution]:
        solver = self._solvers[objective]
        if isinstance(solver, LocalSolver):
            return solver.solve_all(objective, progress_bar)
        return [self.solve(objective, progress_bar)]

    def restarted(self, policy: PolicyLike) -> Solution:
        solver = self._solvers["mfc"]
        return solver.restarted(policy) if isinstance(solver, LocalSolver) else self.solve("mfc")

    def population_source(self, objective: Objective) -> PopulationSource:
        return self._solvers[objective].population_source(objective)

    def summarise(self, states: Array, actions: Array) -> Array:
        return self._exact.summarise(states, actions)

    def best_rewards(self, summaries: Array) -> BestRewards:
        unlimited = self._exact.best_rewards(summaries)
        if not unlimited.ignores_limits:
            return unlimited
        try:
            return self._general.best_rewards(summaries[:, :, None])
        except NoSolutionError:
            return unlimited
