"""A learnt model of one step: the reward rate, the terminal reward, and the mean and the spread of the move."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from mf_agents.common.learner import EnvSpaces, State
from mf_agents.q_learning.data import Episodes
from mf_agents.q_learning.models.neural.groups import GroupedPaths, Groups
from mf_agents.q_learning.models.neural.inputs import Circles
from mf_agents.q_learning.models.neural.predictor import Predictor
from mf_agents.q_learning.models.neural.regression import LinearFit

_NOISELESS = 0.02  # a smaller share of a move's variance may well be the model's own error
_LEARNING_RATE, _FULL_ROUND = 0.01, 10_000
_STEPS, _STEPS_AT = (24, 8, 4, 3), (6, 12, 50, 100)  # in each round, after so many rounds
_TRIAL_ROUNDS, _IDLE_PERIOD = 20, 4
_FAR_OUT = 1e3  # in the scales of the rounds


class Observed(NamedTuple):
    """What the model made of some episodes, before it learnt from them. `surprises` are of `moves`' targets."""

    met: GroupedPaths
    terminal_rewards: Tensor
    expected_moves: Tensor
    reaches: Tensor
    surprises: Tensor


class DynamicsModel:
    """No module, so that an update never takes its weights for those of J and q.

    `uses_rewards` is false where the predicted rewards serve the diagnostics alone.
    """

    def __init__(self, task: EnvSpaces, width: int, uses_rewards: bool, generator: torch.Generator) -> None:
        self._task, self._uses_rewards, dim = task, uses_rewards, task.state_dim
        self.circles, self.trend = Circles(task), LinearFit(dim + task.action_dim, dim, memory=0.98)
        sizes = {"rewards": (1, 300_000), "terminal": (1, 100_000), "moves": (2 * dim, 1_200_000)}
        self._predictors = {
            name: Predictor(self.circles, task.action_dim, width, *size, generator) for name, size in sizes.items()
        }
        self.rewards, self.terminal, self.moves = self._predictors.values()
        self.rounds, self._infers_terminal = 0, not task.record.splits_last_reward and task.record.steps > 1
        self._modules = nn.ModuleDict({"trend": self.trend, **self._predictors})

    def observe(self, episodes: Episodes, others: Tensor | None, kind: str, rng: np.random.Generator) -> Observed:
        """`others` `[K + 1, M, P, d + d_a]` are the population, unless each cohort was its own."""
        paths, cohorts, dim = self.paths(episodes), episodes.states.shape[1], self._task.state_dim
        groups, met = Groups.of(paths, others), GroupedPaths(paths, others)
        running, final = groups.pick(slice(-cohorts)), groups.pick(slice(-cohorts, None))

        def show(predictor: Predictor, some: Groups, targets: Tensor) -> None:
            if kind == "rounds" or self._uses_rewards or predictor is self.moves:
                predictor.observe(some, targets, cohorts, kind, kind == "perturbed" or self._is_awake(predictor), rng)

        rates, terminal = torch.as_tensor(episodes.reward_rates), torch.as_tensor(episodes.terminal_rewards)
        known, record = len(rates) - self._infers_terminal, self._task.record
        show(self.rewards, running.pick(slice(known * cohorts)), rates[:known].flatten(0, 1)[..., None])
        if self._infers_terminal:  # it is what the last step pays beyond its predicted rate
            predicted = self.rewards.predict(running.pick(slice(-cohorts, None)))[..., 0]
            terminal = (rates[-1] - predicted) * (record.dt / record.discount)
        show(self.terminal, final, terminal[..., None])

        # The targets are each move, and the square of its distance from what was expected.
        moves, trust = self.circles.shortest(paths[..., :dim].diff(dim=0)), self.moves.over_linear.trust()
        guess = met.ungrouped(self.moves.guess(met.running)) if trust.any() else torch.zeros_like(trust)
        self.trend.add(running.own, moves.flatten(0, 1), self.rewards.weights(running))
        expected = self.trend(paths[:-1]).lerp(guess[..., :dim], trust[:dim])
        targets = torch.cat([moves, (moves - expected).square()], dim=-1)
        show(self.moves, running, targets.flatten(0, 1))
        surprises = targets - self.moves.linear(paths[:-1]).lerp(guess, trust)
        # The nodes of three-point Gaussian quadrature. For rare jumps that is their size, far beyond the deviation.
        squares = targets[..., dim:].flatten(0, 2).double()
        reaches = (squares.square().sum(dim=0) / (squares.sum(dim=0) + 1e-300)).sqrt().float()
        return Observed(met, terminal, expected, reaches, surprises)

    def unexplained_rewards(self) -> tuple[float, float]:
        """Shares of their variances. An inferred terminal reward may be the rate's error alone, and then is none."""
        ratio = self.terminal.normalised.scale / (self.rewards.normalised.scale * self._task.record.dt)
        share = float(ratio.clamp(max=1) ** 2) if self._infers_terminal else 1
        return float(self.rewards.unexplained), share * float(self.terminal.unexplained)

    def is_far_out(self, episodes: Episodes) -> bool:
        """Such play would swamp every fit, and no undoing reaches those."""
        scaled = (
            self.rewards.network.normalised(self.paths(episodes)),
            self.rewards.normalised(torch.as_tensor(episodes.reward_rates[: -1 if self._infers_terminal else None])),
            self.terminal.normalised(torch.as_tensor(episodes.terminal_rewards)),
        )
        return not all(each.abs().max() < _FAR_OUT for each in scaled[: 3 - self._infers_terminal])

    def fit(self, progress: float, transitions: int, rng: np.random.Generator) -> None:
        rate = _LEARNING_RATE * min(1, 0.05 + 1.3 * (1 - progress))
        # Once it has the problem's shape, it need only follow the policy.
        steps = float(np.interp(self.rounds, _STEPS_AT, _STEPS))
        counts = {self.rewards: steps, self.terminal: steps / 2, self.moves: steps}
        if self._uses_rewards:
            counts[self.rewards] = max(steps, _STEPS[-1] * self.rewards.effort)
        if self.moves.is_used:  # they are noisy, and take longest
            counts[self.moves] = max(steps, _STEPS[1])
        for predictor in filter(self._is_awake, counts):
            predictor.fit(math.ceil(counts[predictor] * min(1, transitions / _FULL_ROUND) ** 0.5), rate, rng)
        self.rounds += 1

    def _is_awake(self, predictor: Predictor) -> bool:
        """One that nothing relies on works only often enough to show when that should change."""
        on_trial = self.rounds < _TRIAL_ROUNDS
        if predictor is self.moves or self._task.record.cohort_size == 1:
            needed = on_trial or predictor.is_used
        else:
            needed = self._uses_rewards and (on_trial or bool(predictor.of_population.trust().any()))
        return needed or self.rounds % _IDLE_PERIOD == 0

    def noisy_coordinates(self) -> Tensor:
        return self.moves.unexplained.chunk(2)[0] > _NOISELESS

    def swayed_coordinates(self) -> Tensor:
        """Those whose moves the population changes, in their mean or their spread."""
        trust = self.moves.of_population.trust()
        if self._task.record.cohort_size == 1:  # lone agents cannot tell, so any that the linear model misses may be
            trust = trust + self.moves.over_linear.trust()
        return (trust.view(2, -1) > 0).any(dim=0)

    def paths(self, episodes: Episodes) -> Tensor:
        return torch.as_tensor(np.concatenate([episodes.states, self._task.clip(episodes.actions)], axis=-1))

    def state_dict(self) -> State:
        memories = {name: each.memory() for name, each in self._predictors.items()}
        return memories | {"modules": self._modules.state_dict(), "rounds": self.rounds}

    def load_state_dict(self, state: State) -> None:
        self.rounds = state["rounds"]
        self._modules.load_state_dict({name: torch.as_tensor(value) for name, value in state["modules"].items()})
        for name, predictor in self._predictors.items():
            predictor.restore(state[name])
