"""The baselines' settings. One set for each algorithm and objective serves all problems."""

from dataclasses import dataclass, replace
from typing import ClassVar

from mf_agents.common.settings import MAX_MINIBATCH, MAX_WIDTH
from mf_envs.checks import MAX_AGENTS

DEFAULT_BUDGETS = {"ppo": 10_000_000, "a2c": 10_000_000, "sac": 1_000_000, "td3": 1_000_000}
_LIMITS = {"num_envs": MAX_AGENTS, "cohort_size": MAX_AGENTS, "width": MAX_WIDTH, "minibatch": MAX_MINIBATCH}


@dataclass(frozen=True)
class OnPolicySettings:
    """PPO and A2C. `action_unit` is the first standard deviation, as a share of the action's bound."""

    num_envs: int = 128
    cohort_size: int = 64
    width: int = 64
    learning_rate: float = 3e-3
    action_unit: float = 0.1
    gae_lambda: float = 0.9
    minibatch: int = 1024  # A2C: the transitions in each update
    epochs: int = 4
    clip_range: float = 0.2

    may_be_zero: ClassVar = ("gae_lambda",)
    shares: ClassVar = ("gae_lambda", "action_unit")
    limits: ClassVar = _LIMITS | {"epochs": 10_000}


@dataclass(frozen=True)
class OffPolicySettings:
    """SAC and TD3. They squash actions into `action_range` of the bound. `action_noise` is TD3's, within that."""

    num_envs: int = 128
    cohort_size: int = 64
    width: int = 64
    learning_rate: float = 5e-3
    minibatch: int = 512
    transitions_per_update: int = 128
    buffer_size: int = 200_000
    tau: float = 0.1
    action_range: float = 0.3
    action_noise: float = 0.1

    shares: ClassVar = ("tau", "action_range", "action_noise")
    limits: ClassVar = _LIMITS


BaselineSettings = OnPolicySettings | OffPolicySettings

_GAME: dict[str, BaselineSettings] = {
    "ppo": OnPolicySettings(),
    "a2c": OnPolicySettings(learning_rate=1e-3),
    "sac": OffPolicySettings(),
    "td3": OffPolicySettings(learning_rate=1e-3),
}
# One agent's share of a cohort's mean reward drowns in a large cohort.
_PLANNERS_COHORT = 4


def default_settings(algo: str, objective: str) -> BaselineSettings:
    return replace(_GAME[algo], cohort_size=_PLANNERS_COHORT) if objective == "mfc" else _GAME[algo]


def unused_settings(algo: str) -> dict[str, str]:
    others = {"a2c": {"epochs": "PPO", "clip_range": "PPO"}, "sac": {"action_noise": "TD3"}}
    return {name: f"it is for {reader}" for name, reader in others.get(algo, {}).items()}
