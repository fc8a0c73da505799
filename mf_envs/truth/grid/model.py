"""What the solver learns of a problem before it lays any mesh."""

import copy
import hashlib
from typing import Any

import numpy as np

from mf_envs.interface import Array
from mf_envs.populations import Watched
from mf_envs.problems.base import Problem
from mf_envs.problems.layout import limits_of
from mf_envs.truth.grid.noise import read_noise
from mf_envs.truth.grid.peaks import Peaks
from mf_envs.truth.grid.scouts import Scouts
from mf_envs.truth.grid.starts import read_starts

_PROBES, _FEW_SHOCKS, _MANY_SHOCKS = 509, 4, 24


class Model:
    """`additive` noise depends on nothing that the drift changes, so it can be applied after the drift, once for all
    actions. Steps with the same entry in `drift_kinds`, or in `noise_kinds`, have the same drift, or noise. The
    entry is None where that depends on the population.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem, self.limits, self.scouts = problem, limits_of(problem), Scouts(problem)
        self.starts, self.noise = read_starts(problem), read_noise(problem, self.scouts)
        self.has_rare_outcomes = self.starts.has_rare_outcomes or self.noise.has_rare_outcomes
        self.drifts = np.abs(self.scouts.moves).max(axis=(0, 1))
        self.stakes = problem.temperature * problem.horizon + self.scouts.spread_of_rewards()
        self._probes = self._draw_probes()
        self.drift_kinds = [self._kind(step, lambda at: [problem.drift(*at)]) for step in range(problem.steps)]
        self.noise_kinds = [self._kind(step, lambda at: self.noise(at, _FEW_SHOCKS)) for step in range(problem.steps)]
        self.unlike_steps = list({kind or step: step for step, kind in enumerate(self.noise_kinds)}.values())
        self._widen_the_reach()
        self.peaks = Peaks(problem, self.scouts)
        # A discrete coordinate that drifts is between its values until the noise has come too.
        hops = any(drift > 0 and self.scouts.values(axis) is not None for axis, drift in enumerate(self.drifts))
        self.additive = not hops and None not in self.noise_kinds and all(map(self._is_additive, self.unlike_steps))

    def redrawn(self, redraw: int) -> "Model":
        """The same, with the first states and the noise read from other samples."""
        twin = copy.copy(self)
        twin.starts, twin.noise = read_starts(self.problem, redraw), self.noise.redrawn(redraw)
        return twin

    def _draw_probes(self) -> tuple[Array, Array]:
        """States and actions. Half reach into the tails, since a hook may differ only where no scout has been."""
        rng, scouts = np.random.default_rng(3), self.scouts.fork()
        states, actions = map(np.array, scouts.any_situation(_PROBES, rng)[1:3])
        for axis in range(self.problem.state_dim):
            if scouts.values(axis) is None:
                for side in (-1, 1):
                    scouts.push_on(axis, side)
                starts, count = np.unique(self.starts.states[:, axis]), _PROBES // 4
                tails = np.linspace(*scouts.reach(axis), count), np.quantile(starts, np.linspace(0, 1, count))
                states[: 2 * count, axis] = rng.permutation(np.concatenate(tails))
        return states, actions

    def _widen_the_reach(self) -> None:
        self.scouts.see_starts(self.starts.states)
        if self.noise.has_rare_outcomes:
            self.scouts.see_shocks(lambda situation: self.noise(situation, _MANY_SHOCKS).values, self.unlike_steps)
        for axis in range(self.problem.state_dim):
            for side in (-1, 1):
                self.scouts.push_on(axis, side)

    def _kind(self, step: int, hook: Any) -> bytes | None:
        situation = self.scouts.situation(step, *self._probes)
        watched: Any = Watched(situation.population)
        results = hook(situation._replace(population=watched))
        return None if watched.asked else hashlib.blake2b(b"".join(np.asarray(r).tobytes() for r in results)).digest()

    def _is_additive(self, step: int) -> bool:
        states, actions = self._probes
        moved = np.where(self.drifts > 0, np.roll(states, 1, axis=0), states), np.roll(actions, 2, axis=0)
        first, second = (self.noise(self.scouts.situation(step, *rows), _FEW_SHOCKS) for rows in (self._probes, moved))
        return all(map(np.array_equal, first, second))
