import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from mf_envs.definition.coordinates import Coordinate, Finite, Real
from mf_envs.definition.population import Population
from mf_envs.definition.problem import Problem
from mf_envs.interface import Array


@dataclass(frozen=True, kw_only=True)
class Savings(Problem):
    r"""Households save against bad luck, and their savings set wages and interest.

    After Aiyagari. Game and planner nearly agree.

    ## Spaces
    The state is wealth $x$ and productivity $z$. The action $a$ is the share of cash on hand that is consumed.

    ## Dynamics
    ```math
    \begin{aligned}
    dx &= (y - c)\,dt \\
    y &= (1 - \alpha)\,K^\alpha z + (\alpha\,K^{\alpha - 1} - \delta)\,x \\
    c &= a\,(y + x)
    \end{aligned}
    ```
    $y$ is income, $c$ is consumption, and $K$ is the population's mean wealth. Half start with low productivity and
    half with high. At each step it switches with the chance `switch_rate * dt`.

    ## Reward
    ```math
    \begin{aligned}
    r &= \log c \\
    g &= B\,\log(1 + x)
    \end{aligned}
    ```

    ## Notes
    The general solver gives its reference solutions. A `dt` above 1 is refused, since wealth could turn negative.
    """

    horizon: float = 10.0
    discount_rate: float = 0.1
    temperature: float = 0.02
    volatility: float = 0.0
    """It has no part here, and cannot be set."""
    action_bound: float = 1.0
    """It has no part here, and cannot be set."""
    initial_wealth: float = 2.0
    """Wealth starts evenly spread from 0 to this."""
    low: float = 0.2
    """The lower productivity."""
    high: float = 1.8
    """The higher productivity."""
    switch_rate: float = 0.2
    """The switches between them in a unit of time."""
    capital_share: float = 0.36
    r"""$\alpha$: capital's share of output."""
    depreciation: float = 0.08
    r"""$\delta$: the rate at which capital wears out."""
    bequest: float = 4.0
    """$B$: the worth of what is left at the end."""

    positive: ClassVar[tuple[str, ...]] = ("initial_wealth", "low", "high", "capital_share")
    non_negative: ClassVar[tuple[str, ...]] = ("switch_rate", "depreciation", "bequest")

    def state_coordinates(self) -> list[Coordinate]:
        return [Real("wealth", low=0), Finite("productivity", sorted({self.low, self.high}))]

    def action_coordinates(self) -> list[Real]:
        return [Real("share consumed", 0.05, 1)]

    def __post_init__(self) -> None:
        super().__post_init__()
        if (self.volatility, self.action_bound) != (0, 1):
            raise ValueError("Savings has no use for volatility or action_bound. Drop them.")
        if self.capital_share >= 1 or self.depreciation > 1:
            raise ValueError("capital_share must be below 1, and depreciation 1 or less.")
        if self.steps < (needed := self.horizon * max(1, self.switch_rate)):
            cause = "wealth could turn negative" if self.dt > 1 else "the chance of a switch would be over 1"
            raise ValueError(f"With steps={self.steps}, {cause}. Take {math.ceil(needed)} steps or more.")

    def initial_states(self, count: int, rng: np.random.Generator) -> Array:
        wealth = rng.uniform(0, self.initial_wealth, count)
        return np.column_stack([wealth, np.where(rng.random(count) < 0.5, self.low, self.high)])

    def drift(self, time: float, states: Array, actions: Array, population: Population) -> Array:
        velocities = np.zeros(states.shape)
        np.subtract(*self._budget(states, actions, population), out=velocities[:, 0])
        return velocities

    def noise(
        self, time: float, states: Array, actions: Array, population: Population, rng: np.random.Generator
    ) -> Array:
        shocks, switching = np.zeros(states.shape), (rng.random(len(states)) < self.switch_rate * self.dt).nonzero()[0]
        if len(switching):
            shocks[switching, 1] = self.low + self.high - 2 * states[switching, 1]
        return shocks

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
