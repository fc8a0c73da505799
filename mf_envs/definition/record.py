"""What a learner may know of a problem. The layout of an observation and the discounted sum follow from that."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from mf_envs.definition.coordinates import Coordinate, Real
from mf_envs.interface import Array

_ROWS_AT_ONCE = 4096


@dataclass(frozen=True)
class PublicRecord:
    """All that a learner may know of a problem besides its spaces: `env.unwrapped.public_record`."""

    horizon: float
    """The length of an episode."""
    steps: int
    """The steps in it."""
    dt: float
    """The length of a step."""
    discount: float
    """One step's discount factor, which most libraries call `gamma`."""
    temperature: float
    """The weight of the policy's entropy: the paper's gamma. One step's bonus is `temperature * dt` times it."""
    cohort_size: int
    """The agents that meet each other. It is 1 for lone agents."""
    state_coordinates: tuple[Coordinate, ...] = field(default=(), compare=False)
    """As the problem declares them, or else as they are inferred from a short simulation."""
    action_coordinates: tuple[Real, ...] = field(default=(), compare=False)
    """With the action limits."""
    splits_last_reward: bool = field(default=True, compare=False)
    """Whether `info` tells the terminal reward apart from the last step's running one. `adapt` cannot."""

    @staticmethod
    def observe(times: Any, states: Array) -> Array:
        """The observations `[N, 1 + d]` of agents in the states `[N, d]`."""
        observations = np.empty((len(states), 1 + states.shape[1]), np.float32)
        observations[:, 0], observations[:, 1:] = times, states
        return observations

    @staticmethod
    def split(observations: Array) -> tuple[Array, Array]:
        """The times and the states in these observations."""
        return observations[..., 0], observations[..., 1:]

    def step_of(self, times: Any, or_horizon: bool = False) -> Array:
        """The index of the step that begins nearest to each time. Nobody acts at the horizon, which has `steps`."""
        return np.clip(np.rint(times / self.dt), 0, self.steps - 1 + or_horizon).astype(np.intp)

    def returns(self, reward_rates: Any, terminal_rewards: Any = 0.0, log_probs: Any = 0.0) -> Array:
        """The discounted sum over an episode, with the entropy bonus. Rates and log densities are `[steps, ...]`."""
        discounts = self.discount ** np.arange(self.steps + 1)
        rates = np.subtract(reward_rates, self.temperature * np.asarray(log_probs))
        return np.tensordot(discounts[:-1] * self.dt, rates, 1) + discounts[-1] * terminal_rewards

    def by_step(self, function: Callable[..., Any], observations: Array, *more: Array, or_horizon: bool = False) -> Any:
        """`function(step, states, *more)` on a few rows of one step at a time. It gives an array, or several."""
        times, states = self.split(observations := np.asarray(observations))
        steps = self.step_of(times, or_horizon)
        if not (steps != steps[:1]).any():
            step = int(steps.max(initial=0))
            order: Any = np.s_[:]
            if len(steps) <= _ROWS_AT_ONCE:
                return function(step, states, *more)
            pieces = (np.s_[first : first + _ROWS_AT_ONCE] for first in range(0, len(steps), _ROWS_AT_ONCE))
            found = [function(step, states[rows], *(each[rows] for each in more)) for rows in pieces]
        else:
            groups = [np.flatnonzero(steps == step) for step in np.unique(steps)]
            found = [
                self.by_step(function, observations[rows], *(each[rows] for each in more), or_horizon=or_horizon)
                for rows in groups
            ]
            order = np.argsort(np.concatenate(groups), kind="stable")
        if isinstance(found[0], tuple):
            return tuple(np.concatenate(parts)[order] for parts in zip(*found, strict=True))
        return np.concatenate(found)[order]
