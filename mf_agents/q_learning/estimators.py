"""How the agent estimates a population that it never sees, from its own states and actions."""

from typing import Protocol

import numpy as np

from mf_agents.common.learner import State
from mf_agents.q_learning.data import Estimate
from mf_envs.interface import Array


class Estimator(Protocol):
    """An estimator of your own. Give it `state_dict()` and `load_state_dict(state)` too, if it has state to save."""

    def update(self, states: Array, actions: Array, rng: np.random.Generator) -> Estimate:
        """Take in one round `[K + 1, M, n, .]`, where n agents or episodes played each of M test policies."""


class CohortEstimator:
    """The agents that played one test policy side by side are its population."""

    def update(self, states: Array, actions: Array, rng: np.random.Generator) -> Estimate:
        return Estimate(states, actions, is_cohort=True)


class _AcrossEpisodes:
    """Keeps arrays from round to round. States and actions lie side by side on their last axis."""

    def __init__(self) -> None:
        self._episodes = 0
        self._kept: dict[str, Array] = {}

    def update(self, states: Array, actions: Array, rng: np.random.Generator) -> Estimate:
        paths = np.concatenate([states, actions], axis=-1)
        if any(array.shape[:2] != paths.shape[:2] for array in self._kept.values()):
            self._episodes, self._kept = 0, {}  # another number of test policies: begin again
        for index in range(paths.shape[2]):
            self._episodes += 1
            self._add(paths[:, :, index], rng)
        particles, dim = self._particles(), states.shape[-1]
        return Estimate(particles[..., :dim].astype(np.float32), particles[..., dim:].astype(np.float32))

    def _add(self, path: Array, rng: np.random.Generator) -> None:
        raise NotImplementedError

    def _particles(self) -> Array:
        return self._kept["particles"]

    def state_dict(self) -> State:
        return {"episodes": self._episodes, "kept": self._kept}

    def load_state_dict(self, state: State) -> None:
        self._episodes, self._kept = state["episodes"], dict(state["kept"])


class RunningMoments(_AcrossEpisodes):
    """`(1 - rho_j) mu + rho_j delta` with `rho_j = j^-decay`, kept as each coordinate's mean and variance."""

    def __init__(self, decay: float) -> None:
        super().__init__()
        self._decay = decay

    def _add(self, path: Array, rng: np.random.Generator) -> None:
        rate = self._episodes**-self._decay
        mean = self._kept.get("mean", np.zeros(path.shape))
        gap = path - mean
        variance = (1 - rate) * (self._kept.get("variance", 0) + rate * gap * gap)
        self._kept = {"mean": mean + rate * gap, "variance": variance}

    def _particles(self) -> Array:
        """Two particles a coordinate have those moments."""
        mean, dim = self._kept["mean"], self._kept["mean"].shape[-1]
        directions = np.concatenate([np.eye(dim), -np.eye(dim)])
        return mean[:, :, None] + np.sqrt(dim * self._kept["variance"])[:, :, None] * directions


class RunningParticles(_AcrossEpisodes):
    """The same average as particles: episode j replaces each stored path with probability `j^-decay`."""

    def __init__(self, particles: int, decay: float) -> None:
        super().__init__()
        self._count, self._decay = particles, decay

    def _add(self, path: Array, rng: np.random.Generator) -> None:
        particles = self._kept.get("particles")
        if particles is None:
            particles = self._kept["particles"] = np.repeat(path[:, :, None], self._count, axis=2)
        policies, slots = np.nonzero(rng.random(particles.shape[1:3]) < self._episodes**-self._decay)
        particles[:, policies, slots] = path[:, policies]


class BatchAverage(_AcrossEpisodes):
    """Every `period` episodes, their average replaces the share `rate` of the particles."""

    def __init__(self, particles: int, period: int, rate: float) -> None:
        super().__init__()
        self._count, self._period, self._rate = particles, period, rate

    def _add(self, path: Array, rng: np.random.Generator) -> None:
        if not self._kept:
            self._kept["particles"] = np.repeat(path[:, :, None], self._count, axis=2)
            self._kept["waiting"] = np.repeat(path[:, :, None], self._period, axis=2)
        self._kept["waiting"][:, :, (self._episodes - 1) % self._period] = path
        if self._episodes % self._period == 0:
            # The first batch replaces everything, since one episode was no estimate.
            share = 1 if self._episodes == self._period else self._rate
            slots = rng.permutation(self._count)[: max(1, round(share * self._count))]
            sources = np.resize(rng.permutation(self._period), len(slots))
            self._kept["particles"][:, :, slots] = self._kept["waiting"][:, :, sources]
