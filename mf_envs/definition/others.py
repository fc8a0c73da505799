"""The agents that a `Population` stands for, as weighted sums over them."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from mf_envs.definition.kernels import Periods, kernel_mean_at, kernel_sums
from mf_envs.definition.pairs import PairFunction, pair_means, pair_means_within
from mf_envs.interface import Array, read_only, to_array

RowFunction: TypeAlias = Callable[[Array, Array], Array]


class Others:
    """Whom each of N agents meets, with weights that add up to 1. Each method gives a weighted sum for each agent."""

    def sum(self, function: RowFunction) -> Array:
        raise NotImplementedError

    def kernel_sum(self, radius: float, periods: Periods) -> Array:
        raise NotImplementedError

    def pair_sum(self, function: PairFunction) -> Array:
        raise NotImplementedError

    def state_sum(self) -> Array:
        return self.sum(lambda states, _: states)

    def action_sum(self) -> Array:
        return self.sum(lambda _, actions: actions)


class Cohorts(Others):
    """Each agent meets the rest of its block of `size` consecutive agents."""

    def __init__(self, states: Array, actions: Array, size: int) -> None:
        self._states, self._actions, self._size = states, actions, size

    def sum(self, function: RowFunction) -> Array:
        values = to_array(function(self._states, self._actions))
        grouped = values.reshape(-1, self._size, *values.shape[1:])
        kind = np.complex128 if values.dtype.kind == "c" else np.float64
        if values.size > len(values):  # over several columns, einsum is four times as fast
            others = np.einsum("bn...->b...", grouped, dtype=kind, casting="unsafe")[:, None] - grouped
        else:
            others = np.add.reduce(grouped, axis=1, keepdims=True, dtype=kind) - grouped
        others *= 1 / (self._size - 1)
        return others.reshape(values.shape)

    def kernel_sum(self, radius: float, periods: Periods) -> Array:
        grouped = self._states.reshape(-1, self._size, self._states.shape[1])
        return np.maximum(kernel_sums(grouped, grouped, radius, periods).ravel() - 1, 0) / (self._size - 1)

    def pair_sum(self, function: PairFunction) -> Array:
        return pair_means_within(function, self._states.reshape(-1, self._size, self._states.shape[1]))


class ParticleGroups(Others):
    """Agents in the states `own` are dealt in equal blocks to B groups of others, `[B, P, .]`."""

    def __init__(self, own: Array, states: Array, actions: Array) -> None:
        self.own, self.states, self.actions = own, states, actions

    def for_agents(self, own: Array) -> "ParticleGroups":
        return ParticleGroups(own, self.states, self.actions)

    def for_each_agent(self, values: Array) -> Array:
        count = len(self.own)
        return values if len(values) == count else np.repeat(values, count // len(values), axis=0)

    def sum(self, function: RowFunction) -> Array:
        values = row_values(function, self.states, self.actions, len(self.own) // len(self.states))
        return self.for_each_agent(values.mean(axis=1))

    def kernel_sum(self, radius: float, periods: Periods) -> Array:
        if periods is None and len(self.own) == 1:
            return kernel_mean_at(self.own, self.states[0], radius)
        groups, size, dim = self.states.shape
        return kernel_sums(self.own.reshape(groups, -1, dim), self.states, radius, periods).ravel() / size

    def pair_sum(self, function: PairFunction) -> Array:
        return pair_means(function, self.own.reshape(len(self.states), -1, self.own.shape[1]), self.states)


def row_values(function: RowFunction, states: Array, actions: Array, agents: int) -> Array:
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
