import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from mf_envs.arguments import MAX_DIMENSION, as_count
from mf_envs.definition.coordinates import Coordinate, Real, numbered
from mf_envs.definition.population import Population
from mf_envs.definition.problem import Problem
from mf_envs.interface import Array


@dataclass(frozen=True, kw_only=True)
class Flocking(Problem):
    r"""Birds match their neighbours' velocity.

    After Cucker and Smale, and Nourian, Caines and Malhamé. Game and planner nearly agree.

    ## Spaces
    The state is all positions $x$, then all velocities $v$. The action $a$ is an acceleration.

    ## Dynamics
    ```math
    \begin{aligned}
    dx &= v\,dt \\
    dv &= a\,dt + \sigma\,dW
    \end{aligned}
    ```
    Each coordinate starts from a Gaussian with variance 1, and with mean 0 for a position and 1 for a velocity.

    ## Reward
    ```math
    \begin{aligned}
    r &= -\frac{\|a\|^2}{2} - \lambda\,\left\|\mathbb{E}_{y, w} \frac{w - v}{(1 + \|y - x\|^2)^\delta}\right\|^2 \\
    g &= 0
    \end{aligned}
    ```
    The mean is over the others' positions $y$ and velocities $w$.

    ## Notes
    At `range_decay=0` it is linear-quadratic: its solution is exact in any dimension, game and planner both earn
    -1.2584 for each, and a step's time is linear in a cohort. Otherwise the general solver takes it, at `dimension=1`
    only, and a step's time grows with the square of a cohort.
    """

    horizon: float = 2.0
    steps: int = 40
    volatility: float = 0.3
    alignment: float = 2.0
    r"""$\lambda$: the cost of flying otherwise than the neighbours."""
    range_decay: float = 0.5
    r"""$\delta$: how fast a bird's pull fades with distance."""
    dimension: int = 1
    """The axes of the space that they fly in."""

    positive: ClassVar[tuple[str, ...]] = ("dimension",)
    non_negative: ClassVar[tuple[str, ...]] = ("alignment", "range_decay")

    def state_coordinates(self) -> list[Coordinate]:
        as_count("state_dim", 2 * self.dimension, maximum=MAX_DIMENSION)
        return [Real(name) for word in ("position", "velocity") for name in numbered(word, self.dimension)]

    def action_coordinates(self) -> list[Real]:
        return [Real(name, -self.action_bound, self.action_bound) for name in numbered("acceleration", self.dimension)]

    def initial_states(self, count: int, rng: np.random.Generator) -> Array:
        return rng.standard_normal((count, self.state_dim)) + np.repeat([0, 1], self.dimension)

    def drift(self, time: float, states: Array, actions: Array, population: Population) -> Array:
        return np.concatenate([states[:, self.dimension :], actions], axis=1)

    def noise(
        self, time: float, states: Array, actions: Array, population: Population, rng: np.random.Generator
    ) -> Array:
        shocks = np.zeros(states.shape)
        shocks[:, self.dimension :] = rng.normal(0, self.volatility * math.sqrt(self.dt), actions.shape)
        return shocks

    def reward_rates(self, time: float, states: Array, actions: Array, population: Population) -> dict[str, Array]:
        if self.range_decay:
            pull = population.pairwise(self._pull)
        else:  # every bird counts alike, which needs no pairs
            pull = (population.mean_state - states)[:, self.dimension :]
        return {"effort": -0.5 * (actions**2).sum(axis=1), "alignment": -self.alignment * (pull**2).sum(axis=1)}

    def _pull(self, own: Array, other: Array) -> Array:
        gaps = other - own
        distances = (gaps[..., : self.dimension] ** 2).sum(axis=-1, keepdims=True)
        return gaps[..., self.dimension :] / (1 + distances) ** self.range_decay
