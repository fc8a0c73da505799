"""Three changes to a round's rewards, each from the step model. Every tensor begins with the axes `[K, M, n]`."""

import dataclasses
from typing import NamedTuple

import torch
from torch import Tensor

from mf_agents.q_learning.martingale import Batch
from mf_agents.q_learning.models.neural.groups import Scene
from mf_agents.q_learning.models.neural.step_model import StepModel


class Change(NamedTuple):
    rates: Tensor
    terminal: Tensor

    def added_to(self, batch: Batch, share: float = 1.0) -> Batch:
        terminal = None if batch.terminal_rewards is None else batch.terminal_rewards + share * self.terminal
        return dataclasses.replace(
            batch, reward_rates=batch.reward_rates + share * self.rates, terminal_rewards=terminal
        )


def effect_on_others(model: StepModel, scene: Scene, prices: Tensor) -> Change:
    """The planner's term: what each agent does to the others' rewards, and to the worth of their moves."""
    one = prices.new_ones(1)
    running = model.rewards.effects(scene.running, one) + model.moves.effects(scene.running, scene.grouped(prices))
    return Change(scene.ungrouped(running), scene.ungrouped(model.terminal.effects(scene.final, one))[0])


def catching_up(model: StepModel, met: Scene, present: Scene, prices: Tensor) -> Change:
    """What lone agents would have earned more among each other, than among the past episodes that they met.

    Their populations are too alike for the test of an effect, so the network counts as far as it beats the line.
    An imagined effect does little harm here: the two populations become the same as the policy settles.
    """

    def gain(name: str, part: str) -> Tensor:
        predictor = getattr(model, name)
        if not (trust := predictor.over_line.trust()).any():
            return prices.new_zeros(1, 1, 1, 1)
        now, then = (scene.ungrouped(predictor.guess(getattr(scene, part))) for scene in (present, met))
        return trust * (now - then)

    rates = gain("rewards", "running")[..., 0] + (gain("moves", "running") * prices).sum(dim=-1)
    return Change(rates, gain("terminal", "final")[0, ..., 0])


def luck(model: StepModel, scene: Scene, prices: Tensor) -> Change:
    """The worth of each move's noise. Its mean is zero, so taking it out of G only cuts variance."""
    surprises = model.move_figures(scene.paths) - scene.ungrouped(model.moves.predict(scene.running))
    # The square of a move counts only where its variance is simple. Elsewhere the error of that would be a bias.
    noisy, steady = model.noisy_coordinates(), model.moves.over_line.trust().chunk(2)[1] == 0
    return Change((prices * surprises) @ torch.cat([noisy, noisy & steady]).to(prices.dtype), prices.new_zeros(1))
