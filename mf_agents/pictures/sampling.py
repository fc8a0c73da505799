"""The numbers behind a picture: a population as it plays a policy, and that policy's draws at chosen points."""

from typing import NamedTuple

import numpy as np

from mf_envs.arguments import as_finite_array
from mf_envs.black_box import cohorts_of
from mf_envs.definition.layout import layout_of
from mf_envs.definition.problem import Problem
from mf_envs.definition.record import PublicRecord
from mf_envs.interface import Array, PolicyLike, spawn_rng
from mf_envs.sampling.draws import QuantileGenerator
from mf_envs.simulator import draw_actions

COHORTS, COHORT_SIZE = 8, 1024
_MOST_TIMES, _MOST_NUMBERS, _MOST_EPISODES = 100, 20_000_000, 256
DRAWS = 64  # at each point


class PopulationSample(NamedTuple):
    """`observations` are `[times, N, 1 + d]`, and end at the horizon. `actions` have one row fewer."""

    times: Array
    observations: Array
    actions: Array

    @property
    def states(self) -> Array:
        return PublicRecord.split(self.observations)[1]


def sample_population(problem: Problem, policy: PolicyLike) -> PopulationSample:
    """Every policy meets the same noise, so two pictures differ by their policies alone."""
    kept = np.unique(np.linspace(0, problem.steps, _MOST_TIMES + 1).round().astype(int))
    affordable = _MOST_NUMBERS // (len(kept) * (problem.state_dim + problem.action_dim))
    size = min(max(affordable, 64), COHORT_SIZE)
    count = size * int(np.clip(affordable // size, 1, COHORTS))
    simulator, rngs = (
        cohorts_of(problem, count, size, False),
        (spawn_rng(0, "picture's policy"), spawn_rng(0, "picture")),
    )
    states, actions = [], []
    for _ in range(min(-(-count // simulator.count), _MOST_EPISODES)):  # a user's own simulator has fewer agents
        steps = [step for index, step in enumerate(simulator.episode(policy, *rngs)) if index in kept]
        states.append([*(step.states for step in steps), simulator.states])
        actions.append([step.actions for step in steps])
    times = kept * problem.dt
    return PopulationSample(
        times,
        np.stack(list(map(PublicRecord.observe, times, np.hstack(states)))),
        np.hstack(actions).astype(np.float32),
    )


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
    return actions.clip(*layout_of(problem).limits).reshape(len(observations), DRAWS, -1)
