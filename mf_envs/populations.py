"""What a problem may ask about the others, at one moment."""

from collections.abc import Callable
from typing import Protocol

import numpy as np

from mf_envs.interface import Array, read_only
from mf_envs.kernels import kernel_mean_at, kernel_sums


class Population(Protocol):
    """The population of each of `N` agents, which never includes the agent itself."""

    @property
    def mean_state(self) -> Array:
        """`[N, d]`."""

    @property
    def mean_action(self) -> Array:
        """`[N, d_a]`. It is zero at the horizon, where nobody acts."""

    def kernel_mean(self, radius: float) -> Array:
        """`[N]`: the mean of exp(-|y - x|^2 / (2 radius^2)) over the others' states y."""

    def average(self, function: Callable[[Array, Array], Array]) -> Array:
        """`[N, ...]`: the mean over the others of `function(states, actions)`, which works row by row."""


class Cohorts:
    """Each agent meets the rest of its block of `size` consecutive agents."""

    def __init__(self, states: Array, actions: Array, size: int) -> None:
        self._states, self._actions, self._size = states, actions, size
        self._mean_state: Array | None = None

    def _mean_of_others(self, values: Array) -> Array:
        grouped = values.reshape(-1, self._size, *values.shape[1:])
        others = np.add.reduce(grouped, axis=1, keepdims=True, dtype=np.float64) - grouped
        others *= 1 / (self._size - 1)
        return others.reshape(values.shape)

    @property
    def mean_state(self) -> Array:
        if self._mean_state is None:
            self._mean_state = read_only(self._mean_of_others(self._states))
        return self._mean_state

    @property
    def mean_action(self) -> Array:
        return read_only(self._mean_of_others(self._actions))

    def kernel_mean(self, radius: float) -> Array:
        grouped = self._states.reshape(-1, self._size, self._states.shape[1])
        return np.maximum(kernel_sums(grouped, grouped, radius).ravel() - 1, 0) / (self._size - 1)

    def average(self, function: Callable[[Array, Array], Array]) -> Array:
        return self._mean_of_others(function(self._states, self._actions))


class Paths:
    """Whole episodes of `P` others, for each of `B` groups: states and actions `[steps + 1, B, P, .]`."""

    def __init__(self, states: Array, actions: Array) -> None:
        self.states, self.actions = states, actions
        self.mean_states, self.mean_actions = states.mean(axis=2), actions.mean(axis=2)

    def replace(self, slot: int, states: Array, actions: Array) -> None:
        """Put one more episode `[steps + 1, B, .]` in the place of an old one."""
        size = self.states.shape[2]
        self.mean_states += (states - self.states[:, :, slot]) / size
        self.mean_actions += (actions - self.actions[:, :, slot]) / size
        self.states[:, :, slot], self.actions[:, :, slot] = states, actions


class Recorded:
    """One step of `Paths`. There is a group for each agent, or one group for all."""

    def __init__(self, paths: Paths, step: int, states: Array) -> None:
        self._paths, self._step, self._states = paths, step, states

    def _for_each_agent(self, values: Array) -> Array:
        count = len(self._states)
        return values if len(values) == count else np.repeat(values, count, axis=0)

    @property
    def mean_state(self) -> Array:
        return read_only(self._for_each_agent(self._paths.mean_states[self._step]))

    @property
    def mean_action(self) -> Array:
        return read_only(self._for_each_agent(self._paths.mean_actions[self._step]))

    def kernel_mean(self, radius: float) -> Array:
        others = self._paths.states[self._step]
        if len(self._states) == 1:
            return kernel_mean_at(self._states, others[0], radius)
        groups, size, dim = others.shape
        return kernel_sums(self._states.reshape(groups, -1, dim), others, radius).ravel() / size

    def average(self, function: Callable[[Array, Array], Array]) -> Array:
        states, actions = self._paths.states[self._step], self._paths.actions[self._step]
        groups, size, _ = states.shape
        values = function(*(read_only(rows.reshape(groups * size, -1)) for rows in (states, actions)))
        return self._for_each_agent(values.reshape(groups, size, *values.shape[1:]).mean(axis=1))
