"""The closed-form family of the mean-variance portfolio. It knows the risk aversion, and nothing of the market."""

import dataclasses
import math

import numpy as np
import torch
from torch import Tensor, nn

from mf_agents.common.learner import EnvSpaces
from mf_agents.q_learning.data import Estimate, Points, Round
from mf_agents.q_learning.distributions import Gaussian
from mf_agents.q_learning.martingale import Batch
from mf_agents.q_learning.models.base import Actor, LoopModel
from mf_envs.interface import Array

START_THETA = (0.5, 0.5)
START_PSI = (1.0, 1.0, 1.0, -0.5)
_SMALLEST_DIVISOR = 1e-3


class PortfolioModel(LoopModel):
    """J and q with the paper's parameters theta and psi, for game and planner alike.

    Consistency requires psi_2 = psi_4 psi_5. Here psi_5 is the free one, so that nothing is divided by psi_4.
    """

    knows_terminal_reward = True

    def __init__(self, task: EnvSpaces, risk_aversion: float) -> None:
        super().__init__(task)
        if (task.state_dim, task.action_dim) != (1, 1) or task.record.discount != 1:
            raise ValueError("The closed form is for one dimension and discount_rate=0. Use model='neural'.")
        self.risk_aversion = risk_aversion
        self.theta = nn.Parameter(torch.zeros(2, dtype=torch.float64))
        self.free = nn.Parameter(torch.zeros(4, dtype=torch.float64))
        self.assign(START_THETA, START_PSI)

    def assign(self, theta: tuple[float, ...], psi: tuple[float, ...]) -> None:
        self.theta.data[:] = torch.tensor(theta, dtype=torch.float64)
        self.free.data[:] = torch.tensor([psi[0], psi[1] / psi[3], psi[2], psi[3]], dtype=torch.float64)

    def psi(self) -> tuple[Tensor, ...]:
        """psi_1 to psi_5."""
        first, fifth, third, fourth = self.free
        return first, fourth * fifth, third, fourth, fifth

    def value(self, points: Points) -> Tensor:
        aversion, (rate, offset) = self.risk_aversion, self.theta
        lag, wealth = points.times - self.task.record.horizon, points.states[..., 0]
        in_time = self.task.record.temperature * rate / 4 * lag**2 + offset * lag
        in_time = in_time + torch.expm1(-rate * lag) / (4 * aversion)
        return torch.addcmul(wealth + in_time, -aversion * torch.exp(rate * lag), _deviations(points) ** 2)

    def q(self, points: Points) -> Tensor:
        first, second, third, fourth, fifth = self.psi()
        temperature, lag = self.task.record.temperature, points.times - self.task.record.horizon
        deviations, log_precision = _deviations(points), first + second * lag
        miss = torch.addcmul(points.actions[..., 0] + fourth * torch.exp(-second * lag), third, deviations)
        normaliser = temperature / 2 * (log_precision - math.log(2 * math.pi * temperature))
        others = torch.addcmul(second, fifth * torch.exp(second * lag), points.mean_actions[..., 0])
        return torch.addcmul(normaliser, -torch.exp(log_precision) / 2, miss**2) - deviations * others

    def draw_tests(self, count: int, round_index: int, rng: np.random.Generator) -> Array:
        return np.array(self.report()["psi"]) * rng.uniform(0, self._reach(round_index), (count, 4))

    def _reach(self, round_index: int) -> float:
        return 2.0

    def actor(self, estimate: Estimate, tests: Array | None) -> Actor:
        psi = np.array([self.report()["psi"]]) if tests is None else tests
        slopes, variances = -psi[:, 2, None, None], self.task.record.temperature * np.exp(-psi[:, :1] - self._ages(psi))
        stds = np.sqrt(variances).T[..., None, None]
        intercepts = self._mean_actions(psi) - slopes * estimate.states.mean(axis=2, keepdims=True)
        return lambda step, states, which: Gaussian(intercepts[step, which] + slopes[which] * states, stds[step, which])

    def _ages(self, psi: Array) -> Array:
        """psi_2 (t - T), `[M, K + 1]`."""
        record = self.task.record
        return psi[:, 1, None] * (np.arange(record.steps + 1) * record.dt - record.horizon)

    def _mean_actions(self, psi: Array) -> Array:
        return (-psi[:, 3, None] * np.exp(-self._ages(psi))).T[..., None, None]

    def report(self) -> dict[str, list[float]]:
        return {"theta": self.theta.tolist(), "psi": [value.item() for value in self.psi()[:4]]}


class PaperPortfolioModel(PortfolioModel):
    """As the paper runs it: psi_2 is free, the tests narrow, and q has the test policy's analytic mean action."""

    def assign(self, theta: tuple[float, ...], psi: tuple[float, ...]) -> None:
        self.theta.data[:] = torch.tensor(theta, dtype=torch.float64)
        self.free.data[:] = torch.tensor(psi, dtype=torch.float64)

    def psi(self) -> tuple[Tensor, ...]:
        first, second, third, fourth = self.free
        divisor = torch.copysign(fourth.abs().clamp(min=_SMALLEST_DIVISOR), fourth.detach())
        return first, second, third, fourth, second / divisor

    def _reach(self, round_index: int) -> float:
        return 2 / round_index**0.05

    def prepare(self, batch: Batch, played: Round) -> Batch:
        tests = played.tests
        points = dataclasses.replace(batch.points, mean_actions=torch.as_tensor(self._mean_actions(tests)))
        return dataclasses.replace(batch, points=points)


def _deviations(points: Points) -> Tensor:
    return points.states[..., 0] - points.mean_states[..., 0]
