"""A lower bound on exploitability, for problems that have no solver."""

import dataclasses
import math
from typing import Any

import gymnasium as gym
import numpy as np

from mf_agents.agents.q_agent import QLearning
from mf_agents.common.learner import one_thread
from mf_envs.clipping import without_clipped_entropy
from mf_envs.interface import Array, PolicyLike, spawn_rng
from mf_envs.problems.base import Problem
from mf_envs.registry import make_problem, resolve_id
from mf_envs.simulator import PopulationSource, Simulator, check_policy
from mf_envs.sources import FixedPaths, record_paths
from mf_envs.truth.scoring import warn_of_caveats

_LEARNERS, _GROUPS, _GROUP_SIZE = 512, 32, 1024


@dataclasses.dataclass(frozen=True)
class ExploitabilityBound:
    """What a learnt best response gains."""

    lower_bound: float
    """The true exploitability is at least this, within `stderr`."""
    stderr: float
    """Its standard error."""
    transitions: int
    """How many the best response learnt from."""


def exploitability_bound(
    env_id: str, policy: PolicyLike, *, timesteps: float | None = None, seed: int = 0, **parameters: Any
) -> ExploitabilityBound:
    """Learn a best response to the population that a policy makes, and measure its gain on fresh populations.

    Args:
        env_id: The problem's id. `module:id` or `path.py:id` imports that first.
        policy: Anything that `mf_envs.evaluate` takes.
        timesteps: The best response's budget. By default it is the networks' own.
        seed: That of its learning, and of the measurement.
        parameters: The problem's keywords.
    """
    problem = make_problem(env_id, **parameters)
    check_policy(policy)
    warn_of_caveats(policy, env_id, problem)
    env = gym.make_vec(resolve_id(env_id), _LEARNERS, population=policy, population_size=4096, **parameters)
    settings = {
        "test_policies": _LEARNERS,
        "particles": 2,
    }  # the population is fixed, so its estimate hardly matters
    response = QLearning(env, model="neural", seed=seed, settings=settings).learn(timesteps)
    rng, gains = spawn_rng(seed, "bound"), []
    with one_thread():
        for _ in range(_GROUPS):
            others = FixedPaths(record_paths(problem, policy, 1, _GROUP_SIZE, rng))
            noise = int(rng.integers(2**63))
            gains.append(_reward(problem, response, others, noise) - _reward(problem, policy, others, noise))
    # Playing the policy itself gains nothing, so zero is a bound too.
    return ExploitabilityBound(
        max(float(np.mean(gains)), 0.0),
        float(np.std(gains, ddof=1)) / math.sqrt(_GROUPS),
        response.transitions,
    )


def _reward(problem: Problem, policy: PolicyLike, others: PopulationSource, noise: int) -> float:
    simulator, rng = Simulator(problem, _GROUP_SIZE, others), np.random.default_rng([noise, 1])
    simulator.reset(np.random.default_rng([noise, 0]))
    rewards: Array = np.zeros(_GROUP_SIZE)
    for step in range(problem.steps):
        outcome, log_probs = simulator.play(policy, rng)
        rates = outcome.rates
        if log_probs is not None:
            rates = rates - problem.temperature * without_clipped_entropy(outcome.actions, log_probs, *simulator.limits)
        final = 0 if outcome.terminal_parts is None else outcome.terminal_rewards
        rewards += problem.discount**step * (rates * problem.dt + problem.discount * final)
    return float(rewards.mean())
