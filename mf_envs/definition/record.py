"""What a learner may know of a problem. The layout of an observation and the discounted sum follow from that."""

from collections.abc import Callable, Sequence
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
        times, states = self.split(np.asarray(observations))
        if not (times != times[:1]).any():  # as in every rollout, which is spared the sorting
            return _in_pieces(function, int(self.step_of(times[:1], or_horizon).max(initial=0)), states, *more)
        steps = self.step_of(times, or_horizon)
        groups = {int(step): np.flatnonzero(steps == step) for step in np.unique(steps)}
        found = [_in_pieces(function, step, *(each[rows] for each in (states, *more))) for step, rows in groups.items()]
        return _joined(found, np.argsort(np.concatenate(list(groups.values()))))


def _in_pieces(function: Callable[..., Any], step: int, *arrays: Array) -> Any:
    if len(arrays[0]) <= _ROWS_AT_ONCE:
        return function(step, *arrays)
    starts = range(0, len(arrays[0]), _ROWS_AT_ONCE)
    return _joined([function(step, *(each[start : start + _ROWS_AT_ONCE] for each in arrays)) for start in starts])


def _joined(pieces: Sequence[Any], order: Array | slice = np.s_[:]) -> Any:
    if isinstance(pieces[0], tuple):
        return tuple(_joined(parts, order) for parts in zip(*pieces, strict=True))
    return np.concatenate(pieces)[order]
