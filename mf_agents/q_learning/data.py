"""The data of one round, and what a model makes of them. Their axes are the step, the test policy and the agent."""

import dataclasses
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor, nn

from mf_envs.definition.record import PublicRecord
from mf_envs.interface import Array

_STAGE = 0.7  # a stage begins at this share of the way to its end


class Episodes(NamedTuple):
    """States are `[K + 1, M, n, d]`. So are actions, with zeros at the horizon; they are not yet clipped."""

    states: Array
    actions: Array
    log_probs: Array  # [K, M, n]
    reward_rates: Array  # [K, M, n]
    terminal_rewards: Array  # [M, n]

    def returns(self, record: PublicRecord) -> Array:
        """`[M, n]`: what each agent earned, with its entropy."""
        return record.returns(self.reward_rates, self.terminal_rewards, self.log_probs)


class Estimate(NamedTuple):
    """The population under each of M test policies, as P equally likely particles."""

    states: Array
    """`[steps + 1, M, P, d]`."""
    actions: Array
    """`[steps + 1, M, P, d_a]`."""
    is_cohort: bool = False
    """Whether particle i is agent i itself, which is then left out of its own population."""


class Round(NamedTuple):
    """A round's episodes and test policies, with the estimate of the population after it and before it."""

    episodes: Episodes
    tests: Array
    estimate: Estimate
    earlier_estimate: Estimate
    begins_stage: bool


def stages_left(progress: float) -> int:
    """Weights are averaged within a stage. The last stage is the last 30% of the budget, and -1 is its end."""
    return math.floor(math.log(progress + 1e-12, _STAGE))


@dataclass(frozen=True)
class Points:
    """Where a model is evaluated. The leading axes of all tensors broadcast against each other."""

    steps: Tensor
    """The index of each point's step. It has no other axis."""
    times: Tensor
    """Its time, likewise."""
    states: Tensor
    """The agent's own, with the coordinate on the last axis."""
    actions: Tensor
    """The agent's own, likewise."""
    mean_states: Tensor
    """The estimated population's."""
    mean_actions: Tensor
    """The estimated population's."""
    extras: dict[str, Tensor] = dataclasses.field(default_factory=dict)
    """A built-in model's own inputs."""

    def map(self, function: Any) -> "Points":
        """The same points, with `function` applied to each tensor."""
        tensors = {name: function(value) for name, value in vars(self).items() if name != "extras"}
        return Points(**tensors, extras={name: function(value) for name, value in self.extras.items()})

    def to(self, dtype: torch.dtype) -> "Points":
        return self.map(lambda tensor: tensor.to(dtype) if tensor.is_floating_point() else tensor)


def make_points(states: Array, actions: Array, estimate: Estimate, dt: float) -> Points:
    def mean(particles: Array) -> Tensor:
        values = torch.as_tensor(particles, dtype=torch.float32)
        if estimate.is_cohort:
            return (values.sum(dim=2, keepdim=True) - values).div_(values.shape[2] - 1)
        return values.mean(dim=2, keepdim=True)

    steps = torch.arange(len(states))[:, None, None]
    own = torch.as_tensor(states, dtype=torch.float32), torch.as_tensor(actions, dtype=torch.float32)
    return Points(steps, steps.double().mul(dt).float(), *own, mean(estimate.states), mean(estimate.actions))


class Model(Protocol):
    """A model of your own: a `torch.nn.Module` with these three methods. Its derivatives come from autograd."""

    def value(self, points: Points) -> Tensor:
        """The decoupled value J. At the horizon the observed terminal reward stands in for it."""

    def q(self, points: Points) -> Tensor:
        """The decoupled q-function, under the test policy whose mean action is `points.mean_actions`."""

    def policy(self, points: Points) -> tuple[Tensor, Tensor]:
        """The mean and the standard deviation `[..., d_a]` of the Gaussian policy that q gives."""

    def parameters(self) -> Iterator[nn.Parameter]: ...
