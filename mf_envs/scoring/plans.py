"""How a score samples a problem, which follows from the way in which the problem is solved."""

import math
from typing import NamedTuple

from mf_envs.black_box import BlackBox
from mf_envs.definition.problem import Problem
from mf_envs.solvers.base import Solver


class Sampling(NamedTuple):
    """How scoring samples a problem: agents in a group, the standard error to aim for, and the most to spend on it.

    It begins with `groups`, and a best response meets no more than `kept_groups`. With `shares_noise`, playing a
    solution on the same noise repays its cost. `balanced` groups come from `BalancedSimulator`. With
    `has_control_variate`, the best response's value function takes most of the noise out of the reward.
    """

    group_size: int
    target_error: float
    max_transitions: int
    groups: int = 32
    shares_noise: bool = False
    balanced: bool = False
    kept_groups: int = 2**62
    has_control_variate: bool = False


def sampling_for(problem: Problem, solver: Solver | None) -> Sampling:
    if isinstance(problem, BlackBox):
        return Sampling(problem.count, math.inf, 0, min(max(2**15 // problem.count, 32), 512))
    if solver is None:
        return Sampling(1024, math.inf, 0)
    if solver.method == "riccati":
        return Sampling(2048, 0.002, 100_000_000, shares_noise=True)
    if solver.method == "duality":  # paths from one point part at once, so a solution shares no noise with a policy
        return Sampling(1024, 0.007 * solver.reward_scale, 10_000_000)
    size, target, rare = 2048 if problem.steps <= 128 else 1024, 2.5e-3 * solver.reward_scale, solver.has_rare_outcomes
    return Sampling(size, target, 6_600_000, groups=16, balanced=True, kept_groups=64, has_control_variate=rare)
