"""What J and the policy are shown: the time, and the state in the data's own units."""

import math

import torch
from torch import Tensor, nn

from mf_agents.common.learner import EnvSpaces
from mf_agents.q_learning.models.neural.circles import Circles
from mf_agents.q_learning.models.neural.normalisation import RunningNormalisation


class Inputs(nn.Module):
    clock: Tensor

    def __init__(self, task: EnvSpaces) -> None:
        super().__init__()
        steps, dim = task.record.steps, task.state_dim
        self.register_buffer("clock", _clock(steps), persistent=False)
        self.normalised, self.circles = RunningNormalisation(torch.zeros(dim), torch.ones(dim)), Circles(task)
        self.dim, self.size = dim, 3 * dim + self.clock.shape[1]

    def forward(self, steps: Tensor, states: Tensor, coordinates: Tensor) -> Tensor:
        """`coordinates` are the caller's own view of the states. The last `2 d` columns are zero without a circle."""
        clock = self.clock[steps].expand(*coordinates.shape[:-1], -1)
        return torch.cat([coordinates, clock, self.circles.waves(states)], dim=-1)


def _clock(steps: int) -> Tensor:
    """Time as a ramp, and as fast decays from both ends, since the first and last steps differ sharply."""
    index = torch.arange(steps + 1, dtype=torch.float32)[:, None]
    lengths = torch.tensor([0.6, math.sqrt(0.6 * max(steps, 10) / 8), max(steps, 10) / 8], dtype=torch.float32)
    early = torch.exp(-(index / lengths).clamp(max=20))
    late = torch.exp(-((steps - 1 - index) / lengths).clamp(0, 20))
    return torch.cat([(index / steps - 0.5) * 3, 2.0 * early, late], dim=1)
