"""How far q may move in a round: a standard deviation of its change, in temperatures, for each action coordinate.

A planner's reward can be nearly flat along the mean path, which needs long steps. A crowd is stiff, and long steps
set it swinging. So the limit grows while each round asks for more of the last round's change, and otherwise shrinks.
"""

import math

import numpy as np

from mf_agents.common.learner import State

# Its ceiling starts low, while J is still wrong, is `largest` at these shares of the budget, and ends low.
_SHARES, _FIRST, _LAST = (0.1, 0.3, 0.55, 0.85, 1), 0.5, 0.25
_FLOOR = 0.2
_RESPONSE, _STEADY = 0.15, 0.1
_RECOVERY = 1.05  # of the caution in each round, after it was halved


class TrustRegion:
    def __init__(self, largest: float) -> None:
        self._ceilings = np.minimum([_FIRST, np.inf, np.inf, _FIRST, _LAST], largest)
        self._limit = _FIRST
        self.caution = 1.0  # a factor on the limit and on the learning rate

    def limit(self, progress: float) -> float:
        self._limit = min(max(self._limit, _FLOOR), float(np.interp(progress, _SHARES, self._ceilings)))
        return self._limit * self.caution

    def rate(self, progress: float) -> float:
        """The share of the learning rate. It holds for a third of the budget, and then lets the noise settle."""
        return self.caution * min(1, self._limit / _FIRST) * min(1, 0.02 + 1.47 * (1 - progress))

    def follow(self, agreement: float) -> None:
        """`agreement` is the slope of the change that a round asks for, on the change before it."""
        self._limit *= math.exp(_RESPONSE * (min(max(agreement, -1), 1) - _STEADY))
        self.caution = min(1.0, self.caution * _RECOVERY)

    def slow_down(self) -> None:
        self._limit, self.caution = min(self._limit, _FIRST), self.caution / 2

    def state_dict(self) -> State:
        return {"limit": self._limit, "caution": self.caution}

    def load_state_dict(self, state: State) -> None:
        self._limit, self.caution = state["limit"], state["caution"]
