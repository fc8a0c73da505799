"""A policy at some states. The loop and the agent know any policy by these four methods alone."""

import math
from typing import Protocol

import numpy as np

from mf_envs.interface import Array


class Distribution(Protocol):
    def sample(self, rng: np.random.Generator) -> tuple[Array, Array]:
        """Actions `[..., d_a]`, and their log densities."""

    def log_prob(self, actions: Array) -> Array: ...

    def mean(self) -> Array: ...

    def mode(self) -> Array:
        """The deterministic action."""


class Gaussian:
    """With a `root`, its precision is `root root'`, and `std` is one over that triangle's diagonal."""

    def __init__(self, mean: Array, std: Array, root: Array | None = None) -> None:
        self._mean, self._std, self._root = mean, std, root

    def sample(self, rng: np.random.Generator) -> tuple[Array, Array]:
        noise = rng.standard_normal(self._mean.shape)
        if self._root is None:
            return self._mean + self._std * noise, self._log_density(noise)
        shifts = np.linalg.solve(self._root.swapaxes(-1, -2), noise[..., None])[..., 0]
        return self._mean + shifts, self._log_density(noise)

    def log_prob(self, actions: Array) -> Array:
        misses = actions - self._mean
        return self._log_density(misses / self._std if self._root is None else (misses[..., None] * self._root).sum(-2))

    def _log_density(self, noise: Array) -> Array:
        logs = -0.5 * (noise * noise + math.log(2 * math.pi)) - np.log(self._std)
        return logs[..., 0] if logs.shape[-1] == 1 else logs.sum(axis=-1)  # a sum of one is slow

    def mean(self) -> Array:
        return self._mean

    mode = mean
