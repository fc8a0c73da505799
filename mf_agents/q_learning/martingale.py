"""The martingale increments G, whose orthogonality to test functions is what the agent learns from."""

import dataclasses
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from mf_agents.q_learning.data import Model, Points
from mf_envs.definition.record import PublicRecord


class Terms(NamedTuple):
    """G, J and q at each transition, `[K, M, n]`, with their graphs."""

    increments: Tensor
    values: Tensor
    q_values: Tensor


@dataclass(frozen=True)
class Batch:
    """One round of play, as an update sees it. Its axes are the step, the test policy and the agent: `[K, M, n]`."""

    record: PublicRecord
    """The problem's public record."""
    points: Points
    """They have a row for each step, and one for the end."""
    reward_rates: Tensor
    """`[K, M, n]`."""
    terminal_rewards: Tensor | None
    """`[M, n]`, or None if the model itself gives the value at the horizon."""
    round: int
    """It counts from 1."""
    progress: float
    """It runs from 0 towards 1 over the budget."""

    def terms(self, model: Model) -> Terms:
        """The increments `G = exp(-beta dt) J' - J + (r - q) dt`, the values `J` and the `q` values, with their
        graphs.
        """
        values = model.value(self.points)
        q_values = model.q(self.points.map(lambda tensor: tensor[:-1]))
        ahead = values[1:]
        if self.terminal_rewards is not None:
            ahead = torch.cat([values[1:-1], self.terminal_rewards[None]])
        increments = self.record.discount * ahead - values[:-1] + (self.reward_rates - q_values) * self.record.dt
        return Terms(increments, values[:-1], q_values)

    @property
    def discounts(self) -> Tensor:
        """The discount factor from the start to each step."""
        return self.record.discount ** self.points.steps[:-1].to(self.reward_rates.dtype)

    def returns(self, rates: Tensor) -> Tensor:
        """`[K + 1, M, n]`: from each step on, the discounted sum of these rates and of the terminal reward."""
        final = torch.zeros_like(rates[0]) if self.terminal_rewards is None else self.terminal_rewards
        return forward_sums(torch.cat([rates * self.record.dt, final[None]]), self.record.discount)

    def first_agents(self, count: int) -> "Batch":
        """The first few agents of each test policy."""
        return dataclasses.replace(
            self,
            points=self.points.map(lambda tensor: tensor[:, :, :count]),
            reward_rates=self.reward_rates[:, :, :count],
            terminal_rewards=None if self.terminal_rewards is None else self.terminal_rewards[:, :count],
        )

    def chunks(self, size: int, dtype: torch.dtype) -> Iterator["Batch"]:
        """Runs of steps with about `size` transitions each, so that memory does not grow with the batch."""
        steps = len(self.reward_rates)
        length = max(8, size // self.reward_rates[0].numel())
        for first in range(0, steps, length):
            terminal = self.terminal_rewards if first + length >= steps else None
            yield dataclasses.replace(
                self,
                points=self.points.map(lambda tensor, first=first: tensor[first : first + length + 1]).to(dtype),
                reward_rates=self.reward_rates[first : first + length].to(dtype),
                terminal_rewards=None if terminal is None else terminal.to(dtype),
            )


def forward_sums(terms: Tensor, decay: float) -> Tensor:
    """At each step, its term and the later ones, each `decay` times the weight of the one before."""
    sums = terms.clone()
    for step in reversed(range(len(sums) - 1)):
        sums[step].add_(sums[step + 1], alpha=decay)
    return sums
