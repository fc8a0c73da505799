"""The numbers behind a picture: a population as it plays a policy, and that policy's draws at chosen points."""

from typing import NamedTuple

import numpy as np

from mf_envs.checks import as_finite_array
from mf_envs.interface import Array, PolicyLike, spawn_rng
from mf_envs.problems.base import Problem
from mf_envs.problems.layout import limits_of
from mf_envs.simulator import OwnCohort, Simulator, draw_actions
from mf_envs.truth.draws import QuantileGenerator

COHORTS, COHORT_SIZE = 8, 1024
_MOST_TIMES, _MOST_NUMBERS = 100, 20_000_000
DRAWS = 64  # at each point


class Sample(NamedTuple):
    """`observations` are `[times, N, 1 + d]`, and end at the horizon. `actions` have one row fewer."""

    times: Array
    observations: Array
    actions: Array


def sample_population(problem: Problem, policy: PolicyLike) -> Sample:
    """Every policy meets the same noise, so two pictures differ by their policies alone."""
    kept = np.unique(np.linspace(0, problem.steps, _MOST_TIMES + 1).round().astype(int))
    affordable = _MOST_NUMBERS // (len(kept) * (problem.state_dim + problem.action_dim))
    size = min(max(affordable, 64), COHORT_SIZE)
    simulator = Simulator(problem, size * int(np.clip(affordable // size, 1, COHORTS)), OwnCohort(size), add=None)
    simulator.reset(spawn_rng(0, "picture"))
    rng, observations, actions = spawn_rng(0, "picture's policy"), [], []
    for step in range(problem.steps):
        seen = simulator.observations()
        outcome, _ = simulator.play(policy, rng)
        if step in kept:
            observations.append(seen)
            actions.append(outcome.actions.astype(np.float32))
    return Sample(kept * problem.dt, np.stack([*observations, simulator.observations()]), np.stack(actions))


class _EvenDraws(QuantileGenerator):
    """Each run of `DRAWS` rows gets the same levels, which cover (0, 1) evenly. So a policy's mean looks smooth."""

    def levels(self, shape: tuple[int, ...]) -> Array | None:
        axis = next((axis for axis, size in enumerate(shape) if size and size % DRAWS == 0), None)
        if axis is None:
            return None
        one_run = (*shape[:axis], DRAWS, *shape[axis + 1 :])
        ranks = np.random.Generator.random(self, one_run).argsort(axis=axis)
        return (ranks.take(np.arange(shape[axis]) % DRAWS, axis=axis) + 0.5) / DRAWS


def sample_actions(problem: Problem, policy: PolicyLike, observations: Array) -> Array:
    """The actions as they would be played, `[N, draws, d_a]`."""
    count = len(observations) * DRAWS
    drawn, _ = draw_actions(policy, observations.astype(np.float32).repeat(DRAWS, axis=0), _EvenDraws(0))
    actions = as_finite_array("The action", drawn, (count, problem.action_dim))
    return actions.clip(*limits_of(problem)).reshape(len(observations), DRAWS, -1)
