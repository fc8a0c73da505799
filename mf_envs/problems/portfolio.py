import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from mf_envs.interface import Array
from mf_envs.populations import Population
from mf_envs.problems.base import ScalarProblem, jump_counts


@dataclass(frozen=True, kw_only=True)
class MeanVariancePortfolio(ScalarProblem):
    """Investors trade a risky asset with jumps, and dislike ending far from the mean wealth.

    The first example of Wei, Yu and Yuan. Game and planner agree.

    Spaces: the observation is `[t, wealth]`, and the action is the amount in the risky asset.
    Dynamics: `dX = a (excess_return dt + volatility dW + jump_size (dN - jump_rate dt))`.
    Reward: `r = 0` and `g = x - risk_aversion (x - m)^2`.
    Arguments: the fields below. In the paper, `excess_return` is b, `jump_size` Gamma, `jump_rate` eta and
    `risk_aversion` lambda.
    """

    steps: int = 500
    temperature: float = 0.5
    volatility: float = 0.5
    action_bound: float = 9.0
    excess_return: float = 0.25
    jump_size: float = 0.5
    jump_rate: float = 1.0
    risk_aversion: float = 2.0

    positive: ClassVar[tuple[str, ...]] = ("risk_aversion",)
    non_negative: ClassVar[tuple[str, ...]] = ("jump_rate",)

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

    def state_names(self) -> list[str]:
        return ["wealth"]

    def action_names(self) -> list[str]:
        return ["investment"]
