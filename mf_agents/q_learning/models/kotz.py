"""The Gibbs policy: a Gaussian, or in two or more dimensions any shape from that to a uniform disc.

Its density is proportional to `exp(-u^sharpness)`, where u is a scaled squared distance from the mean: a Kotz
distribution. Agents that start at one point and must scatter want a disc of velocities with a sharp edge, which
no Gaussian gives.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from scipy.special import gammaln
from torch import Tensor

from mf_envs.interface import Array


class Kotz(NamedTuple):
    """`log_std` is each coordinate's, whatever the sharpness. `log_sharpness` is None for a Gaussian."""

    mean: Tensor
    log_std: Tensor
    log_sharpness: Tensor | None

    def log_prob(self, actions: Tensor) -> Tensor:
        half = actions.shape[-1] / 2
        squares = _sum_last(((actions - self.mean) * torch.exp(-self.log_std)).square())
        if self.log_sharpness is None:
            return -0.5 * squares - _sum_last(self.log_std) - half * math.log(2 * math.pi)
        sharpness = self.log_sharpness.exp()
        log_gamma = torch.lgamma(half / sharpness)
        log_unit = torch.lgamma((half + 1) / sharpness) - log_gamma - math.log(2 * half)
        # The cap bounds the gradient far outside the edge, where no draw lands.
        powers = torch.exp((sharpness * (torch.log(squares + 1e-6) + log_unit)).clamp(max=5))
        return self.log_sharpness - powers - log_gamma + half * log_unit - _sum_last(self.log_std) + _constant(half)

    def sample(self, noise: Array) -> tuple[Array, Array]:
        """Actions and log densities from standard normal `noise`. Zero noise gives the mean."""
        mean, log_std, half = self.mean.numpy(), self.log_std.numpy(), noise.shape[-1] / 2
        ones = np.ones(noise.shape[-1])
        squares, log_scale = (noise * noise) @ ones, log_std @ ones
        if self.log_sharpness is None or not noise.any():
            return mean + np.exp(log_std) * noise, -0.5 * squares - log_scale - half * math.log(2 * math.pi)
        log_sharpness = self.log_sharpness.numpy().astype(np.float64)
        softness = np.exp(-log_sharpness)
        log_gamma = gammaln(half * softness)
        log_unit = gammaln((half + 1) * softness) - log_gamma - math.log(2 * half)
        # The noise gives the direction, and seeds the radius, so each call takes the same share of the stream.
        powers = np.random.default_rng(noise.view(np.uint64).flat[0]).standard_gamma(half * softness) + 1e-300
        stretch = np.sqrt(np.exp(np.log(powers) * softness - log_unit) / squares)
        log_probs = log_sharpness - powers - log_gamma + half * log_unit - log_scale + _constant(half)
        return mean + np.exp(log_std) * noise * stretch[..., None], log_probs


def _constant(half: float) -> float:
    return math.lgamma(half) - half * math.log(math.pi)


def _sum_last(tensor: Tensor) -> Tensor:
    # torch's own sum is slow over a short last axis.
    first, *rest = tensor.unbind(-1)
    return sum(rest, first)
