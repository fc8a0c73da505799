"""How far q may move in a round: a standard deviation of its change, in temperatures, for each action coordinate.

A planner's reward can be nearly flat along the mean path, which needs long steps. A crowd is stiff, and long steps
set it swinging. So the limit grows while each round asks for more of the last round's change, and otherwise shrinks.
"""

import math

import numpy as np

from mf_agents.common.learner import State

# Long steps on a J that is still wrong can end in a local optimum. So the limit's ceiling rises from its first value
# between these rounds, or sooner on a small budget.
_FIRST, _RISING, _FEW_ROUNDS = 0.5, (20, 60), 200
_FLOOR = 0.2
_RESPONSE, _STEADY = 0.15, 0.1
# The caution's power after each round. With a steady factor, frequent undoings would stop all learning for good.
_RECOVERY = 0.93


class TrustRegion:
    def __init__(self, largest: float) -> None:
        self._ceilings = min(_FIRST, largest), largest
        self._limit = _FIRST
        self.caution = 1.0  # a factor on the limit and on the learning rate

    def limit(self, progress: float, index: int) -> float:
        ceiling = np.interp(max(index, _FEW_ROUNDS * progress), _RISING, self._ceilings)
        self._limit = min(max(self._limit, _FLOOR), float(ceiling))
        return self._limit * self.caution

    def rate(self, progress: float) -> float:
        """The share of the learning rate. It holds for a third of the budget, and then lets the noise settle."""
        return self.caution * min(1, self._limit / _FIRST) * min(1, 0.02 + 1.47 * (1 - progress))

    def follow(self, agreement: float, progress: float, index: int) -> None:
        """`agreement` is the slope of the change that a round asks for, on the change before it."""
        haste = min(max(_FEW_ROUNDS * progress / index, 1), 3)  # a small budget cannot wait for it
        self._limit *= math.exp(_RESPONSE * haste * (min(max(agreement, -1), 1) - _STEADY))
        self.caution **= _RECOVERY

    def slow_down(self) -> None:
        self._limit, self.caution = min(self._limit, _FIRST), self.caution / 2

    def state_dict(self) -> State:
        return {"limit": self._limit, "caution": self.caution}

    def load_state_dict(self, state: State) -> None:
        self._limit, self.caution = state["limit"], state["caution"]
