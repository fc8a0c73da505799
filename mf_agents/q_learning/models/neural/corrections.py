"""Three changes to a round's rewards, each from the dynamics model. Every tensor begins with the axes `[K, M, n]`."""

import dataclasses
from typing import NamedTuple

import torch
from torch import Tensor

from mf_agents.q_learning.martingale import Batch
from mf_agents.q_learning.models.neural.dynamics_model import DynamicsModel
from mf_agents.q_learning.models.neural.groups import GroupedPaths


class Change(NamedTuple):
    rates: Tensor
    terminal: Tensor

    def added_to(self, batch: Batch, sign: int = 1) -> Batch:
        terminal = None if batch.terminal_rewards is None else batch.terminal_rewards + sign * self.terminal
        return dataclasses.replace(
            batch, reward_rates=batch.reward_rates + sign * self.rates, terminal_rewards=terminal
        )


def externality(model: DynamicsModel, grouped: GroupedPaths, derivatives: Tensor) -> Change:
    """The linear functional derivative, in the measure, of the others' rewards and of the value of their moves.

    Agents are compared with their cohort's mean reward, which holds one part in N of each agent's effect on the
    others. So the derivative counts N / (N - 1) times, as in Bessel's correction.
    """
    factor = derivatives.new_tensor([grouped.cohort_size / (grouped.cohort_size - grouped.groups.among)])
    running = model.rewards.externalities(grouped.running, factor) + model.moves.externalities(
        grouped.running, factor * grouped.grouped(derivatives)
    )
    return Change(grouped.ungrouped(running), grouped.ungrouped(model.terminal.externalities(grouped.final, factor))[0])


def stale_population(model: DynamicsModel, met: GroupedPaths, present: GroupedPaths, derivatives: Tensor) -> Change:
    """What lone agents would have earned more among each other, than among the past episodes that they met.

    Their populations are too alike to test for an effect, so the network counts as far as it beats the linear model.
    A spurious effect does little harm here: the two populations become the same as the policy settles.
    """

    def gain(name: str, part: str) -> Tensor:
        predictor = getattr(model, name)
        if not (trust := predictor.over_linear.trust()).any():
            return derivatives.new_zeros(1, 1, 1, 1)
        now, then = (grouped.ungrouped(predictor.guess(getattr(grouped, part))) for grouped in (present, met))
        return trust * (now - then)

    rates = gain("rewards", "running")[..., 0] + (gain("moves", "running") * derivatives).sum(dim=-1)
    return Change(rates, gain("terminal", "final")[0, ..., 0])


def control_variate(model: DynamicsModel, surprises: Tensor, derivatives: Tensor) -> Change:
    """Each move's noise, times the value's gradient. Its mean is zero, so taking it out of G only cuts variance."""
    # The square of a move counts only where its variance is simple. Elsewhere the error of that would be a bias.
    noisy, steady = model.noisy_coordinates(), model.moves.over_linear.trust().chunk(2)[1] == 0
    return Change(
        (derivatives * surprises) @ torch.cat([noisy, noisy & steady]).to(derivatives.dtype), derivatives.new_zeros(1)
    )
