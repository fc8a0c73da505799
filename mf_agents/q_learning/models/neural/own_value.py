"""An agent's own value: a regression of recent returns on the critic's units, with a constant for each step.

It trains nothing, so it is fitted only when it is asked for, on the critic as that then is.
"""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from mf_agents.common.learner import State
from mf_agents.q_learning.models.neural.regression import LinearFit

_NUMBERS = 400_000  # that are kept, over all rounds
_RECENT, _MOST_ROUNDS = 0.3, 48

Units = Callable[[Tensor, Tensor], Tensor]


class OwnValue:
    def __init__(self) -> None:
        self.rounds: list[Tensor] = []  # `[K + 1, agents, d + 1]`: states, and the returns from there
        self._count = 0
        self._fitted: tuple[LinearFit, Tensor] | None = None

    def add(self, states: Tensor, returns: Tensor, begins_budget: bool, rng: np.random.Generator) -> None:
        """The steps of an episode share their noise, so each step takes other agents."""
        self._count = 1 if begins_budget else self._count + 1  # a new budget may be spent on other rewards
        rows = torch.cat([states, returns[..., None]], dim=-1).flatten(1, 2)
        kept, (steps, agents, size) = min(math.ceil(_RECENT * self._count), _MOST_ROUNDS), rows.shape
        count = min(agents, math.ceil(_NUMBERS / (kept * steps * size)))
        chosen = (torch.as_tensor(rng.integers(agents, size=(steps, 1))) + torch.arange(count)) % agents
        self.rounds = [*self.rounds, rows[torch.arange(steps)[:, None], chosen]][-kept:]
        self.forget_fit()

    def forget_fit(self, *_: object) -> None:
        self._fitted = None

    def at(self, units: Units, step: Tensor, states: Tensor) -> Tensor:
        fit, means = self._fitted = self._fitted or self._fit(units)
        return fit(units(step, states) - means[step, :-1])[..., 0] + means[step, -1]

    def _fit(self, units: Units) -> tuple[LinearFit, Tensor]:
        """The regression within steps, and each step's mean units and mean return."""
        fit, means = None, []
        for step, rows in enumerate(torch.cat(self.rounds, dim=1)):
            table = torch.cat([units(torch.tensor(step), rows[:, :-1]), rows[:, -1:]], dim=1)
            means.append(table.mean(dim=0))
            fit = fit or LinearFit(table.shape[1] - 1, 1, memory=1.0, ridge=1e-5)
            table = table - means[-1]
            fit.add(table[:, :-1], table[:, -1:], torch.ones(len(rows), 1))
        assert fit
        return fit, torch.stack(means)

    def state_dict(self) -> State:
        return {"rounds": self.rounds, "count": self._count}

    def load_state_dict(self, state: State) -> None:
        self.rounds, self._count = [torch.tensor(rows) for rows in state["rounds"]], state["count"]
