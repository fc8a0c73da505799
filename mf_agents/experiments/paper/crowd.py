"""The figures of the paper's table for the crowd, for any policy."""

import dataclasses
from typing import Any

import numpy as np

import mf_envs
from mf_agents.agents.presets import CROWD
from mf_envs.interface import Array, Policy
from mf_envs.registry import make_problem
from mf_envs.sampling.rollouts import Rollouts

_PERTURBATION = 0.1
_COHORT = 256


def crowd_figures(score: mf_envs.Score) -> dict[str, Any]:
    """`crowd` is a column of that table: the reward, the final distance, and the three costs."""
    costs = [-score.parts[name] for name in ("target", "crowd", "effort")]
    column = [score.reward, score.statistics["final_distance"], *costs]
    return {"crowd": column, "stderr": score.stderr, "regret": score.regret, "exploitability": score.exploitability}


def no_control(observations: Array) -> Array:
    return np.zeros((len(observations), 2))


@dataclasses.dataclass
class _Shifted:
    policy: Policy
    shift: Array

    def sample(self, observations: Array, rng: np.random.Generator) -> tuple[Array, Array | None]:
        actions, log_probs = self.policy.sample(observations, rng)
        return actions + self.shift, log_probs


def diagnostic_gain(policy: Policy, episodes: int) -> float:
    """The best gain, in percent, when everyone shifts the mean action along one axis."""
    shifts = _PERTURBATION * np.array([[0, 0], [1, 0], [-1, 0], [0, 1], [0, -1]])
    size, rewards = min(episodes, _COHORT), []
    for shift in shifts:  # on the same noise, and with no best response, which is most of a score's cost
        played = Rollouts(make_problem(CROWD), _Shifted(policy, shift), size, size)
        played.play(episodes // size, seed=0)
        rewards.append(float(played.rewards.mean()))
    return 100 * (max(rewards) - rewards[0]) / abs(rewards[0])
