import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from mf_envs.interface import Array
from mf_envs.populations import Population
from mf_envs.problems.base import Problem


@dataclass(frozen=True, kw_only=True)
class Savings(Problem):
    """Households save against bad luck, and their savings set wages and interest.

    After Aiyagari.

    Spaces: the observation is `[t, wealth, productivity]`, and the action is the share of cash on hand that is
    consumed, from 0.05 to 1.
    Dynamics: `dx = (income - c) dt`, with `c = a (income + x)`. With K the mean wealth and alpha the
    `capital_share`, `income = (1 - alpha) K^alpha z + (alpha K^(alpha - 1) - depreciation) x`. The productivity z
    switches between `low` and `high` at `switch_rate`.
    Reward: `r = log c` and `g = bequest log(1 + x)`.
    Arguments: the fields below, but for `volatility` and `action_bound`, which have no part here.
    """

    horizon: float = 10.0
    discount_rate: float = 0.1
    temperature: float = 0.02
    volatility: float = 0.0
    action_bound: float = 1.0
    initial_wealth: float = 2.0
    low: float = 0.2
    high: float = 1.8
    switch_rate: float = 0.2
    capital_share: float = 0.36
    depreciation: float = 0.08
    bequest: float = 4.0

    state_dim: ClassVar[int] = 2
    positive: ClassVar[tuple[str, ...]] = ("initial_wealth", "low", "high", "capital_share")
    non_negative: ClassVar[tuple[str, ...]] = ("switch_rate", "depreciation", "bequest")

    def __post_init__(self) -> None:
        super().__post_init__()
        if (self.volatility, self.action_bound) != (0, 1):
            raise ValueError("Savings has no use for volatility or action_bound. Drop them.")
        if self.capital_share >= 1 or self.depreciation > 1:
            raise ValueError("capital_share must be below 1, and depreciation 1 or less.")
        if self.steps < (needed := self.horizon * max(1, self.switch_rate)):
            cause = "wealth could turn negative" if self.dt > 1 else "the chance of a switch would be over 1"
            raise ValueError(f"With steps={self.steps}, {cause}. Take {math.ceil(needed)} steps or more.")

    def action_limits(self) -> tuple[list[float], list[float]]:
        return [0.05], [1.0]

    def initial_states(self, count: int, rng: np.random.Generator) -> Array:
        wealth = rng.uniform(0, self.initial_wealth, count)
        return np.column_stack([wealth, np.where(rng.random(count) < 0.5, self.low, self.high)])

    def drift(self, time: float, states: Array, actions: Array, population: Population) -> Array:
        income, consumption = self._budget(states, actions, population)
        return np.column_stack([income - consumption, np.zeros(len(states))])

    def noise(
        self, time: float, states: Array, actions: Array, population: Population, rng: np.random.Generator
    ) -> Array:
        switches = rng.random(len(states)) < self.switch_rate * self.dt
        return np.column_stack([np.zeros(len(states)), switches * (self.low + self.high - 2 * states[:, 1])])

    def reward_rates(self, time: float, states: Array, actions: Array, population: Population) -> dict[str, Array]:
        return {"consumption": np.log(self._budget(states, actions, population)[1])}

    def terminal_rewards(self, states: Array, population: Population) -> dict[str, Array]:
        return {"bequest": self.bequest * np.log1p(states[:, 0])}

    def _budget(self, states: Array, actions: Array, population: Population) -> tuple[Array, Array]:
        # At dt = 1 everyone can consume everything, and the interest on no capital is infinite.
        capital, share = np.maximum(population.mean_state[:, 0], 1e-12), self.capital_share
        output, wealth = capital**share, states[:, 0]
        income = (1 - share) * output * states[:, 1] + (share * output / capital - self.depreciation) * wealth
        return income, actions[:, 0] * (income + wealth)

    def state_names(self) -> list[str]:
        return ["wealth", "productivity"]

    def action_names(self) -> list[str]:
        return ["share consumed"]
