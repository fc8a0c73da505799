from dataclasses import dataclass
from typing import ClassVar

from mf_envs.definition.common import LinearQuadraticProblem
from mf_envs.definition.coordinates import Coordinate, Real
from mf_envs.definition.population import Population
from mf_envs.interface import Array


@dataclass(frozen=True, kw_only=True)
class SystemicRisk(LinearQuadraticProblem):
    r"""Banks borrow and lend, and their reserves revert to the mean.

    After Carmona, Fouque and Sun. The population enters the dynamics. Game and planner agree.

    ## Spaces
    The state $x$ is the log reserve, and the action $a$ is the rate of borrowing.

    ## Dynamics
    ```math
    dX = \left(\kappa\,(m - X) + a\right)\,dt + \sigma\,dW
    ```
    $m$ is the population's mean log reserve.

    ## Reward
    ```math
    \begin{aligned}
    r &= -\frac{a^2}{2} + q\,a\,(m - x) - \frac{\varepsilon}{2}\,(m - x)^2 \\
    g &= -\frac{c}{2}\,(m - x)^2
    \end{aligned}
    ```

    ## Notes
    Its reference solutions are exact.
    """

    action_bound: float = 20.0
    mean_reversion: float = 1.0
    r"""$\kappa$: how fast lending among banks evens out their reserves."""
    incentive: float = 1.0
    """$q$: the reward for borrowing when short, and for lending when long."""
    deviation_cost: float = 10.0
    r"""$\varepsilon$: the cost of being far from the mean."""
    terminal_cost: float = 0.0
    """$c$: the same, at the end."""

    non_negative: ClassVar[tuple[str, ...]] = ("mean_reversion", "deviation_cost", "terminal_cost")

    def state_coordinates(self) -> list[Coordinate]:
        return [Real("log reserve")]

    def action_coordinates(self) -> list[Real]:
        return [Real("borrowing rate", -self.action_bound, self.action_bound)]

    def drift(self, time: float, states: Array, actions: Array, population: Population) -> Array:
        return self.mean_reversion * (population.mean_state - states) + actions

    def reward_rates(self, time: float, states: Array, actions: Array, population: Population) -> dict[str, Array]:
        action, shortfall = actions[:, 0], (population.mean_state - states)[:, 0]
        return {
            "effort": -0.5 * action**2,
            "incentive": self.incentive * action * shortfall,
            "deviation": -self.deviation_cost / 2 * shortfall**2,
        }

    def terminal_rewards(self, states: Array, population: Population) -> dict[str, Array]:
        return {"terminal": -self.terminal_cost / 2 * (population.mean_state - states)[:, 0] ** 2}
