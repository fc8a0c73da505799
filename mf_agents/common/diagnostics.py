"""What a learner can tell of its own result without a solver."""

from dataclasses import dataclass
from typing import NamedTuple

from mf_envs.definition.record import PublicRecord

DISTRUST = "Do not trust this agent yet"
_MOST_UNEXPLAINED = 0.05
_MOST_GAIN = 0.05  # of the scale of the rewards
_SIGNIFICANT = 3.0  # standard errors
_MOST_UNDONE = 0.2


class Findings(NamedTuple):
    """A model's measurements. `gain_left` comes with its standard error."""

    unexplained_reward: float
    unexplained_terminal_reward: float
    unexplained_moves: tuple[float, ...]
    relies_on_rewards: bool
    gain_left: tuple[float, float] | None


class Course(NamedTuple):
    """How a run went. `spread` is the standard deviation of the agents' returns."""

    rounds: int
    undone: int
    spread: float
    returned_to_peak: bool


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
    """The reward that the policy was still moving towards over the last part of its budget, or None before that."""
    undone_rounds: int
    """The rounds that made things far worse, and were undone."""
    doubts: tuple[str, ...]
    """Why the result should not be trusted. Having none is no proof that it is right."""


def diagnose(findings: Findings, record: PublicRecord, course: Course) -> Diagnostics:
    doubts, (gain, error) = [], findings.gain_left or (None, 0.0)
    most = _MOST_GAIN * (course.spread + record.temperature * record.horizon)
    if gain is None:
        doubts.append("it has had too few rounds to tell whether its policy has settled")
    elif gain > max(most, _SIGNIFICANT * error):
        doubts.append(f"its policy is still changing, and could gain about {_roughly(gain)} more")
    elif error > most:
        hidden_gain = _roughly(_SIGNIFICANT * error)
        doubts.append(f"its data are too noisy to tell whether its policy could gain {hidden_gain} more")
    missed = max(findings.unexplained_reward, findings.unexplained_terminal_reward)
    if findings.relies_on_rewards and missed > _MOST_UNEXPLAINED:
        doubts.append(f"it misses {missed:.0%} of the rewards' variance, so it may misjudge the population's effect")
    if course.undone > _MOST_UNDONE * course.rounds:
        doubts.append(f"{course.undone} of its {course.rounds} rounds made things far worse, and were undone")
    if course.returned_to_peak:
        doubts.append("it lost most of the reward that it had gained, and went back to its best policy")
    return Diagnostics(*findings[:3], gain, course.undone, tuple(doubts))


def _roughly(value: float) -> str:
    """Two digits, and 130 for 1.3e+02."""
    return f"{float(f'{value:.2g}'):,g}"
