from dataclasses import dataclass
from typing import ClassVar

from mf_envs.definition.common import LinearQuadraticProblem
from mf_envs.definition.coordinates import Coordinate, Real
from mf_envs.definition.population import Population
from mf_envs.interface import Array


@dataclass(frozen=True, kw_only=True)
class PriceImpact(LinearQuadraticProblem):
    r"""Traders hold an inventory, whose price moves with their mean rate of trading.

    In the game they sell. The planner has them buy, to lift the price of what they hold.

    ## Spaces
    The state $x$ is the inventory, and the action $a$ is the rate of buying.

    ## Dynamics
    ```math
    dX = a\,dt + \sigma\,dW
    ```

    ## Reward
    ```math
    \begin{aligned}
    r &= -\frac{c_a}{2}\,a^2 - \frac{c_x}{2}\,x^2 + \kappa\,x\,u \\
    g &= -\frac{c_g}{2}\,x^2
    \end{aligned}
    ```
    $u$ is the population's mean action.

    ## Notes
    Its reference solutions are exact. In continuous time, from a horizon of about 1.55 the planner's reward is
    unbounded, unless the action limits hold it. With 50 steps that begins a little later.
    """

    volatility: float = 0.5
    initial_mean: float = 0.5
    initial_std: float = 0.3
    trading_cost: float = 1.0
    """$c_a$: the cost of trading fast."""
    holding_cost: float = 2.0
    """$c_x$: the cost of holding an inventory."""
    impact: float = 1.75
    r"""$\kappa$: how far the mean rate of trading moves the price."""
    terminal_cost: float = 0.3
    """$c_g$: the cost of what is left at the end."""

    positive: ClassVar[tuple[str, ...]] = ("trading_cost",)
    non_negative: ClassVar[tuple[str, ...]] = ("holding_cost", "terminal_cost")

    def state_coordinates(self) -> list[Coordinate]:
        return [Real("inventory")]

    def action_coordinates(self) -> list[Real]:
        return [Real("trading rate", -self.action_bound, self.action_bound)]

    def reward_rates(self, time: float, states: Array, actions: Array, population: Population) -> dict[str, Array]:
        inventory = states[:, 0]
        return {
            "trading": -self.trading_cost / 2 * actions[:, 0] ** 2,
            "holding": -self.holding_cost / 2 * inventory**2,
            "impact": self.impact * inventory * population.mean_action[:, 0],
        }

    def terminal_rewards(self, states: Array, population: Population) -> dict[str, Array]:
        return {"terminal": -self.terminal_cost / 2 * states[:, 0] ** 2}
