"""A Stable-Baselines3 model as a policy that can be scored, with log densities in the problem's units."""

import contextlib
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from stable_baselines3.common.distributions import DiagGaussianDistribution
from stable_baselines3.common.policies import ActorCriticPolicy
from stable_baselines3.sac.policies import SACPolicy
from stable_baselines3.td3.policies import TD3Policy

from mf_envs.interface import Array

_ROWS_AT_ONCE = 4096


class SB3Policy:
    """`unit` is one unit of the model's action, in the problem's."""

    def __init__(self, model: Any, normalize: Any, unit: Array | float) -> None:
        self._network: Any = getattr(model, "policy", None)
        gaussian = isinstance(getattr(self._network, "action_dist", None), DiagGaussianDistribution)
        supported = isinstance(self._network, SACPolicy | TD3Policy) or (
            isinstance(self._network, ActorCriticPolicy) and gaussian
        )
        if not supported or model.use_sde:
            raise ValueError(
                "as_policy takes a PPO, A2C, SAC, TD3 or DDPG model without use_sde. For anything else, write an "
                "object with sample(observations, rng)."
            )
        self._normalize = normalize or model.get_vec_normalize_env()
        self._unit = np.broadcast_to(unit, model.action_space.shape)

    def sample(self, observations: Array, rng: np.random.Generator | None) -> tuple[Array, Array | None]:
        if self._normalize is not None:
            observations = self._normalize.normalize_obs(np.asarray(observations))
        inputs = torch.as_tensor(observations, dtype=torch.float32, device=self._network.device)
        with torch.no_grad(), _evaluating(self._network):
            pieces = [self._head(part) for part in inputs.split(_ROWS_AT_ONCE)]
        means, log_stds = (torch.cat(tensors).double().cpu().numpy() for tensors in zip(*pieces, strict=True))
        if isinstance(self._network, TD3Policy):
            return self._network.unscale_action(means) * self._unit, None
        noise = np.zeros(means.shape) if rng is None else rng.standard_normal(means.shape)
        actions = means + np.exp(log_stds) * noise
        log_probs = -0.5 * (noise**2 + math.log(2 * math.pi)) - log_stds - np.log(self._unit)
        if isinstance(self._network, SACPolicy):
            space = self._network.action_space
            log_slope = 2 * (math.log(2) - np.logaddexp(actions, -actions))  # of tanh
            log_probs -= log_slope + np.log((space.high - space.low) / 2)  # type: ignore[attr-defined]
            actions = self._network.unscale_action(np.tanh(actions))
        return actions * self._unit, log_probs.sum(axis=1)

    def _head(self, inputs: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
        if isinstance(self._network, TD3Policy):
            means = self._network.actor(inputs)
            return means, torch.zeros_like(means)
        if isinstance(self._network, SACPolicy):
            return self._network.actor.get_action_dist_params(inputs)[:2]
        normal = self._network.get_distribution(inputs).distribution
        return normal.loc, normal.scale.log()


@contextlib.contextmanager
def _evaluating(network: torch.nn.Module) -> Iterator[None]:
    """As `predict` does. In training mode dropout would be on, and a batch norm would learn from these rows."""
    training = [module for module in network.modules() if module.training]
    for module in training:
        module.training = False
    try:
        yield
    finally:
        for module in training:
            module.training = True
