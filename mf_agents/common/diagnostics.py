"""What a learner can tell of its own result without a solver."""

from dataclasses import dataclass
from typing import NamedTuple

from mf_envs.definition.record import PublicRecord

DISTRUST = "Do not trust this agent yet"
_MOST_UNEXPLAINED = 0.05
_MOST_GAIN = 0.1  # of the reward scale
_OF_SPREAD, _LEAST_SCALE = 0.25, 0.1
_MOST_UNDONE = 0.2


class Findings(NamedTuple):
    """A model's measurements."""

    unexplained_reward: float
    unexplained_terminal_reward: float
    unexplained_moves: tuple[float, ...]
    relies_on_rewards: bool
    gain_left: float | None
    gain_stderr: float = 0.0


@dataclass(frozen=True)
class Diagnostics:
    """What a learner can tell of its own result, from recent rounds before they were learnt from."""

    unexplained_reward: float
    """The share of the reward rate's variance that its predictions missed."""
    unexplained_terminal_reward: float
    """The same for the terminal reward."""
    unexplained_moves: tuple[float, ...]
    """The same for each coordinate's move. It includes the problem's own noise."""
    gain_left: float | None
    """Its estimate of the reward that more training could gain, or None after too few rounds."""
    undone_rounds: int
    """The rounds that made things far worse, and were undone."""
    doubts: tuple[str, ...]
    """Why the result should not be trusted. Having none is no proof that it is right."""


def reward_scale(record: PublicRecord, action_dim: int, spread: float) -> float:
    """What one nat of each action coordinate is worth over an episode, or less if the agents' returns differ little."""
    worth = record.temperature * record.horizon * action_dim
    # Independent copies of a problem spread as the root of their number, and each should be solved as if alone.
    return min(max(_OF_SPREAD * spread * action_dim**0.5, _LEAST_SCALE * worth), worth)


def diagnose(findings: Findings, rounds: int, undone: int, scale: float, tolerance: float) -> Diagnostics:
    doubts, gain = [], findings.gain_left
    if gain is None:
        doubts.append("it has had too few rounds to tell whether its policy has settled")
    elif gain > max(_MOST_GAIN, tolerance) * scale:
        doubts.append(f"its policy is still changing, and could gain about {_roughly(gain)} more")
    elif findings.gain_stderr > scale:
        doubts.append("its rounds are too few or too noisy to tell whether its policy has settled")
    shares = {"reward rate": findings.unexplained_reward, "terminal reward": findings.unexplained_terminal_reward}
    for name, missed in shares.items():
        if findings.relies_on_rewards and missed > _MOST_UNEXPLAINED:
            doubts.append(
                f"it misses {missed:.0%} of the {name}'s variance, so it may misjudge the population's effect"
            )
    if undone > _MOST_UNDONE * rounds:
        doubts.append(f"{undone} of its {rounds} rounds made things far worse, and were undone")
    return Diagnostics(*findings[:3], gain, undone, tuple(doubts))


def _roughly(value: float) -> str:
    """Two digits, and 130 for 1.3e+02."""
    return f"{float(f'{value:.2g}'):,g}"
