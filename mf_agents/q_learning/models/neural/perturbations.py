"""Test policies for the dynamics model alone: the learnt policy, disturbed at random.

A large cohort hardly varies from round to round, so its effect cannot be told from that of time. Disturbed ones do.
"""

import math
from typing import NamedTuple

import numpy as np

from mf_agents.common.learner import EnvSpaces
from mf_agents.q_learning.models.neural.mixture import Mixture
from mf_envs.interface import Array

_SIZE, _LOG_RANGE = 0.6, 1.2  # in the scale of the actions


class Perturbations:
    """For each agent: a shift, its change over time, more noise, and a gain on each coordinate of the state.

    The second half of a cohort shares one, which moves the population. Each of the first half has its own, so that
    what it meets says nothing of what it does itself. Only those test the population's effect.
    """

    def __init__(self, task: EnvSpaces, cohorts: int, agents: int, rng: np.random.Generator) -> None:
        self._task, dim = task, task.state_dim
        sizes = _SIZE * np.exp(rng.uniform(-_LOG_RANGE, _LOG_RANGE, (cohorts, agents, 1, 1)))
        self._terms = sizes * rng.standard_normal((cohorts, agents, 3 + dim, task.action_dim))
        self._terms[:, :, 3:] /= math.sqrt(dim)
        self._terms[:, agents // 2 :] = self._terms[:, -1:]

    def at(self, step: int, coordinates: Array, which: slice, rng: np.random.Generator) -> Array:
        """`[m, n, d_a]`, for the agents of these cohorts, whose scaled states are `coordinates`."""
        terms = self._terms[which]
        shift, swing, noise = terms[:, :, :3].transpose(2, 0, 1, 3)
        lean = np.einsum("mni,mnia->mna", np.tanh(coordinates / 2), terms[:, :, 3:])
        wave = math.cos(2 * math.pi * step / self._task.record.steps)
        return lean + shift + swing * wave + noise * rng.standard_normal(noise.shape)


class Perturbed(NamedTuple):
    """Its actions are folded back inside the limits. Clipping would not perturb a policy that presses on one."""

    policy: Mixture
    changes: Array
    task: EnvSpaces

    def sample(self, rng: np.random.Generator) -> tuple[Array, Array]:
        actions, high = (
            self.policy.draws(rng).reshape(self.changes.shape) + self.changes,
            np.array(self.task.action_high),
        )
        span = high - self.task.action_low
        return high - np.abs((actions - high + span) % (2 * span) - span), np.zeros(actions.shape[:2])
