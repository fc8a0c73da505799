"""Which parameters the loop keeps: the last good ones, the mean of the last ones, and a planner's best."""

import numpy as np
import torch
from torch import Tensor

from mf_agents.common.learner import State
from mf_agents.common.means import trimmed_mean
from mf_envs.interface import Array, PublicRecord

# Falls below the recent level, in spreads of the agents' returns.
_SLIGHT, _FAR = 0.5, 2.0
_LEVEL_RATE = 0.2
_OLDEST_GOOD = 5  # rounds. In a game the reward may rightly fall for a long time
_TRIMMED = 0.03  # a few agents that stray are something to learn from, and no reason to go back
_MOST_FAILURES = 6
_RELAPSE, _SPACING = 10, 5  # rounds: after an undoing, and between the earlier parameters that are kept
_CLEAR_LOSS, _FEWEST_LATE = 3.0, 3  # in the noise of one round's reward, which takes a few rounds to measure


class Safeguard:
    """Keeps the last parameters that played well, and judges each round's returns against theirs.

    Parameters can play well by luck, with no agent yet in the states where they fail. So a relapse goes back further.
    With `undoes` false, any round that stays finite is good, and the first that does not is the last.
    """

    def __init__(self, record: PublicRecord, undoes: bool) -> None:
        self._undoes, self._least_spread = undoes, record.temperature * record.horizon / 4
        self.good: State = {}
        self._earlier: list[State] = []
        self.undone = 0
        self.spread = 0.0
        self._level: float | None = None
        self._age = self._failures = self._calm_rounds = 0

    def accepts(self, returns: Array, parameters: State) -> bool:
        """Say whether to learn from the round that these parameters played."""
        reward, (low, high) = trimmed_mean(returns, _TRIMMED), np.quantile(returns, [0.16, 0.84])
        spread, fall = float(high - low) / 2, 0.0
        if self._level is None:
            self._level, self.spread = reward, spread
        elif self._undoes and not self._failures:  # after an undoing, it is the good parameters that played
            fall = (self._level - reward) / (self.spread + self._least_spread)
        if fall > _FAR:
            return False
        self._level += (reward - self._level) * (1 if self._failures else _LEVEL_RATE)
        self.spread += (spread - self.spread) * _LEVEL_RATE
        self._age += 1
        if fall < _SLIGHT or self._age > _OLDEST_GOOD:
            self.good, self._age = parameters, 0
        return True

    def succeeded(self) -> None:
        if self._undoes and not self._recovering and self._calm_rounds % _SPACING == 0:
            self._earlier = [*self._earlier[-1:], self.good]
        self._failures, self._calm_rounds = 0, self._calm_rounds + 1

    @property
    def _recovering(self) -> bool:
        return self.undone > 0 and self._calm_rounds < _RELAPSE

    def may_go_on(self) -> bool:
        """Count a round that failed, and say whether to try again from the good parameters."""
        if self._recovering and self._earlier:
            self.good, self._earlier = self._earlier[0], []
        self._failures, self._calm_rounds = self._failures + 1, 0
        if not (self._undoes and self.good) or self._failures > _MOST_FAILURES:
            self._failures = 0
            return False
        self.undone += 1
        return True

    def state_dict(self) -> State:
        counts = [self.undone, self.spread, self._level, self._age, self._failures, self._calm_rounds]
        return {"good": self.good, "earlier": self._earlier, "counts": counts}

    def load_state_dict(self, state: State) -> None:
        self.good, self._earlier = state["good"], list(state["earlier"])
        self.undone, self.spread, self._level, self._age, self._failures, self._calm_rounds = state["counts"]


class Average:
    """The last policy is noisy. The mean of many is much less so."""

    def __init__(self) -> None:
        self.clear()

    def clear(self) -> None:
        self.count, self.mean = 0, torch.zeros(1, dtype=torch.float64)

    def add(self, weights: Tensor) -> None:
        self.count += 1
        self.mean = self.mean + (weights - self.mean) / self.count

    def state_dict(self) -> State:
        return {"count": self.count, "mean": self.mean}

    def load_state_dict(self, state: State) -> None:
        self.count, self.mean = state["count"], torch.as_tensor(state["mean"])


class Peak:
    """A planner sees the reward that it maximises. So it can tell a slide too slow for one round to show."""

    def __init__(self) -> None:
        self.clear()

    def clear(self) -> None:
        self.parameters: State = {}
        self.returned_to = False
        self._first = self._level = self._highest = 0.0
        self._late: list[float] = []

    def add(self, reward: float, parameters: State, late: bool) -> None:
        if not self.parameters:
            self._first = self._level = self._highest = reward
        self._level += (reward - self._level) * _LEVEL_RATE
        if self._level >= self._highest:
            self._highest, self.parameters = self._level, parameters
        if late:
            self._late.append(reward)

    def is_lost(self) -> bool:
        """Whether the late rounds gave back most of what was gained, and by more than a lucky peak explains."""
        if len(self._late) < _FEWEST_LATE:
            return False
        noise = np.sqrt(np.mean(np.diff(self._late) ** 2) / 2)
        return bool(self._highest - np.mean(self._late) > max(_CLEAR_LOSS * noise, (self._highest - self._first) / 2))

    def state_dict(self) -> State:
        levels = [self._first, self._level, self._highest]
        return {"parameters": self.parameters, "returned_to": self.returned_to, "levels": levels, "late": self._late[:]}

    def load_state_dict(self, state: State) -> None:
        self.parameters, self.returned_to, self._late = state["parameters"], state["returned_to"], list(state["late"])
        self._first, self._level, self._highest = state["levels"]
