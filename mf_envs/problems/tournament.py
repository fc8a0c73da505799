from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from mf_envs.interface import Array
from mf_envs.populations import Population
from mf_envs.problems.base import Problem


@dataclass(frozen=True, kw_only=True)
class Tournament(Problem):
    """Workers earn a wage for their output, and a prize for their rank.

    After Bayraktar and Zhang. The game is a rat race, which the planner calls off.

    Spaces: the observation is `[t, output]`, and the action is the effort.
    Dynamics: `dX = a dt + volatility dW`.
    Reward: `r = -a^2/2` and `g = wage x + prize R^2`. The rank R is the population's mean of
    `1 / (1 + exp((y - x) / rank_width))`.
    Arguments: the fields below.
    """

    volatility: float = 0.5
    initial_mean: float = 0.0
    initial_std: float = 0.3
    wage: float = 0.5
    prize: float = 3.0
    rank_width: float = 0.1

    positive: ClassVar[tuple[str, ...]] = ("rank_width",)
    non_negative: ClassVar[tuple[str, ...]] = ("initial_std",)

    def initial_states(self, count: int, rng: np.random.Generator) -> Array:
        return rng.normal(self.initial_mean, self.initial_std, (count, 1))

    def reward_rates(self, time: float, states: Array, actions: Array, population: Population) -> dict[str, Array]:
        return {"effort": -0.5 * actions[:, 0] ** 2}

    def terminal_rewards(self, states: Array, population: Population) -> dict[str, Array]:
        # The logistic function, as a tanh, which cannot overflow.
        lead = population.pairwise(lambda own, other: np.tanh((own[..., 0] - other[..., 0]) / (2 * self.rank_width)))
        return {"wage": self.wage * states[:, 0], "prize": self.prize * ((1 + lead) / 2) ** 2}

    def state_names(self) -> list[str]:
        return ["output"]

    def action_names(self) -> list[str]:
        return ["effort"]
