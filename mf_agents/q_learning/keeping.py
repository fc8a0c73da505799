"""Which weights an agent goes on from, and which it ends with."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import torch
from scipy.stats import trim_mean
from torch import Tensor

from mf_agents.common.errors import DivergenceError
from mf_agents.common.learner import State
from mf_agents.q_learning.data import Estimate, stages_left
from mf_agents.q_learning.martingale import Batch
from mf_agents.q_learning.models.base import LoopModel
from mf_agents.q_learning.population import EstimatedPopulation
from mf_envs.interface import Array

# Falls below the recent level, in spreads of the agents' returns.
_SLIGHT, _FAR = 0.5, 2.0
_LEVEL_RATE = 0.2
_OLDEST_GOOD = 5  # rounds. In a game the reward may rightly fall for a long time
_TRIMMED = 0.03  # a few agents that stray are something to learn from, and no reason to go back
_MOST_FAILURES = 6
_LARGEST_PARAMETER = 1e8


@dataclass
class Safeguard:
    """Keeps the last parameters that played well, and judges each round's returns against theirs.

    With `undoes` false, any round that stays finite is good, and the first that does not is the last.
    """

    undoes: bool
    least_spread: float
    good: State = field(default_factory=dict)
    undone: int = 0
    spread: float = 0.0
    level: float | None = None
    age: int = 0
    failures: int = 0

    def accepts(self, returns: Array, parameters: State) -> bool:
        """Say whether to learn from the round that these parameters played."""
        reward, (low, high) = float(trim_mean(returns, _TRIMMED, axis=None)), np.quantile(returns, [0.16, 0.84])
        spread, fall = float(high - low) / 2, 0.0
        if self.level is None:
            self.level, self.spread = reward, spread
        elif self.undoes and not self.failures:  # after an undoing, it is the good parameters that played
            fall = (self.level - reward) / (self.spread + self.least_spread)
        if fall > _FAR:
            return False
        self.level += (reward - self.level) * (1 if self.failures else _LEVEL_RATE)
        self.spread += (spread - self.spread) * _LEVEL_RATE
        self.age += 1
        if fall < _SLIGHT or self.age > _OLDEST_GOOD:
            self.good, self.age = parameters, 0
        return True

    def may_go_on(self) -> bool:
        """Count a round that failed, and say whether to try again from the good parameters."""
        self.failures += 1
        if not (self.undoes and self.good) or self.failures > _MOST_FAILURES:
            self.failures = 0
            return False
        self.undone += 1
        return True


class Keeper:
    """An agent ends with its best validated weights, or else with their mean over the last stage.

    Only an update that can `slow_down` is undone and averaged. The paper's, and a user's, have their own rules.
    """

    def __init__(self, model: LoopModel, population: EstimatedPopulation, slow_down: Callable[[], None] | None) -> None:
        self._model, self._population, self._slow_down, record = model, population, slow_down, model.task.record
        self.safeguard = Safeguard(bool(slow_down), record.temperature * record.horizon / 4)
        self._stage, self._count = -1, 0
        self._mean: State = {}
        self._earlier_means: list[State] = []
        self._best: State = {}

    def weights(self) -> State:
        """With the population that they act on."""
        weights = {name: tensor.clone() for name, tensor in self._model.state_dict().items()}
        return {"model": weights, "flow": list(self._population.flow[:2])}

    def restore(self, state: State) -> None:
        self._load(state["model"])
        self._population.flow = Estimate(*state["flow"])

    def _load(self, weights: State) -> None:
        self._model.load_state_dict({name: torch.as_tensor(value) for name, value in weights.items()})

    def judge(self, returns: Array, progress: float) -> bool:
        """Keep the weights that have just played, if they played well. Say whether a new stage begins."""
        if not progress:  # a new budget begins a stage
            self._stage = -1
        if not self.safeguard.accepts(returns, played := self.weights()):
            raise DivergenceError("the reward fell far")
        before, self._stage = self._stage, stages_left(progress)
        if self._stage != before:
            self._earlier_means = [*self._earlier_means[-1:], self._mean] if self._count and progress else []
            self._count, self._mean = 0, {}
        elif self._model.is_averaged:
            self._add_to_mean(played["model"])
        return self._stage != before

    def _add_to_mean(self, weights: State) -> None:
        self._count += 1
        if self._count > 1:
            weights = {
                name: torch.as_tensor(self._mean[name]).lerp(new, 1 / self._count) for name, new in weights.items()
            }
        self._mean = weights

    @torch.no_grad()
    def stage_q_values(self, batch: Batch, progress: float) -> list[Tensor]:
        """If a stage ends here, q at the batch's points under the mean weights of the last stages, the oldest first."""
        if stages_left(progress) == self._stage or not (self._count and self._earlier_means):
            return []
        own, points, found = self.weights(), batch.points.map(lambda tensor: tensor[:-1]), []
        for weights in (*self._earlier_means, self._mean):
            self._load(weights)
            found.append(self._model.q(points))
        self.restore(own)
        return found

    def check_update(self) -> None:
        if not all(parameter.abs().max() < _LARGEST_PARAMETER for parameter in self._model.parameters()):
            raise DivergenceError("the parameters blew up")
        self.safeguard.failures = 0

    def undo(self) -> bool:
        """Go back to the last good weights. Say whether training may go on from there, with shorter steps."""
        self._count, may_go_on = 0, self.safeguard.may_go_on()
        if self.safeguard.good:
            self.restore(self.safeguard.good)
        if may_go_on and self._slow_down:
            self._slow_down()
        return may_go_on

    def validated(self, reward: float) -> None:
        if reward > self._best.get("reward", -np.inf):
            self._best = {"reward": reward, **self.weights()}

    def finish(self) -> None:
        if self._count and self._slow_down:
            self._load(self._mean)
        if self._best:
            self.restore(self._best)

    def state_dict(self) -> State:
        kept = {"safeguard": dict(vars(self.safeguard)), "best": self._best}
        average = {"stage": self._stage, "count": self._count, "mean": self._mean, "earlier": self._earlier_means}
        return self.weights() | kept | {"average": average}

    def load_state_dict(self, state: State) -> None:
        self.restore(state)
        self.safeguard = dataclasses.replace(self.safeguard, **state["safeguard"])
        self._stage, self._count, self._mean = (state["average"][name] for name in ("stage", "count", "mean"))
        self._best, self._earlier_means = state["best"], state["average"]["earlier"]
