"""`simulate`: one episode of a policy, as arrays."""

import math
from collections import defaultdict
from dataclasses import dataclass
from typing import Any

import numpy as np

from mf_envs.arguments import MAX_AGENTS, as_count
from mf_envs.black_box import cohorts_of
from mf_envs.definition.dynamics import step_times
from mf_envs.interface import Array, PolicyLike, spawn_rng
from mf_envs.registry import make_problem
from mf_envs.sampling.clipping import without_clipped_entropy
from mf_envs.sampling.sources import check_paths_fit
from mf_envs.scoring.score import warn_of_caveats
from mf_envs.simulator import Simulator, check_policy


@dataclass(frozen=True)
class Trajectories:
    """One episode of a cohort in which everybody plays one policy."""

    times: Array
    """`[steps + 1]`."""
    states: Array
    """`[steps + 1, agents, d]`."""
    actions: Array
    """`[steps, agents, d_a]`, clipped to the limits."""
    rewards: Array
    """`[steps, agents]`, as the environment gives them: `r dt`, and in the last step also `exp(-beta dt) g`."""
    parts: dict[str, Array]
    """The named parts of those, which add up to them."""
    returns: Array
    """`[agents]`: the discounted sum of the rewards, with the entropy bonus if the policy has a density."""


def simulate(
    env_id: Any, policy: PolicyLike, agents: int = 1024, seed: int | None = None, **parameters: Any
) -> Trajectories:
    """Let one cohort play a policy for an episode.

    Args:
        env_id: The problem's id. `module:id` or `path.py:id` imports that first. Or what `adapt` gives, whose own
            cohorts then play until there are enough agents.
        policy: Anything that `evaluate` takes.
        agents: The size of the cohort, 2 or more.
        seed: That of the noise. None draws a fresh one.
        parameters: The problem's keywords.
    """
    problem, agents = make_problem(env_id, **parameters), as_count("agents", agents, 2, MAX_AGENTS)
    check_policy(policy)
    warn_of_caveats(policy, env_id, problem)
    rng = spawn_rng(None if seed is None else as_count("seed", seed, minimum=0), "simulation")
    return trajectories(cohorts_of(problem, agents, agents), policy, agents, rng, rng)


def trajectories(simulator: Simulator, policy: PolicyLike, agents: int, *rngs: np.random.Generator) -> Trajectories:
    problem, count = simulator.problem, simulator.count
    check_paths_fit(problem, agents)
    rows = problem.steps, math.ceil(agents / count) * count
    states, actions = np.empty((rows[0] + 1, rows[1], problem.state_dim)), np.empty((*rows, problem.action_dim))
    parts: dict[str, Array] = defaultdict(lambda: np.zeros(rows))
    log_probs = np.zeros(rows)
    for own in (slice(first, first + count) for first in range(0, agents, count)):
        for index, step in enumerate(simulator.episode(policy, *rngs)):
            states[index, own], actions[index, own] = step.states, step.actions
            for given, weight in ((step.rate_parts, problem.dt), (step.terminal_parts or {}, problem.discount)):
                for name, part in given.items():
                    parts[name][index, own] += weight * part
            if step.log_probs is not None:
                log_probs[index, own] = without_clipped_entropy(step.actions, step.log_probs, *simulator.limits)
        states[-1, own] = simulator.states
    parts = {name: part[:, :agents] for name, part in parts.items()}
    rewards = sum(parts.values(), np.zeros((problem.steps, agents)))
    returns = problem.public_record().returns(rewards / problem.dt, 0, log_probs[:, :agents])
    return Trajectories(np.array(step_times(problem)), states[:, :agents], actions[:, :agents], rewards, parts, returns)
