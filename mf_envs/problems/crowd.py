from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from mf_envs.interface import Array
from mf_envs.populations import Population
from mf_envs.problems.base import Problem, jump_counts

_BOTH_AXES = np.ones(2)


def _squared_lengths(vectors: Array) -> Array:
    return (vectors * vectors).dot(_BOTH_AXES)


@dataclass(frozen=True, kw_only=True)
class CrowdAversion(Problem):
    """A crowd crosses the plane to a target, and everyone dislikes being near the others.

    The second example of Wei, Yu and Yuan. The planner spreads the crowd wider than the game does.

    Spaces: the observation is `[t, x_1, x_2]`, and the action is a velocity.
    Dynamics: `dX = a dt + volatility dW + dJ`, where J jumps at `jump_rate` by `N(0, jump_std^2 I)`.
    Reward: `r = -effort_weight/2 |a|^2 - crowd_weight K`, where K is the population's mean of
    `exp(-|y - x|^2 / (2 crowd_radius^2))`, and `g = -target_weight/2 |x - target|^2 - confinement_weight/2 |x|^2`.
    Arguments: the fields below. In the paper the four weights are c_a, w_C, w_T and w_R, and the radius is l.
    """

    horizon: float = 5.0
    steps: int = 100
    discount_rate: float = 0.1
    temperature: float = 2.0
    volatility: float = 0.2
    action_bound: float = 25.0
    start: tuple[float, float] = (-2.0, 0.0)
    target: tuple[float, float] = (2.0, 0.0)
    jump_rate: float = 0.5
    jump_std: float = 0.1
    effort_weight: float = 1.0
    crowd_weight: float = 100.0
    crowd_radius: float = 0.8
    target_weight: float = 10.0
    confinement_weight: float = 0.1

    state_dim: ClassVar[int] = 2
    action_dim: ClassVar[int] = 2
    positive: ClassVar[tuple[str, ...]] = ("effort_weight", "crowd_radius")
    non_negative: ClassVar[tuple[str, ...]] = (
        "jump_rate",
        "jump_std",
        "crowd_weight",
        "target_weight",
        "confinement_weight",
    )

    def initial_states(self, count: int, rng: np.random.Generator) -> Array:
        return np.full((count, 2), self.start)

    def noise(
        self, time: float, states: Array, actions: Array, population: Population, rng: np.random.Generator
    ) -> Array:
        # Given the number of jumps, they and the diffusion add up to one Gaussian.
        jumps = jump_counts(self.jump_rate * self.dt, len(states), rng)
        variance = self.volatility**2 * self.dt + (0 if jumps is None else self.jump_std**2 * jumps)
        return rng.standard_normal(states.shape) * variance**0.5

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

    def state_names(self) -> list[str]:
        return ["east", "north"]

    def action_names(self) -> list[str]:
        return ["velocity east", "velocity north"]
