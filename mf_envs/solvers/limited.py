"""An exact solver for as long as the action limits do not matter, and the general one where they do."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable

import numpy as np

from mf_envs.interface import OBJECTIVES, Array, Objective
from mf_envs.simulator import PopulationSource
from mf_envs.solvers.base import BestRewards, Solver
from mf_envs.solvers.solution import LimitsCutInError, NoSolutionError, Solution


class ExactWithinLimits(Solver):
    """Both summarise a group by its mean state and action, which is all that such problems ask of it."""

    def __init__(self, exact: Solver, general: Callable[[], Solver]) -> None:
        self._exact, self._general = exact, functools.cache(general)
        self._solvers = dict.fromkeys(OBJECTIVES, exact)
        for objective in OBJECTIVES:
            with contextlib.suppress(NoSolutionError):  # which it raises again when asked
                try:
                    exact.solve(objective)
                except LimitsCutInError:
                    self._solvers[objective] = self._general()
        self.method, self.restarted = self._solvers["mfc"].method, self._solvers["mfc"].restarted  # type: ignore[method-assign]

    def solve(self, objective: Objective, progress_bar: bool = False) -> Solution:
        solution = self._solvers[objective].solve(objective, progress_bar)
        self.reward_scale = self._solvers["mfc"].reward_scale
        if solution.exploitability_error is not None or self._solvers[objective] is not self._exact:
            return solution
        # The limits cut into a best response to it alone.
        best = self.best_rewards(np.column_stack(solution.flow.means())[None])
        if best.ignores_limits:
            return solution
        gain = max(float(best.values[0]) - solution.reward, 0.0)
        return dataclasses.replace(solution, exploitability=gain, exploitability_error=best.error, notes=())

    def solve_all(self, objective: Objective, progress_bar: bool = False) -> list[Solution]:
        solver = self._solvers[objective]
        return [self.solve(objective)] if solver is self._exact else solver.solve_all(objective, progress_bar)

    def population_source(self, objective: Objective) -> PopulationSource:
        return self._solvers[objective].population_source(objective)

    def best_rewards(self, summaries: Array) -> BestRewards:
        if (unlimited := self._exact.best_rewards(summaries)).ignores_limits:
            with contextlib.suppress(NoSolutionError):
                return self._general().best_rewards(summaries[:, :, None])
        return unlimited
