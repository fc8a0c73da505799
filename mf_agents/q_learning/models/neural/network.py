"""A small network whose inputs and outputs can change their units without changing its function."""

import math

import torch
from torch import Tensor, nn
from torch.nn.functional import silu

from mf_agents.q_learning.models.base import layer


class Network(nn.Module):
    """Its last `dormant` inputs are zero for most problems, and start with no weight."""

    def __init__(self, inputs: int, width: int, outputs: int, generator: torch.Generator, dormant: int = 0) -> None:
        super().__init__()
        gain = 3.0 * math.sqrt(inputs / (inputs - dormant))
        self.first, self.second = layer(inputs, width, generator, gain), layer(width, width, generator)
        # The direct path extrapolates linearly, and lets the first step differ without disturbing the others.
        self.last, self.direct = layer(width, outputs, generator, 0.0), layer(inputs, outputs, generator, 0.0)
        for entry in (self.first, self.direct):
            entry.weight.data[:, inputs - dormant :] = 0

    def forward(self, inputs: Tensor) -> Tensor:
        # With few outputs, the products are faster with a column for each point.
        hidden = columns = inputs.flatten(0, -2).T
        for each in (self.first, self.second):
            hidden = silu(torch.addmm(each.bias[:, None], each.weight, hidden))
        last, direct = self.last, self.direct
        outputs = torch.addmm((last.bias + direct.bias)[:, None], direct.weight, columns).addmm_(last.weight, hidden)
        return outputs.T.unflatten(0, inputs.shape[:-1])

    def features(self, inputs: Tensor, most: int) -> tuple[Tensor, Tensor]:
        """The outputs, and at most so many units of each hidden layer."""
        first = silu(self.first(inputs))
        second = silu(self.second(first))
        return self.last(second) + self.direct(inputs), torch.cat([first[..., :most], second[..., :most]], dim=-1)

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


def with_squares(coordinates: Tensor) -> Tensor:
    """With the squares among its inputs, a network keeps its curvature where data are sparse."""
    return torch.cat([coordinates, coordinates**2 / 4], dim=-1)


def change_with_squares(stretch: Tensor, shift: Tensor) -> tuple[Tensor, Tensor]:
    """The arguments of `change_inputs` for those, where old coordinates = stretch * new + shift."""
    matrix = torch.cat([stretch, stretch**2]).diag() + (stretch * shift / 2).diag(-len(shift))
    return matrix, torch.cat([shift, shift**2 / 4])
