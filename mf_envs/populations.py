"""What a problem may ask about the others, at one moment."""

from collections.abc import Callable
from typing import Any, Protocol

import numpy as np

from mf_envs.interface import Array, read_only, to_array
from mf_envs.kernels import kernel_mean_at, kernel_sums
from mf_envs.pairs import PairFunction, pair_means, pair_means_within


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

    def pairwise(self, function: PairFunction) -> Array:
        """`[N, ...]`: the mean over the others of `function(own_states, other_states)`.

        The two broadcast against each other, with the coordinate on the last axis, so write `own[..., 0]`.
        """


def row_values(function: Callable[[Array, Array], Array], states: Array, actions: Array, agents: int) -> Array:
    """`function` on the others `[B, P, .]`, as `[B, P, ...]`, for `agents` who ask in each group.

    It may use an earlier answer, such as `mean_state`, and then needs as many rows at a time as that has.
    """

    def on(rows: slice | Array) -> Array:
        values = to_array(function(*(read_only(a[:, rows].reshape(-1, a.shape[2])) for a in (states, actions))))
        return values.reshape(len(states), -1, *values.shape[1:])

    size = states.shape[1]
    try:
        return on(slice(None))
    except ValueError:
        if size == agents:
            raise
    chunks = [on(np.arange(first, first + agents) % size) for first in range(0, size, agents)]
    return np.concatenate(chunks, axis=1)[:, :size]


class Cohorts:
    """Each agent meets the rest of its block of `size` consecutive agents."""

    def __init__(self, states: Array, actions: Array, size: int) -> None:
        self._states, self._actions, self._size = states, actions, size
        self._mean_state: Array | None = None

    def _mean_of_others(self, values: Array) -> Array:
        grouped = values.reshape(-1, self._size, *values.shape[1:])
        kind = np.complex128 if values.dtype.kind == "c" else np.float64
        others = np.add.reduce(grouped, axis=1, keepdims=True, dtype=kind) - grouped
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
        return self._mean_of_others(to_array(function(self._states, self._actions)))

    def pairwise(self, function: PairFunction) -> Array:
        return pair_means_within(function, self._states.reshape(-1, self._size, self._states.shape[1]))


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
    """One step of `Paths`. The agents are dealt to its groups in equal blocks."""

    def __init__(self, paths: Paths, step: int, states: Array) -> None:
        self._paths, self._step, self._states = paths, step, states

    def for_agents(self, states: Array) -> "Recorded":
        """The same others, as agents in other states meet them."""
        return Recorded(self._paths, self._step, states)

    def _for_each_agent(self, values: Array) -> Array:
        count = len(self._states)
        return values if len(values) == count else np.repeat(values, count // len(values), axis=0)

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
        values = row_values(function, states, actions, len(self._states) // len(states))
        return self._for_each_agent(values.mean(axis=1))

    def pairwise(self, function: PairFunction) -> Array:
        others = self._paths.states[self._step]
        return pair_means(function, self._states.reshape(len(others), -1, others.shape[2]), others)


class Watched:
    """A population that notes whether it is asked anything."""

    def __init__(self, population: Any) -> None:
        self._population, self.asked = population, False

    def __getattr__(self, name: str) -> Any:
        self.asked = True
        return getattr(self._population, name)
