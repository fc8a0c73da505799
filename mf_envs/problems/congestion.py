from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from mf_envs.definition.common import GaussianStart
from mf_envs.definition.coordinates import Coordinate, Real
from mf_envs.definition.population import Population
from mf_envs.interface import Array


@dataclass(frozen=True, kw_only=True)
class Congestion(GaussianStart):
    r"""A crowd heads for a target, and slows its members down.

    In the manner of Lions's congestion models. The planner spreads the crowd out, and so gets it farther.

    ## Spaces
    The state $x$ is a position on a line, and the action $a$ is the speed on an empty road.

    ## Dynamics
    ```math
    \begin{aligned}
    dX &= a\,e^{-\kappa K}\,dt + \sigma\,dW \\
    K &= \mathbb{E}_y \exp\left(-\frac{(y - X)^2}{2\ell^2}\right)
    \end{aligned}
    ```
    $\mathbb{E}_y$ is the mean over the others' positions.

    ## Reward
    ```math
    \begin{aligned}
    r &= -\frac{a^2}{2} \\
    g &= -w\,(x - x^*)^2
    \end{aligned}
    ```

    ## Notes
    The whole interaction is in the dynamics. The general solver gives its reference solutions.
    """

    volatility: float = 0.5
    initial_mean: float = -1.0
    initial_std: float = 0.25
    friction: float = 2.0
    r"""$\kappa$: how much company slows an agent."""
    crowd_radius: float = 0.3
    r"""$\ell$: how far company is felt."""
    target: float = 1.0
    """$x^*$: where everyone wants to end."""
    target_weight: float = 4.0
    """$w$: the cost of missing it."""

    positive: ClassVar[tuple[str, ...]] = ("crowd_radius",)
    non_negative: ClassVar[tuple[str, ...]] = ("friction", "target_weight")

    def state_coordinates(self) -> list[Coordinate]:
        return [Real("position")]

    def action_coordinates(self) -> list[Real]:
        return [Real("free speed", -self.action_bound, self.action_bound)]

    def drift(self, time: float, states: Array, actions: Array, population: Population) -> Array:
        return actions * np.exp(-self.friction * population.kernel_mean(self.crowd_radius))[:, None]

    def reward_rates(self, time: float, states: Array, actions: Array, population: Population) -> dict[str, Array]:
        return {"effort": -0.5 * actions[:, 0] ** 2}

    def terminal_rewards(self, states: Array, population: Population) -> dict[str, Array]:
        return {"target": -self.target_weight * (states[:, 0] - self.target) ** 2}

    def landmarks(self) -> dict[str, tuple[float, ...]]:
        return {"target": (self.target,)}
