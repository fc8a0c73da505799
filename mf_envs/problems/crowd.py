from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from mf_envs.definition.common import jump_counts
from mf_envs.definition.coordinates import Coordinate, Real
from mf_envs.definition.population import Population
from mf_envs.definition.problem import Problem
from mf_envs.interface import Array

_BOTH_AXES = np.ones(2)


def _squared_lengths(vectors: Array) -> Array:
    return (vectors * vectors).dot(_BOTH_AXES)


@dataclass(frozen=True, kw_only=True)
class CrowdAversion(Problem):
    r"""A crowd crosses the plane to a target, and everyone dislikes being near the others.

    The second example of Wei, Yu and Yuan. The planner spreads the crowd wider than the game does.

    ## Spaces
    The state $x$ is a place in the plane, and the action $a$ is a velocity.

    ## Dynamics
    ```math
    dX = a\,dt + \sigma\,dW + dJ
    ```
    $J$ jumps at random times, by a Gaussian amount in each coordinate.

    ## Reward
    ```math
    \begin{aligned}
    r &= -\frac{c_a}{2}\,\|a\|^2 - w_C\,\mathbb{E}_y \exp\left(-\frac{\|y - x\|^2}{2\ell^2}\right) \\
    g &= -\frac{w_T}{2}\,\|x - x^*\|^2 - \frac{w_R}{2}\,\|x\|^2
    \end{aligned}
    ```
    $\mathbb{E}_y$ is the mean over the others' places.

    ## Notes
    The action bound is wide because the best policy scatters the crowd in its first step. In a large cohort the
    kernel's mean costs linear time, and is right to 1e-4. It has a solver of its own, which takes a few minutes at new
    parameters.
    """

    horizon: float = 5.0
    steps: int = 100
    discount_rate: float = 0.1
    temperature: float = 2.0
    volatility: float = 0.2
    action_bound: float = 25.0
    start: tuple[float, float] = (-2.0, 0.0)
    """Where everyone begins."""
    target: tuple[float, float] = (2.0, 0.0)
    """$x^*$: where everyone wants to end."""
    jump_rate: float = 0.5
    """The jumps in a unit of time."""
    jump_std: float = 0.1
    """The standard deviation of a jump, in each coordinate."""
    effort_weight: float = 1.0
    """$c_a$: the cost of speed."""
    crowd_weight: float = 100.0
    """$w_C$: the cost of company."""
    crowd_radius: float = 0.8
    r"""$\ell$: how far company is felt."""
    target_weight: float = 10.0
    """$w_T$: the cost of missing the target."""
    confinement_weight: float = 0.1
    """$w_R$: the cost of ending far from the origin."""

    positive: ClassVar[tuple[str, ...]] = ("effort_weight", "crowd_radius")
    non_negative: ClassVar[tuple[str, ...]] = (
        "jump_rate",
        "jump_std",
        "crowd_weight",
        "target_weight",
        "confinement_weight",
    )

    def state_coordinates(self) -> list[Coordinate]:
        return [Real("east"), Real("north")]

    def action_coordinates(self) -> list[Real]:
        return [Real(f"velocity {way}", -self.action_bound, self.action_bound) for way in ("east", "north")]

    def initial_states(self, count: int, rng: np.random.Generator) -> Array:
        return np.full((count, 2), self.start)

    def noise(
        self, time: float, states: Array, actions: Array, population: Population, rng: np.random.Generator
    ) -> Array:
        # Given the number of jumps, they and the diffusion add up to one Gaussian.
        jumps = jump_counts(self.jump_rate * self.dt, len(states), rng)
        variance = self.volatility**2 * self.dt
        if jumps is None:
            return rng.normal(0.0, variance**0.5, states.shape)
        return rng.standard_normal(states.shape) * (variance + self.jump_std**2 * jumps) ** 0.5

    def reward_rates(self, time: float, states: Array, actions: Array, population: Population) -> dict[str, Array]:
        return {
            "effort": -self.effort_weight / 2 * _squared_lengths(actions),
            "crowd": -self.crowd_weight * population.kernel_mean(self.crowd_radius),
        }

    def terminal_rewards(self, states: Array, population: Population | None = None) -> dict[str, Array]:
        return {
            "target": -self.target_weight / 2 * _squared_lengths(states - self.target),
            "confinement": -self.confinement_weight / 2 * _squared_lengths(states),
        }

    def final_statistics(self, states: Array) -> dict[str, Array]:
        return {"final_distance": np.sqrt(_squared_lengths(states - self.target))}

    def landmarks(self) -> dict[str, tuple[float, ...]]:
        return {"start": self.start, "target": self.target}
