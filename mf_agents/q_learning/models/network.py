"""A small network whose inputs and outputs can change their units without changing its function."""

import torch
from torch import Tensor, nn
from torch.nn.functional import linear, silu

from mf_agents.q_learning.models.base import layer


class Network(nn.Module):
    def __init__(self, inputs: int, width: int, outputs: int, generator: torch.Generator) -> None:
        super().__init__()
        self.first, self.second = layer(inputs, width, generator, 3.0), layer(width, width, generator)
        # The direct path extrapolates linearly, and lets the first step differ without disturbing the others.
        self.last, self.direct = layer(width, outputs, generator, 0.0), layer(inputs, outputs, generator, 0.0)

    def forward(self, inputs: Tensor) -> Tensor:
        hidden = silu(linear(inputs, self.first.weight, self.first.bias))
        hidden = silu(linear(hidden, self.second.weight, self.second.bias))
        return linear(hidden, self.last.weight, self.last.bias) + linear(inputs, self.direct.weight, self.direct.bias)

    def change_inputs(self, matrix: Tensor, shift: Tensor) -> None:
        """Keep the function as it is when the leading inputs change, with old = matrix @ new + shift."""
        for entry in (self.first, self.direct):
            weights = entry.weight.data[:, : len(shift)]
            entry.bias.data += weights @ shift
            weights.copy_(weights @ matrix)

    def change_outputs(self, stretch: Tensor, shift: Tensor) -> None:
        for exit_ in (self.last, self.direct):
            exit_.weight.data[: len(stretch)] *= stretch[:, None]
            exit_.bias.data[: len(stretch)] *= stretch
        self.last.bias.data[: len(shift)] += shift
