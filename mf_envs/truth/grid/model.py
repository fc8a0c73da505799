"""What the solver learns of a problem before it lays any mesh."""

import functools
import hashlib
from typing import Any

import numpy as np

from mf_envs.interface import Array
from mf_envs.problems.base import Problem
from mf_envs.problems.layout import limits_of
from mf_envs.truth.balanced import BalancedDraws
from mf_envs.truth.grid.noise import read_noise
from mf_envs.truth.grid.questions import Watched
from mf_envs.truth.grid.scouts import Scouts

_STARTS, _PROBES, _FEW_SHOCKS = 2**17, 509, 4


class Model:
    """`additive` noise depends on nothing that the drift changes, so it can be applied after the drift, once for all
    actions. Steps with the same entry in `drift_kinds`, or in `noise_kinds`, have the same drift, or noise. The
    entry is None where that depends on the population.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem, self.limits, self.scouts = problem, limits_of(problem), Scouts(problem)
        self.noise = read_noise(problem, self.scouts)
        for axis in range(problem.state_dim):
            for side in (-1, 1):
                self.scouts.push_on(axis, side)
        self.drifts = np.abs(self.scouts.moves).max(axis=(0, 1))
        self.stakes = problem.temperature * problem.horizon + self.scouts.spread_of_rewards()
        rng = np.random.default_rng(3)
        self._probes = self.scouts.any_situation(_PROBES, rng)[1:3]
        self.drift_kinds = [self._kind(step, lambda at: [problem.drift(*at)]) for step in range(problem.steps)]
        self.noise_kinds = [self._kind(step, lambda at: self.noise(at, _FEW_SHOCKS)) for step in range(problem.steps)]
        # A discrete coordinate that drifts is between its values until the noise has come too.
        hops = any(drift > 0 and self.scouts.values(axis) is not None for axis, drift in enumerate(self.drifts))
        steps = {kind: step for step, kind in enumerate(self.noise_kinds)}
        self.additive = not hops and None not in steps and all(map(self._is_additive, steps.values()))

    @functools.cached_property
    def starts(self) -> Array:
        """A large, even sample of the first states."""
        draws = BalancedDraws(0).deal(np.random.default_rng(0).permutation(_STARTS)[None])
        return np.asarray(self.problem.confine(np.array(self.problem.initial_states(_STARTS, draws), np.float64)))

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
