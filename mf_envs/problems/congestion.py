from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from mf_envs.interface import Array
from mf_envs.populations import Population
from mf_envs.problems.base import Problem


@dataclass(frozen=True, kw_only=True)
class Congestion(Problem):
    """A crowd heads for a target, and slows its members down.

    In the manner of Lions's congestion models. The whole interaction is in the dynamics.

    Spaces: the observation is `[t, position]`, and the action is the speed on an empty road.
    Dynamics: `dX = a exp(-friction K) dt + volatility dW`, where K is the population's mean of
    `exp(-(y - x)^2 / (2 crowd_radius^2))`.
    Reward: `r = -a^2/2` and `g = -target_weight (x - target)^2`.
    Arguments: the fields below.
    """

    volatility: float = 0.5
    initial_mean: float = -1.0
    initial_std: float = 0.25
    friction: float = 2.0
    crowd_radius: float = 0.3
    target: float = 1.0
    target_weight: float = 4.0

    positive: ClassVar[tuple[str, ...]] = ("crowd_radius",)
    non_negative: ClassVar[tuple[str, ...]] = ("initial_std", "friction", "target_weight")

    def initial_states(self, count: int, rng: np.random.Generator) -> Array:
        return rng.normal(self.initial_mean, self.initial_std, (count, 1))

    def drift(self, time: float, states: Array, actions: Array, population: Population) -> Array:
        return actions * np.exp(-self.friction * population.kernel_mean(self.crowd_radius))[:, None]

    def reward_rates(self, time: float, states: Array, actions: Array, population: Population) -> dict[str, Array]:
        return {"effort": -0.5 * actions[:, 0] ** 2}

    def terminal_rewards(self, states: Array, population: Population) -> dict[str, Array]:
        return {"target": -self.target_weight * (states[:, 0] - self.target) ** 2}

    def landmarks(self) -> dict[str, tuple[float, ...]]:
        return {"target": (self.target,)}

    def state_names(self) -> list[str]:
        return ["position"]

    def action_names(self) -> list[str]:
        return ["free speed"]
