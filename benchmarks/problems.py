"""Problems written as a user's own, each of a kind that a learner could get wrong. Importing this registers them."""

import functools
import math
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

import mf_envs
from mf_envs import Population, Problem
from mf_envs.interface import Array

Parts = dict[str, Array]


@dataclass(frozen=True, kw_only=True)
class Walk(Problem):
    """One coordinate, with a Gaussian start."""

    steps: int = 40
    volatility: float = 0.5
    initial_mean: float = 0.0
    initial_std: float = 0.5

    def initial_states(self, count: int, rng: np.random.Generator) -> Array:
        return rng.normal(self.initial_mean, self.initial_std, (count, 1))


@dataclass(frozen=True, kw_only=True)
class Gears(Walk):
    """The best policy has two modes."""

    temperature: float = 0.2
    volatility: float = 0.6

    def reward_rates(self, time: float, states: Array, actions: Array, population: Population) -> Parts:
        speed = np.sqrt(actions[:, 0] ** 2 + 0.01)
        return {"gear": -3 * (speed - 1.2) ** 2, "haste": -(population.mean_action[:, 0] ** 2)}

    def terminal_rewards(self, states: Array, population: Population) -> Parts:
        return {"target": -2 * (states[:, 0] - 0.4) ** 2}


@dataclass(frozen=True, kw_only=True)
class Terrace(Walk):
    """The population enters through a moment that is neither a mean nor a kernel."""

    horizon: float = 2.0
    initial_mean: float = -0.5

    def reward_rates(self, time: float, states: Array, actions: Array, population: Population) -> Parts:
        def seated(states: Array, actions: Array) -> Array:
            return np.exp(-4 * (states[:, 0] - 0.5) ** 2)

        view = seated(states, actions) * (5 - 6 * population.average(seated))
        return {"effort": -(actions[:, 0] ** 2) / 2, "view": view}


@dataclass(frozen=True, kw_only=True)
class Ring(Walk):
    """A circle with its seam in the thick of the crowd, a target that moves, and a cost of following closely."""

    horizon: float = 2.0
    volatility: float = 0.3
    initial_mean: float = 1.9
    initial_std: float = 0.2

    def confine(self, states: Array) -> Array:
        return states % 2

    def reward_rates(self, time: float, states: Array, actions: Array, population: Population) -> Parts:
        close = population.pairwise(lambda own, other: np.exp(3 * np.cos(np.pi * (other - own)[..., 0] - 0.5) - 3))
        sun = 1.5 * np.cos(np.pi * (states[:, 0] - 0.2 * time))
        return {"effort": -(actions[:, 0] ** 2) / 2, "sun": sun, "following": -3 * close}


@dataclass(frozen=True, kw_only=True)
class Epidemic(Problem):
    """A state that is 0 or 1. The chance of catching it depends on one's own contacts, and on those of the sick."""

    horizon: float = 4.0
    steps: int = 40
    temperature: float = 0.05

    def action_limits(self) -> tuple[float, float]:
        return 0.1, 1.0

    def initial_states(self, count: int, rng: np.random.Generator) -> Array:
        return (rng.random((count, 1)) < 0.15) * 1.0

    def drift(self, time: float, states: Array, actions: Array, population: Population) -> Array:
        return np.zeros_like(states)

    def noise(
        self, time: float, states: Array, actions: Array, population: Population, rng: np.random.Generator
    ) -> Array:
        exposure = population.average(lambda sick, contacts: sick * contacts)
        rate = np.where(states > 0.5, 0.7, 2.5 * actions * exposure)
        return (rng.random(states.shape) < rate * self.dt) * (1 - 2 * states)

    def reward_rates(self, time: float, states: Array, actions: Array, population: Population) -> Parts:
        return {"loneliness": -((1 - actions[:, 0]) ** 2), "sickness": -1.5 * states[:, 0]}


@dataclass(frozen=True, kw_only=True)
class Panic(Walk):
    """The population enters the noise alone: the more that everyone trades, the more prices move."""

    initial_mean: float = 1.5

    def noise(
        self, time: float, states: Array, actions: Array, population: Population, rng: np.random.Generator
    ) -> Array:
        turnover = population.average(lambda _, trades: np.sqrt(trades**2 + 0.1))
        return (0.2 + 0.6 * turnover) * math.sqrt(self.dt) * rng.standard_normal(states.shape)

    def reward_rates(self, time: float, states: Array, actions: Array, population: Population) -> Parts:
        return {"trading": -(actions[:, 0] ** 2) / 2, "holding": -(states[:, 0] ** 2)}

    def terminal_rewards(self, states: Array, population: Population) -> Parts:
        return {"left": -(states[:, 0] ** 2)}


@dataclass(frozen=True, kw_only=True)
class Toll(Walk):
    """A fixed cost of acting, which rises with the share who act. The best policy has a spike beside a broad mode."""

    initial_std: float = 1.0

    def reward_rates(self, time: float, states: Array, actions: Array, population: Population) -> Parts:
        def acting(states: Array, actions: Array) -> Array:
            return 1 - np.exp(-8 * actions[:, 0] ** 2)

        toll = acting(states, actions) * (0.3 + 1.5 * population.average(acting))
        return {"effort": -(actions[:, 0] ** 2) / 4, "toll": -toll}

    def terminal_rewards(self, states: Array, population: Population) -> Parts:
        return {"target": -1.5 * (states[:, 0] - 0.5) ** 2}


@dataclass(frozen=True, kw_only=True)
class Fishery(Walk):
    """Lopsided limits that both bind, a wall, a curved drift, and a price that falls with the whole catch."""

    horizon: float = 3.0
    temperature: float = 0.05
    volatility: float = 0.15
    initial_mean: float = 1.0
    initial_std: float = 0.3

    def action_limits(self) -> tuple[float, float]:
        return 0.0, 0.8

    def confine(self, states: Array) -> Array:
        return np.abs(states)

    def drift(self, time: float, states: Array, actions: Array, population: Population) -> Array:
        return states * (0.8 - 0.5 * states - actions)

    def reward_rates(self, time: float, states: Array, actions: Array, population: Population) -> Parts:
        price = 4 * np.exp(-3 * population.average(lambda stock, effort: (stock * effort)[:, 0]))
        return {"sales": price * states[:, 0] * actions[:, 0], "effort": -0.4 * actions[:, 0]}

    def terminal_rewards(self, states: Array, population: Population) -> Parts:
        return {"stock": np.log1p(states[:, 0])}


@dataclass(frozen=True, kw_only=True)
class Liquidation(Walk):
    """After Cardaliaguet and Lehalle (2018). The mean path is long, and with no noise the spread about it shrinks."""

    horizon: float = 5.0
    steps: int = 50
    volatility: float = 0.0
    action_bound: float = 40.0
    initial_mean: float = 10.0
    initial_std: float = 1.0

    def reward_rates(self, time: float, states: Array, actions: Array, population: Population) -> Parts:
        impact = 0.4 * states[:, 0] * population.mean_action[:, 0]
        return {"impact": impact, "trading": -0.2 * actions[:, 0] ** 2, "holding": -0.1 * states[:, 0] ** 2}

    def terminal_rewards(self, states: Array, population: Population) -> Parts:
        return {"left": -2.5 * states[:, 0] ** 2}


@dataclass(frozen=True, kw_only=True)
class Convoy(Walk):
    """A narrow population that travels far, against a drag that grows with its speed."""

    horizon: float = 4.0
    volatility: float = 0.05
    action_bound: float = 30.0
    initial_mean: float = -12.0

    def reward_rates(self, time: float, states: Array, actions: Array, population: Population) -> Parts:
        drag = actions[:, 0] * (actions[:, 0] / 4 + 0.2 * population.mean_action[:, 0])
        return {"drag": -drag, "straying": -((states - population.mean_state)[:, 0] ** 2) / 2}

    def terminal_rewards(self, states: Array, population: Population) -> Parts:
        return {"depot": -1.5 * (states[:, 0] - 4) ** 2}


@dataclass(frozen=True, kw_only=True)
class Stripes(Walk):
    """Agents gain by keeping whole periods apart. To herd them all into one stripe is a local optimum."""

    horizon: float = 2.0
    initial_std: float = 0.7
    frequency: float = 3.0

    def reward_rates(self, time: float, states: Array, actions: Array, population: Population) -> Parts:
        def waves(states: Array, actions: Array) -> Array:
            return np.hstack([np.cos(self.frequency * states), np.sin(self.frequency * states)])

        in_step = (waves(states, actions) * population.average(waves)).sum(axis=1)
        return {"effort": -(actions[:, 0] ** 2) / 2, "in step": 2 * in_step}


@dataclass(frozen=True, kw_only=True)
class Ripples(Walk):
    """An attraction that changes sign with the distance, and fades. The optimum keeps small outlying groups."""

    horizon: float = 1.5
    steps: int = 30
    volatility: float = 0.4
    initial_mean: float = 1.0
    initial_std: float = 0.6

    def reward_rates(self, time: float, states: Array, actions: Array, population: Population) -> Parts:
        def ripple(own: Array, other: Array) -> Array:
            distance = (other - own)[..., 0]
            return np.cos(4 * distance) * np.exp(-(distance**2) / 20)

        return {"effort": -(actions[:, 0] ** 2) / 2, "in step": 2.5 * population.pairwise(ripple)}


@dataclass(frozen=True, kw_only=True)
class Herd(Walk):
    """An easy problem, with limits and a constant in its reward that should change nothing."""

    steps: int = 20
    limits: tuple[float, float] = (-4.0, 4.0)
    constant: float = 0.0

    def action_limits(self) -> tuple[float, float]:
        return self.limits

    def reward_rates(self, time: float, states: Array, actions: Array, population: Population) -> Parts:
        straying = (states - population.mean_state)[:, 0] ** 2
        return {"effort": -(actions[:, 0] ** 2) / 2, "straying": self.constant - straying}


@dataclass(frozen=True, kw_only=True)
class RotatedImpact(Problem):
    """Independent copies of PriceImpact, seen along axes that mix them all.

    With `unlike` above 1, the copies' trading costs range from 1 to that, so the best actions are correlated.
    """

    copies: int = 10
    unlike: float = 1.0
    volatility: float = 0.5

    holding_cost: ClassVar[float] = 2.0
    impact: ClassVar[float] = 1.75
    terminal_cost: ClassVar[float] = 0.3

    @property
    def state_dim(self) -> int:
        return self.copies

    @property
    def action_dim(self) -> int:
        return self.copies

    @functools.cached_property
    def axes(self) -> Array:
        """`states @ axes` are the copies' own."""
        return np.linalg.qr(np.random.default_rng(0).standard_normal((self.copies, self.copies)))[0]

    @functools.cached_property
    def trading_costs(self) -> Array:
        return np.geomspace(1, self.unlike, self.copies)

    def initial_states(self, count: int, rng: np.random.Generator) -> Array:
        return rng.normal(0.5, 0.3, (count, self.copies)) @ self.axes.T

    def reward_rates(self, time: float, states: Array, actions: Array, population: Population) -> Parts:
        return {
            "trading": -((actions @ self.axes) ** 2) @ self.trading_costs / 2,
            "holding": -self.holding_cost / 2 * (states**2).sum(axis=1),
            "impact": self.impact * (states * population.mean_action).sum(axis=1),
        }

    def terminal_rewards(self, states: Array, population: Population) -> Parts:
        return {"terminal": -self.terminal_cost / 2 * (states**2).sum(axis=1)}

    def gap_of_each_copy(self, policy: Any, objective: str, agents: int = 100_000) -> float:
        """Exploitability or regret over the number of copies. No solver takes so many coordinates."""
        import gymnasium as gym

        env = gym.make_vec("RotatedImpact-v0", agents, copies=self.copies, unlike=self.unlike)
        observations, rng, reward, trades = env.reset(seed=0)[0], np.random.default_rng(1), 0.0, []
        starts = observations[:, 1:] @ self.axes
        for _ in range(self.steps):
            actions, log_probs = policy.sample(observations, rng)
            observations, rewards, *_ = env.step(actions)
            reward += rewards.mean() - self.temperature * self.dt * log_probs.mean()
            trades.append(actions.mean(axis=0) @ self.axes)
        if objective == "mfc":
            best = sum(mf_envs.solve("PriceImpact-v0", "mfc", trading_cost=cost).reward for cost in self.trading_costs)
        else:
            best = self._best_reward(trades, starts)
        return float(best - reward) / self.copies

    def _best_reward(self, trades: list[Array], starts: Array) -> float:
        """Against these mean trades, each copy's value is `-curve x^2 / 2 + slope x + level`."""
        curve, slope, level, dt = np.full(self.copies, self.terminal_cost), 0.0, 0.0, self.dt
        for trade in reversed(trades):
            stiffness = self.trading_costs + curve * dt
            entropy = self.temperature / 2 * np.log(2 * np.pi * self.temperature / stiffness)
            level = level + dt * (slope**2 / (2 * stiffness) + entropy - curve * self.volatility**2 / 2)
            slope = slope * (1 - dt * curve / stiffness) + dt * self.impact * trade
            curve = curve * (1 - dt * curve / stiffness) + dt * self.holding_cost
        return float((-curve * starts**2 / 2 + slope * starts + level).mean(axis=0).sum())


for _problem in (
    Gears,
    Terrace,
    Ring,
    Epidemic,
    Panic,
    Toll,
    Fishery,
    Liquidation,
    Convoy,
    Stripes,
    Ripples,
    Herd,
    RotatedImpact,
):
    mf_envs.register(f"{_problem.__name__}-v0", _problem)
