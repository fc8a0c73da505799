from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from mf_envs.definition.common import GaussianStart
from mf_envs.definition.coordinates import Coordinate, Real
from mf_envs.definition.population import Population
from mf_envs.interface import Array


@dataclass(frozen=True, kw_only=True)
class Tournament(GaussianStart):
    r"""Workers earn a wage for their output, and a prize for their rank.

    After Bayraktar and Zhang. The game is a rat race. The prizes add up to nearly the same whatever anyone does, so the
    planner calls it off, and works for the wage alone.

    ## Spaces
    The state $x$ is the output so far, and the action $a$ is the effort.

    ## Dynamics
    ```math
    dX = a\,dt + \sigma\,dW
    ```

    ## Reward
    ```math
    \begin{aligned}
    r &= -\frac{a^2}{2} \\
    g &= w\,x + p\,R^2 \\
    R &= \mathbb{E}_y \frac{1}{1 + e^{(y - x) / h}}
    \end{aligned}
    ```
    The rank $R$ is a mean over the others' outputs.

    ## Notes
    The general solver gives its reference solutions. The rank is a mean over pairs, so the last step's time grows with
    the square of a cohort.
    """

    volatility: float = 0.5
    initial_std: float = 0.3
    wage: float = 0.5
    """$w$: the pay for a unit of output."""
    prize: float = 3.0
    """$p$: the prize for coming first."""
    rank_width: float = 0.1
    """$h$: the lead that counts as a clear one."""

    positive: ClassVar[tuple[str, ...]] = ("rank_width",)

    def state_coordinates(self) -> list[Coordinate]:
        return [Real("output")]

    def action_coordinates(self) -> list[Real]:
        return [Real("effort", -self.action_bound, self.action_bound)]

    def reward_rates(self, time: float, states: Array, actions: Array, population: Population) -> dict[str, Array]:
        return {"effort": -0.5 * actions[:, 0] ** 2}

    def terminal_rewards(self, states: Array, population: Population) -> dict[str, Array]:
        # The logistic function, as a tanh, which cannot overflow.
        lead = population.pairwise(lambda own, other: np.tanh((own[..., 0] - other[..., 0]) / (2 * self.rank_width)))
        return {"wage": self.wage * states[:, 0], "prize": self.prize * ((1 + lead) / 2) ** 2}
