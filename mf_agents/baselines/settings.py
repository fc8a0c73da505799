"""The baselines' settings. One set for each algorithm and objective serves all problems."""

import math
from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import ClassVar

from mf_agents.common.settings import MAX_MINIBATCH, MAX_WIDTH
from mf_envs.arguments import MAX_AGENTS

DEFAULT_BUDGETS = {"ppo": 10_000_000, "a2c": 10_000_000, "sac": 1_000_000, "td3": 1_000_000}
_UNSPENT = 0.01  # the share of a budget that is no reason to change the number of agents
_LIMITS = {"num_envs": MAX_AGENTS, "cohort_size": MAX_AGENTS, "width": MAX_WIDTH, "minibatch": MAX_MINIBATCH}


@dataclass(frozen=True)
class OnPolicySettings:
    """The keys of `Baseline(settings=...)` for PPO and A2C."""

    num_envs: int = 128
    """The agents that play in each round."""
    cohort_size: int = 128
    """How many of them meet each other. If you choose only one of these two, the other follows."""
    width: int = 64
    """The units in each hidden layer."""
    learning_rate: float = 0.0016
    """The first step size. It falls linearly to zero."""
    action_scale: float = 3.1
    """The unit in which the networks measure actions, and the first policy's standard deviation. It is held between a
    400th and an eighth of the actions' range.
    """
    gae_lambda: float = 0.9
    """How far advantages lean on whole returns (1), and not on the critic (0)."""
    minibatch: int = 256
    """The transitions in each step of the optimiser. For A2C they are played just before it."""
    epochs: int = 4
    """PPO's passes over each round."""
    clip_range: float = 0.28
    """How far PPO lets an action's probability move in a round, as a share of itself."""

    may_be_zero: ClassVar = ("gae_lambda",)
    shares: ClassVar = ("gae_lambda",)
    limits: ClassVar = _LIMITS | {"epochs": 10_000}


@dataclass(frozen=True)
class OffPolicySettings:
    """The keys of `Baseline(settings=...)` for SAC and TD3. Those without words here are as for PPO."""

    num_envs: int = 256
    cohort_size: int = 256
    width: int = 64
    learning_rate: float = 0.02
    """The critics' first step size. It falls linearly to zero."""
    actor_learning_rate: float = 0.0004
    """The actor's, or `learning_rate` if that is lower. An actor as fast as its critic can run away towards a generous
    limit.
    """
    minibatch: int = 512
    """The transitions drawn from the replay buffer for each step of the optimiser."""
    transitions_per_update: int = 512
    """The transitions played for each of those steps."""
    buffer_size: int = 131_072
    """The transitions that the replay buffer holds."""
    tau: float = 0.22
    """The share by which the target networks follow the learnt ones at each step."""
    action_scale: float = 1.1
    action_range: float = 1.0
    """The share of the way to each limit that the policy can reach."""
    action_noise: float = 0.1
    """TD3's exploration, in units of `action_scale`."""

    shares: ClassVar = ("tau", "action_range", "action_noise")
    limits: ClassVar = _LIMITS


BaselineSettings = OnPolicySettings | OffPolicySettings

# These are the winners of `benchmarks/search.py`.
_GAME: dict[str, BaselineSettings] = {
    "ppo": OnPolicySettings(),
    "a2c": OnPolicySettings(
        num_envs=32, cohort_size=32, width=128, learning_rate=0.0044, action_scale=2.9, gae_lambda=0.61, minibatch=1024
    ),
    "sac": OffPolicySettings(),
    "td3": OffPolicySettings(
        num_envs=64,
        cohort_size=64,
        width=32,
        learning_rate=0.0096,
        actor_learning_rate=0.00034,
        minibatch=256,
        transitions_per_update=128,
        buffer_size=262_144,
        tau=0.24,
        action_scale=2.0,
        action_noise=0.41,
    ),
}
# One agent's share of a cohort's mean reward drowns in a large cohort.
_PLANNERS_COHORT = {"ppo": 2, "a2c": 4, "sac": 2, "td3": 8}


def default_settings(algo: str, objective: str) -> BaselineSettings:
    return replace(_GAME[algo], cohort_size=_PLANNERS_COHORT[algo]) if objective == "mfc" else _GAME[algo]


def with_whole_cohorts(settings: BaselineSettings, given: Collection[str]) -> BaselineSettings:
    """Where only one of `num_envs` and `cohort_size` was chosen, the other gives way."""
    agents, size = settings.num_envs, settings.cohort_size
    if "num_envs" not in given:
        return replace(settings, num_envs=math.ceil(agents / size) * size)
    if "cohort_size" not in given and (sizes := [each for each in range(2, 2 * size) if agents % each == 0]):
        return replace(settings, cohort_size=min(sizes, key=lambda each: abs(math.log(each / size))))
    return settings


def agents_that_fill(settings: BaselineSettings, objective: str, episodes: float) -> dict[str, int]:
    """Rounds are whole, so a few agents fewer can leave much less of a budget unspent. A planner's cohorts stay."""
    cohorts, size = settings.num_envs // settings.cohort_size, settings.cohort_size
    shapes = [(cohorts, smaller) for smaller in range(size, size // 2, -1)]
    if objective == "mfc":
        shapes = [(fewer, size) for fewer in range(cohorts, cohorts // 4, -1)]
    count, size = min(shapes, key=lambda shape: max(episodes % math.prod(shape) / episodes, _UNSPENT))
    return {"num_envs": count * size, "cohort_size": size}


def planners_handicap(cohorts: list[tuple[str, int]]) -> str:
    """For a table of planners. `cohorts` holds each baseline's name and its cohorts' size."""
    sizes = ", ".join(f"{size} for {algo}" for algo, size in cohorts)
    return (
        f"As a planner, a baseline learns from the mean reward of a small cohort ({sizes}). So it aims at the optimum "
        "of that many players, and is scored against that of a large population."
    )


def unused_settings(algo: str) -> dict[str, str]:
    others = {"a2c": {"epochs": "PPO", "clip_range": "PPO"}, "sac": {"action_noise": "TD3"}}
    return {name: f"it is for {reader}" for name, reader in others.get(algo, {}).items()}
