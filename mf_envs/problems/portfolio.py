import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from mf_envs.definition.common import LinearQuadraticProblem, jump_counts
from mf_envs.definition.coordinates import Coordinate, Real
from mf_envs.definition.population import Population
from mf_envs.interface import Array


@dataclass(frozen=True, kw_only=True)
class MeanVariancePortfolio(LinearQuadraticProblem):
    r"""Investors trade a risky asset with jumps, and dislike ending far from the mean wealth.

    The first example of Wei, Yu and Yuan. Game and planner agree.

    ## Spaces
    The state $x$ is wealth, and the action $a$ is the amount in the risky asset.

    ## Dynamics
    ```math
    dX = a\,\left(b\,dt + \sigma\,dW + \Gamma\,(dN - \eta\,dt)\right)
    ```
    $N$ is a Poisson process.

    ## Reward
    ```math
    \begin{aligned}
    r &= 0 \\
    g &= x - \lambda\,(x - m)^2
    \end{aligned}
    ```
    $m$ is the population's mean wealth.

    ## Notes
    Its reference solutions are exact. Without discounting, `QLearning` learns it in closed form, with six parameters.
    """

    steps: int = 500
    temperature: float = 0.5
    volatility: float = 0.5
    action_bound: float = 9.0
    excess_return: float = 0.25
    """$b$: the asset's expected return."""
    jump_size: float = 0.5
    r"""$\Gamma$: its return at a jump."""
    jump_rate: float = 1.0
    r"""$\eta$: the jumps in a unit of time."""
    risk_aversion: float = 2.0
    r"""$\lambda$: the cost of ending far from the mean."""

    positive: ClassVar[tuple[str, ...]] = ("risk_aversion",)
    non_negative: ClassVar[tuple[str, ...]] = ("jump_rate",)

    def state_coordinates(self) -> list[Coordinate]:
        return [Real("wealth")]

    def action_coordinates(self) -> list[Real]:
        return [Real("investment", -self.action_bound, self.action_bound)]

    def drift(self, time: float, states: Array, actions: Array, population: Population) -> Array:
        return self.excess_return * actions

    def noise(
        self, time: float, states: Array, actions: Array, population: Population, rng: np.random.Generator
    ) -> Array:
        expected_jumps = self.jump_rate * self.dt
        returns = rng.normal(-self.jump_size * expected_jumps, self.volatility * math.sqrt(self.dt), states.shape)
        jumps = jump_counts(expected_jumps, len(states), rng)
        if jumps is not None:
            returns += self.jump_size * jumps
        returns *= actions
        return returns

    def noise_variance(self) -> tuple[float, float]:
        return 0.0, self.volatility**2 + self.jump_rate * self.jump_size**2

    def terminal_rewards(self, states: Array, population: Population) -> dict[str, Array]:
        wealth = states[:, 0]
        return {"wealth": wealth, "risk": -self.risk_aversion * (wealth - population.mean_state[:, 0]) ** 2}
