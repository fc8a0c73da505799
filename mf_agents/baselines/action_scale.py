"""The size of action that a baseline's networks take for one, so that a generous limit does not set it."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from gymnasium.spaces import Box
from stable_baselines3.common.distributions import SquashedDiagGaussianDistribution
from torch import Tensor, nn

from mf_envs.interface import Array

# Shares of the range. Limits that are tight, or vast, say what the problem's units are.
_SMALLEST, _LARGEST = 1 / 400, 1 / 8


@dataclass(frozen=True)
class ActionScale:
    """A first policy plays about `start`, give or take `unit`. All between `low` and `high` is in reach."""

    low: Array
    high: Array
    unit: Array

    @property
    def start(self) -> Array:
        """As near to zero as leaves room on both sides."""
        room = np.minimum(2 * self.unit, (self.high - self.low) / 2)
        return np.clip(0, self.low + room, self.high - room)

    @property
    def share(self) -> Array:
        """`unit`, where SAC and TD3 keep their actions: between -1 and 1."""
        return 2 * self.unit / (self.high - self.low)

    def fit_squashed(self, model: Any) -> None:
        """SAC and TD3 stretch tanh over the limits. Keep that reach, and rescale what their networks give and get."""
        share = torch.as_tensor(self.share, dtype=torch.float32)
        start = torch.as_tensor((2 * self.start - self.low - self.high) / (self.high - self.low), dtype=torch.float32)
        gain = share / (1 - start**2)  # over the slope of tanh there
        centre, log_gain = start.atanh(), gain.log()

        def to_squash(_: nn.Module, __: Any, outputs: Tensor) -> Tensor:
            return centre + gain * outputs

        def to_units(_: nn.Module, inputs: tuple[Tensor]) -> Tensor:
            observations, actions = inputs[0].tensor_split([-len(share)], dim=1)
            return torch.cat([observations, (actions - start) / share], dim=1)

        if hasattr(model.actor, "log_std"):  # SAC
            model.actor.mu.register_forward_hook(to_squash)
            model.actor.log_std.register_forward_hook(lambda _, __, outputs: outputs + log_gain)
            model.actor.action_dist = _DensityInUnits(share)
        else:
            for actor in (model.actor, model.actor_target):
                actor.mu[-2].register_forward_hook(to_squash)
        for network in (*model.critic.q_networks, *model.critic_target.q_networks):
            network.register_forward_pre_hook(to_units)
        # The warm-up draws evenly from the model's space. The policy keeps the whole one.
        ends = np.clip(self.start + np.outer([-2, 2], self.unit), self.low, self.high).astype(np.float32)
        model.action_space = Box(*ends)


class _DensityInUnits(SquashedDiagGaussianDistribution):
    """Otherwise SAC's values would hold a constant entropy that grows with the limits."""

    def __init__(self, share: Tensor) -> None:
        super().__init__(len(share))
        self._log_share = share.log().sum()

    def log_prob(self, actions: Tensor, gaussian_actions: Tensor | None = None) -> Tensor:
        return super().log_prob(actions, gaussian_actions) + self._log_share


def first_unit(low: Array, high: Array, action_scale: float) -> Array:
    return np.clip(action_scale, _SMALLEST * (high - low), _LARGEST * (high - low))
