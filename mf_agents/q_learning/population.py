"""The loop's estimate of the population, from round to round."""

import numpy as np

from mf_agents.common.learner import EnvSpaces
from mf_agents.q_learning.data import Estimate
from mf_agents.q_learning.estimators import Estimator
from mf_agents.q_learning.rollout import Rollout
from mf_envs.interface import Array

_KEPT_PARTICLES = 128


class EstimatedPopulation:
    """`flow` is the estimate under the learnt policy, which is what a trained agent meets."""

    def __init__(self, task: EnvSpaces, estimator: Estimator) -> None:
        self.estimator, rows = estimator, (task.record.steps + 1, 1, 2)
        self.flow = Estimate(
            np.zeros((*rows, task.state_dim), np.float32), np.zeros((*rows, task.action_dim), np.float32)
        )
        self.last: Estimate | None = None  # under each test policy

    def for_tests(self, rollout: Rollout, rng: np.random.Generator) -> Estimate:
        """What the test policies meet while they play: the estimate from the round before."""
        if self.last is None:
            first = rollout.first_states(int(rng.integers(2**31)))
            first = np.resize(first, (max(2, len(first)), first.shape[1]))  # a population is at least two
            states = np.broadcast_to(first, (len(self.flow.states), 1, *first.shape))
            self._keep(states, np.zeros((*states.shape[:3], self.flow.actions.shape[3]), np.float32))
        if self.last is not None and self.last.states.shape[1] == rollout.policies:
            return self.last
        return Estimate(self.flow.states.repeat(rollout.policies, 1), self.flow.actions.repeat(rollout.policies, 1))

    def update(self, states: Array, actions: Array, rng: np.random.Generator) -> Estimate:
        estimate = self.estimator.update(states, actions, rng)
        arrays = [np.asarray(array, np.float32) for array in estimate[:2]]
        for array, played in zip(arrays, (states, actions), strict=True):
            if array.ndim != 4 or array.shape[:2] + array.shape[3:] != played.shape[:2] + played.shape[3:]:
                wanted = f"({played.shape[0]}, {played.shape[1]}, particles, {played.shape[3]})"
                raise ValueError(f"The estimator's particles must have shape {wanted}, not {array.shape}.")
        self._keep(*arrays)
        return Estimate(arrays[0], arrays[1], estimate.is_cohort)

    def _keep(self, states: Array, actions: Array) -> None:
        self.last = Estimate(_thinned(states), _thinned(actions))
        states, actions = (array.reshape(len(array), 1, -1, array.shape[3]) for array in self.last[:2])
        self.flow = Estimate(_thinned(states), _thinned(actions))


def _thinned(particles: Array) -> Array:
    """A bounded number of them, shifted to the mean of them all."""
    if particles.shape[2] <= _KEPT_PARTICLES:
        return np.array(particles)
    kept = particles[:, :, np.linspace(0, particles.shape[2] - 1, _KEPT_PARTICLES).astype(int)]
    # A product is much faster than NumPy's mean over an inner axis.
    whole, part = (np.full((1, each.shape[2]), 1 / each.shape[2], each.dtype) @ each for each in (particles, kept))
    return kept + (whole - part)
