"""A small network whose inputs and outputs can change their units without changing its function."""

import torch
from torch import Tensor, nn
from torch.nn.functional import silu

from mf_agents.q_learning.models.base import layer


class Network(nn.Module):
    """Two hidden layers, beside a direct linear path.

    The inputs at `clock` scale that path, so that a feedback on many coordinates can change with time. The hidden
    layers are too narrow to carry it.
    """

    def __init__(
        self, inputs: int, width: int, outputs: int, generator: torch.Generator, clock: slice | None = None
    ) -> None:
        super().__init__()
        self.first, self.second = layer(inputs, width, generator, 3.0), layer(width, width, generator)
        # The direct path extrapolates linearly, and lets the first step differ without disturbing the others.
        self.last, self.direct = layer(width, outputs, generator, 0.0), layer(inputs, outputs, generator, 0.0)
        self._clock = clock
        if clock:
            self.gate = nn.Parameter(torch.zeros(1, clock.stop - clock.start, dtype=torch.float32))

    def forward(self, inputs: Tensor) -> Tensor:
        return self.layers(inputs)[-1].T.unflatten(0, inputs.shape[:-1])

    def layers(self, inputs: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The hidden units and the outputs, with a column for each point. With few outputs that is faster."""
        columns = inputs.flatten(0, -2).T
        first = silu(_applied(self.first, columns))
        second, direct = silu(_applied(self.second, first)), _applied(self.direct, columns)
        if self._clock:
            direct = direct.addcmul(direct, self.gate @ columns[self._clock])
        return first, second, direct + _applied(self.last, second)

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


def _applied(linear: nn.Linear, columns: Tensor) -> Tensor:
    return torch.addmm(linear.bias[:, None], linear.weight, columns)


def with_squares(coordinates: Tensor) -> Tensor:
    """With the squares among its inputs, a network keeps its curvature where data are sparse."""
    return torch.cat([coordinates, coordinates**2 / 4], dim=-1)


def change_with_squares(stretch: Tensor, shift: Tensor) -> tuple[Tensor, Tensor]:
    """The arguments of `change_inputs` for those, where old coordinates = stretch * new + shift."""
    matrix = torch.cat([stretch, stretch**2]).diag() + (stretch * shift / 2).diag(-len(shift))
    return matrix, torch.cat([shift, shift**2 / 4])
