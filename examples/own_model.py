"""Plug in a model of your own: J, q and the policy in torch, with no derivative by hand."""

import math

import torch

import mf_envs
from mf_agents import QLearning

TEMPERATURE = 0.1


class MeanReverting(torch.nn.Module):
    """For systemic risk: the value is quadratic in the gap to the mean, and the policy is linear in it."""

    def __init__(self):
        super().__init__()
        self.weights = torch.nn.Parameter(torch.zeros(7, dtype=torch.float64))

    def _in_time(self, points, first):
        left = 1 - points.times
        return self.weights[first] + self.weights[first + 1] * torch.exp(-6 * left)

    def value(self, points):
        gaps = (points.states - points.mean_states)[..., 0]
        return self._in_time(points, 0) * gaps**2 + self._in_time(points, 2) * (1 - points.times)

    def policy(self, points):
        mean = self._in_time(points, 4)[..., None] * (points.states - points.mean_states)
        return mean, math.sqrt(TEMPERATURE) * self.weights[6].exp()

    def q(self, points):
        return TEMPERATURE * torch.distributions.Normal(*self.policy(points)).log_prob(points.actions)[..., 0]


agent = QLearning("SystemicRisk-v0", model=MeanReverting(), seed=0).learn(3_000_000)
print(f"exploitability {mf_envs.evaluate('SystemicRisk-v0', agent).exploitability:.3f}")
