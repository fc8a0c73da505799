from dataclasses import dataclass

import numpy as np

from mf_envs.definition.common import GaussianStart
from mf_envs.definition.coordinates import Coordinate, Periodic, Real
from mf_envs.definition.population import Population
from mf_envs.interface import Array


@dataclass(frozen=True, kw_only=True)
class Kuramoto(GaussianStart):
    r"""Oscillators on a circle pay for being out of phase with the others.

    After Carmona, Cormier and Soner. The planner keeps them closer together than the game does.

    ## Spaces
    The state $x$ is a phase, wrapped to $[-\pi, \pi)$, and the action $a$ is a frequency.

    ## Dynamics
    ```math
    dX = a\,dt + \sigma\,dW
    ```

    ## Reward
    ```math
    \begin{aligned}
    r &= -\frac{a^2}{2} - \kappa\,\left(1 - \mathbb{E}_y \cos(x - y)\right) \\
    g &= 0
    \end{aligned}
    ```
    $\mathbb{E}_y$ is the mean over the others' phases.

    ## Notes
    The general solver gives its reference solutions. Solutions and scores report the `order` at the horizon, which is
    the size of $\mathbb{E} e^{iX}$. Over a long horizon the game keeps its order only above $\kappa = \beta\sigma^2 +
    \sigma^4 / 2$, which is 1.5 at the defaults. Above it, a start that is spread evenly round the circle has several
    equilibria, and the solution's notes say so.
    """

    horizon: float = 5.0
    discount_rate: float = 1.0
    initial_mean: float = 0.0
    """The mean of the first phases, which are Gaussian before they are wrapped."""
    coupling: float = 3.0
    r"""$\kappa$: the cost of being out of phase."""

    def state_coordinates(self) -> list[Coordinate]:
        return [Periodic("phase", -np.pi, np.pi)]

    def action_coordinates(self) -> list[Real]:
        return [Real("frequency", -self.action_bound, self.action_bound)]

    def reward_rates(self, time: float, states: Array, actions: Array, population: Population) -> dict[str, Array]:
        # cos(x - y) splits into a part for each agent, so the cost is linear in a cohort's size.
        others = population.average(lambda phases, _: np.exp(-1j * phases[:, 0]))
        agreement = (np.exp(1j * states[:, 0]) * others).real
        return {"effort": -0.5 * actions[:, 0] ** 2, "discord": -self.coupling * (1 - agreement)}

    def final_statistics(self, states: Array) -> dict[str, Array]:
        return {"order": np.exp(1j * states[:, 0])}
