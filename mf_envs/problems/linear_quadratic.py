from dataclasses import dataclass
from typing import ClassVar

from mf_envs.interface import Array
from mf_envs.populations import Population
from mf_envs.problems.base import ScalarProblem


@dataclass(frozen=True, kw_only=True)
class LinearQuadratic(ScalarProblem):
    """Agents track a target and a multiple of the mean, and all pay for the size of the mean.

    After Angiuli, Fouque and Laurière. Only the planner heeds that last cost.

    Spaces: the observation is `[t, x]`, and the action is a velocity.
    Dynamics: `dX = a dt + volatility dW`.
    Reward: `g = 0` and
    `r = -(a^2/2 + tracking_weight (x - tracking_factor m)^2 + target_weight (x - target)^2 + mean_weight m^2)`.
    Arguments: the fields below.
    """

    horizon: float = 5.0
    discount_rate: float = 1.0
    volatility: float = 0.3
    initial_std: float = 0.5
    tracking_weight: float = 0.25
    tracking_factor: float = 1.5
    target_weight: float = 0.5
    target: float = 0.6
    mean_weight: float = 1.0

    non_negative: ClassVar[tuple[str, ...]] = ("tracking_weight", "target_weight", "mean_weight")

    def reward_rates(self, time: float, states: Array, actions: Array, population: Population) -> dict[str, Array]:
        state, mean = states[:, 0], population.mean_state[:, 0]
        return {
            "effort": -0.5 * actions[:, 0] ** 2,
            "tracking": -self.tracking_weight * (state - self.tracking_factor * mean) ** 2,
            "target": -self.target_weight * (state - self.target) ** 2,
            "mean": -self.mean_weight * mean**2,
        }

    def landmarks(self) -> dict[str, tuple[float, ...]]:
        return {"target": (self.target,)}

    def action_names(self) -> list[str]:
        return ["velocity"]
