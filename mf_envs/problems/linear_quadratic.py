from dataclasses import dataclass
from typing import ClassVar

from mf_envs.definition.common import LinearQuadraticProblem
from mf_envs.definition.coordinates import Coordinate, Real
from mf_envs.definition.population import Population
from mf_envs.interface import Array


@dataclass(frozen=True, kw_only=True)
class LinearQuadratic(LinearQuadraticProblem):
    r"""Agents track a target and a multiple of the mean, and all pay for the size of the mean.

    After Angiuli, Fouque and Laurière. Only the planner heeds that last cost.

    ## Spaces
    The state $x$ is a point on a line, and the action $a$ is a velocity.

    ## Dynamics
    ```math
    dX = a\,dt + \sigma\,dW
    ```

    ## Reward
    ```math
    \begin{aligned}
    r &= -\frac{a^2}{2} - c_1\,(x - c_2\,m)^2 - c_3\,(x - c_4)^2 - c_5\,m^2 \\
    g &= 0
    \end{aligned}
    ```
    $m$ is the population's mean state.

    ## Notes
    Its reference solutions are exact.
    """

    horizon: float = 5.0
    discount_rate: float = 1.0
    volatility: float = 0.3
    initial_std: float = 0.5
    tracking_weight: float = 0.25
    """$c_1$: the cost of straying from a multiple of the mean."""
    tracking_factor: float = 1.5
    """$c_2$: that multiple."""
    target_weight: float = 0.5
    """$c_3$: the cost of straying from the target."""
    target: float = 0.6
    """$c_4$: the target."""
    mean_weight: float = 1.0
    """$c_5$: what everyone pays for the size of the mean."""

    non_negative: ClassVar[tuple[str, ...]] = ("tracking_weight", "target_weight", "mean_weight")

    def state_coordinates(self) -> list[Coordinate]:
        return [Real("state")]

    def action_coordinates(self) -> list[Real]:
        return [Real("velocity", -self.action_bound, self.action_bound)]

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
