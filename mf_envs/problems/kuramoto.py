from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from mf_envs.interface import Array
from mf_envs.populations import Population
from mf_envs.problems.base import Problem


@dataclass(frozen=True, kw_only=True)
class Kuramoto(Problem):
    """Oscillators on a circle pay for being out of phase with the others.

    After Carmona, Cormier and Soner. Over a long horizon the game keeps its order, `|E exp(iX)|`, only above
    `coupling = discount_rate volatility^2 + volatility^4 / 2`.

    Spaces: the observation is `[t, phase]`, and the action is a frequency.
    Dynamics: `dX = a dt + volatility dW`, wrapped to `[-pi, pi)`.
    Reward: `r = -a^2/2 - coupling (1 - E' cos(x - y))`, where E' is the mean over the others' y, and `g = 0`.
    Arguments: the fields below.
    """

    horizon: float = 5.0
    discount_rate: float = 1.0
    initial_mean: float = 0.0
    initial_std: float = 1.0
    coupling: float = 3.0

    non_negative: ClassVar[tuple[str, ...]] = ("initial_std",)

    def initial_states(self, count: int, rng: np.random.Generator) -> Array:
        return rng.normal(self.initial_mean, self.initial_std, (count, 1))

    def confine(self, states: Array) -> Array:
        return (states + np.pi) % (2 * np.pi) - np.pi

    def reward_rates(self, time: float, states: Array, actions: Array, population: Population) -> dict[str, Array]:
        # cos(x - y) splits into a part for each agent, so the cost is linear in a cohort's size.
        others = population.average(lambda phases, _: np.exp(-1j * phases[:, 0]))
        agreement = (np.exp(1j * states[:, 0]) * others).real
        return {"effort": -0.5 * actions[:, 0] ** 2, "discord": -self.coupling * (1 - agreement)}

    def final_statistics(self, states: Array) -> dict[str, Array]:
        return {"order": np.exp(1j * states[:, 0])}

    def state_names(self) -> list[str]:
        return ["phase"]

    def action_names(self) -> list[str]:
        return ["frequency"]
