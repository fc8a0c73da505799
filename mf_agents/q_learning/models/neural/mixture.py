"""The Gibbs policy: a mixture of components that end at the action limits.

A component begins as scores, one for each coordinate. They are Gaussian, or in two or more dimensions of any shape from
that to a uniform disc, with a density proportional to `exp(-u^sharpness)` for a scaled squared length u: a Kotz
distribution. Agents that start at one point and must scatter want such a disc. A shear correlates the scores. Each
then goes through the map that takes a standard normal to the component's own normal, cut off at the limits.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from scipy import special
from torch import Tensor

from mf_agents.q_learning.models.neural import truncation
from mf_envs.interface import Array

_LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)
_VALLEY = math.log(0.5)


class Mixture(NamedTuple):
    """`means` and `log_stds` are `[components, d_a, N]`, `log_weights` `[components, N]`, and `bounds` `[2, d_a, 1]`.

    The long axis is last, since torch is slow along a short one. With one coordinate, `log_sharpness` `[N]` and
    `shear` are None. The shear is lower triangular, with ones on its diagonal.
    """

    means: Tensor
    log_stds: Tensor
    log_weights: Tensor
    log_sharpness: Tensor | None
    shear: Tensor | None
    bounds: Tensor

    def log_prob(self, actions: Array) -> Array:
        rows, (low, high) = actions.reshape(-1, self.means.shape[1]), self.bounds.numpy()[..., 0]
        inside = ((rows >= low) & (rows <= high)).all(axis=1)
        return np.where(inside, self._log_probs(rows), -np.inf)

    @torch.inference_mode()
    def _log_probs(self, actions: Array) -> Array:
        return self.log_density(torch.as_tensor(actions, dtype=torch.float32)).numpy()

    def log_density(self, actions: Tensor) -> Tensor:
        """Of actions `[N, d_a]` inside the limits, with its graph."""
        precisions = torch.exp(-self.log_stds)
        scores, log_slopes = (actions.T - self.means) * precisions, -self.log_stds
        low, high = (self.bounds[:, None] - self.means) * precisions
        near = (torch.minimum(-low, high) < truncation.OUT_OF_REACH).nonzero(as_tuple=True)
        if len(near[0]):
            low, high = low[near].double(), high[near].double()
            mass = truncation.log_mass(low, high)
            gain = -mass
            if self.shear is not None:  # for a Gaussian, the two changes below cancel
                cut = scores[near].double()
                uncut = truncation.to_normal(cut, low, high, mass)
                scores, gain = scores.index_put(near, uncut.to(scores.dtype)), gain + (uncut**2 - cut**2) / 2
            log_slopes = log_slopes.index_put(near, gain.to(scores.dtype), accumulate=True)
        return (self.log_weights + self._of_scores(scores) + log_slopes.sum(dim=1)).logsumexp(dim=0)

    def _of_scores(self, scores: Tensor) -> Tensor:
        if self.log_sharpness is None or self.shear is None:
            return -0.5 * scores[:, 0].square() - _LOG_ROOT_TWO_PI
        half, sharpness = scores.shape[1] / 2, self.log_sharpness.exp()
        log_gamma = torch.lgamma(half / sharpness)
        log_unit = torch.lgamma((half + 1) / sharpness) - log_gamma - math.log(2 * half)
        squares = (self.shear @ scores).square().sum(dim=1)
        # The cap bounds the gradient far outside the edge, where no draw lands.
        powers = torch.exp((sharpness * (torch.log(squares + 1e-6) + log_unit)).clamp(max=math.log(150 + 10 * half)))
        constant = math.lgamma(half) - half * math.log(math.pi)
        return (self.log_sharpness - log_gamma + half * log_unit + constant) - powers

    def sample(self, rng: np.random.Generator) -> tuple[Array, Array]:
        actions = self.draws(rng)
        return actions, self._log_probs(actions)

    def draws(self, rng: np.random.Generator) -> Array:
        noise = rng.standard_normal(self.means.shape[:0:-1])
        # The noise seeds the other draws, so each call takes the same share of the caller's stream.
        rng = np.random.default_rng(noise.view(np.uint64).flat[0])
        scores, levels = self._scores(noise, rng), rng.random(len(noise))
        return self._placed(scores, (levels > np.exp(self.log_weights.numpy()[:-1]).cumsum(axis=0)).sum(axis=0))

    def _scores(self, noise: Array, rng: np.random.Generator) -> Array:
        """Standard normal noise gives their directions, and gamma draws their lengths."""
        if self.log_sharpness is None or self.shear is None:
            return noise
        half, softness = noise.shape[1] / 2, np.exp(-self.log_sharpness.numpy().astype(np.float64))
        log_unit = special.gammaln((half + 1) * softness) - special.gammaln(half * softness) - math.log(2 * half)
        powers = rng.standard_gamma(half * softness) + 1e-300
        stretch = np.sqrt(np.exp(np.log(powers) * softness - log_unit) / np.einsum("ni,ni->n", noise, noise))
        return (noise * stretch[:, None]) @ np.linalg.inv(self.shear.numpy()).T

    def mean(self) -> Array:
        """By Gauss-Hermite quadrature. Near a limit it takes each coordinate's score to be Gaussian."""
        components, dim, count = self.means.shape
        spreads = 1.0 if self.shear is None else np.linalg.norm(np.linalg.inv(self.shear.numpy()), axis=1)
        shares, (nodes, weights) = self.log_weights.double().softmax(dim=0).numpy(), special.roots_hermitenorm(16)
        terms = [
            weight / weights.sum() * shares[index, :, None] * self._placed(np.full((count, dim), node) * spreads, index)
            for index in range(components)
            for node, weight in zip(nodes, weights, strict=True)
        ]
        return np.sum(terms, axis=0)

    def mode(self) -> Array:
        """The weighted mean of the components' middles or, if that lies in a valley, the heaviest component's."""
        components, dim, count = self.means.shape
        middles = np.stack([self._placed(np.zeros((count, dim)), component) for component in range(components)])
        weights = np.exp(self.log_weights.numpy().astype(np.float64))
        mean = np.einsum("hn,hni->ni", weights / weights.sum(axis=0), middles)
        heaviest = middles[weights.argmax(axis=0), np.arange(count)]
        there, here = map(self._log_probs, (heaviest, mean))
        return np.where((here < there + _VALLEY)[:, None], heaviest, mean)

    def _placed(self, scores: Array, components: Array | int) -> Array:
        rows = np.arange(len(scores))
        mean, log_std = (each.numpy()[components, :, rows].astype(np.float64) for each in (self.means, self.log_stds))
        std = np.exp(log_std)
        low, high = self.bounds.numpy()[..., 0]
        below, above = (low - mean) / std, (high - mean) / std
        if (near := np.minimum(-below, above) < truncation.OUT_OF_REACH).any():
            scores = scores.copy()
            scores[near] = truncation.from_normal(scores[near], below[near], above[near])[0]
        # A draw that rounds to a limit would count as clipped.
        return (mean + std * scores).clip(np.nextafter(low, high), np.nextafter(high, low))
