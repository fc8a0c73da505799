"""What the solver learns of a problem before it lays any mesh."""

import copy
from typing import Any

import joblib
import numpy as np

from mf_envs.definition.layout import layout_of
from mf_envs.definition.problem import Problem
from mf_envs.interface import Array
from mf_envs.solvers.grid.noise import read_noise
from mf_envs.solvers.grid.peaks import Peaks
from mf_envs.solvers.grid.reachable import ReachableStates
from mf_envs.solvers.grid.starts import read_starts

_TRIALS, _FEW_SHOCKS, _MANY_SHOCKS = 509, 4, 24


class Survey:
    """`additive` noise depends on nothing that the drift changes, so it can be applied after the drift, once for all
    actions. Steps with the same entry in `drift_kinds`, or in `noise_kinds`, have the same drift, or noise. The
    entry is None where that depends on the population.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem, self.limits, self.reachable = problem, layout_of(problem).limits, ReachableStates(problem)
        self.starts, self.noise = read_starts(problem), read_noise(problem, self.reachable)
        self.has_rare_outcomes = self.starts.has_rare_outcomes or self.noise.has_rare_outcomes
        self.drifts = np.abs(self.reachable.moves).max(axis=(0, 1))
        self.reward_scale = self.reachable.reward_scale
        self._trials = self._draw_trials()
        self.drift_kinds = [self._kind(step, lambda at: [problem.drift(*at)]) for step in range(problem.steps)]
        self.noise_kinds = [self._kind(step, lambda at: self.noise(at, _FEW_SHOCKS)) for step in range(problem.steps)]
        self.unlike_steps = list({kind or step: step for step, kind in enumerate(self.noise_kinds)}.values())
        self._widen_the_reach()
        self.values = self.reachable.values()  # of each coordinate that takes only a few
        self.peaks = Peaks(problem, self.reachable, self.values)
        # A discrete coordinate that drifts is between its values until the noise has come too.
        hops = any(drift > 0 and values is not None for drift, values in zip(self.drifts, self.values, strict=True))
        self.additive = not hops and None not in self.noise_kinds and all(map(self._is_additive, self.unlike_steps))

    def redrawn(self, redraw: int) -> "Survey":
        """The same, with the first states and the noise read from other samples."""
        twin = copy.copy(self)
        twin.starts, twin.noise = read_starts(self.problem, redraw), self.noise.redrawn(redraw)
        return twin

    def _draw_trials(self) -> tuple[Array, Array]:
        """States and actions. Half reach into the tails, since a hook may differ only where the sample has no agent."""
        rng, reachable = np.random.default_rng(3), self.reachable.fork()
        states, actions = map(np.array, reachable.any_situation(_TRIALS, rng)[1:3])
        for axis, values in enumerate(reachable.values()):
            if values is None:
                for side in (-1, 1):
                    reachable.push_on(axis, side)
                starts, count = np.unique(self.starts.states[:, axis]), _TRIALS // 4
                tails = np.linspace(*reachable.reach(axis), count), np.quantile(starts, np.linspace(0, 1, count))
                states[: 2 * count, axis] = rng.permutation(np.concatenate(tails))
        return states, actions

    def _widen_the_reach(self) -> None:
        self.reachable.see_starts(self.starts.states)
        if self.noise.has_rare_outcomes:
            self.reachable.see_shocks(lambda situation: self.noise(situation, _MANY_SHOCKS).values, self.unlike_steps)
        for axis in range(self.problem.state_dim):
            for side in (-1, 1):
                self.reachable.push_on(axis, side)

    def _kind(self, step: int, hook: Any) -> str | None:
        results = hook(at := self.reachable.situation(step, *self._trials))
        return None if at.population.asked else joblib.hash([np.asarray(result) for result in results])

    def _is_additive(self, step: int) -> bool:
        states, actions = self._trials
        moved = np.where(self.drifts > 0, np.roll(states, 1, axis=0), states), np.roll(actions, 2, axis=0)
        first, second = (
            self.noise(self.reachable.situation(step, *rows), _FEW_SHOCKS) for rows in (self._trials, moved)
        )
        return all(map(np.array_equal, first, second))
