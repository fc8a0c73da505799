import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from mf_envs.interface import Array
from mf_envs.populations import Population
from mf_envs.problems.base import Problem


@dataclass(frozen=True, kw_only=True)
class Flocking(Problem):
    """Birds match their neighbours' velocity.

    After Cucker and Smale, and Nourian, Caines and Malhamé. At `range_decay=0` it is linear-quadratic.

    Spaces: the observation is `[t, positions..., velocities...]`, and the action is an acceleration.
    Dynamics: `dx = v dt` and `dv = a dt + volatility dW`, from `x ~ N(0, I)` and `v ~ N(1, I)`.
    Reward: `r = -|a|^2/2 - alignment |E' w (v' - v)|^2`, where E' is the mean over the others' `(x', v')` and
    `w = (1 + |x - x'|^2)^-range_decay`, and `g = 0`.
    Arguments: the fields below.
    """

    horizon: float = 2.0
    steps: int = 40
    volatility: float = 0.3
    alignment: float = 2.0
    range_decay: float = 0.5
    dimension: int = 1

    positive: ClassVar[tuple[str, ...]] = ("dimension",)
    non_negative: ClassVar[tuple[str, ...]] = ("alignment", "range_decay")

    @property
    def state_dim(self) -> int:
        return 2 * self.dimension

    @property
    def action_dim(self) -> int:
        return self.dimension

    def initial_states(self, count: int, rng: np.random.Generator) -> Array:
        return rng.standard_normal((count, self.state_dim)) + np.repeat([0, 1], self.dimension)

    def drift(self, time: float, states: Array, actions: Array, population: Population) -> Array:
        return np.concatenate([states[:, self.dimension :], actions], axis=1)

    def noise(
        self, time: float, states: Array, actions: Array, population: Population, rng: np.random.Generator
    ) -> Array:
        shocks = np.zeros(states.shape)
        shocks[:, self.dimension :] = rng.normal(0, self.volatility * math.sqrt(self.dt), actions.shape)
        return shocks

    def reward_rates(self, time: float, states: Array, actions: Array, population: Population) -> dict[str, Array]:
        if self.range_decay:
            pull = population.pairwise(self._pull)
        else:  # every bird counts alike, which needs no pairs
            pull = (population.mean_state - states)[:, self.dimension :]
        return {"effort": -0.5 * (actions**2).sum(axis=1), "alignment": -self.alignment * (pull**2).sum(axis=1)}

    def _pull(self, own: Array, other: Array) -> Array:
        gaps = other - own
        distances = (gaps[..., : self.dimension] ** 2).sum(axis=-1, keepdims=True)
        return gaps[..., self.dimension :] / (1 + distances) ** self.range_decay

    def state_names(self) -> list[str]:
        return [*self._for_each_axis("position"), *self._for_each_axis("velocity")]

    def action_names(self) -> list[str]:
        return self._for_each_axis("acceleration")

    def _for_each_axis(self, word: str) -> list[str]:
        return [word] if self.dimension == 1 else [f"{word} {axis + 1}" for axis in range(self.dimension)]
