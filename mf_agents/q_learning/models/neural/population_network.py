"""A network of one agent's time, state and action, and of the population that it meets."""

import math

import torch
from torch import Tensor, nn

from mf_agents.q_learning.models.base import side_by_side
from mf_agents.q_learning.models.neural.groups import Groups
from mf_agents.q_learning.models.neural.inputs import Circles
from mf_agents.q_learning.models.neural.network import Network, change_with_squares, with_squares
from mf_agents.q_learning.models.neural.normalisation import RunningNormalisation

_FEATURES = 12
_KERNEL_WIDTHS = (1.0, 0.45, 0.2)
_KERNEL_GAIN, _WIDTH_GAIN = 3.0, 3.0
_REACH = 8.0  # in the normalisation's scales: one wild agent must not swamp its population's features


class PopulationNetwork(nn.Module):
    """It asks the population what a problem can: means of learnt features, and Gaussian kernels of learnt widths.

    The means also enter multiplied by features of the agent's own, which makes any smooth pairwise term.
    """

    def __init__(self, circles: Circles, action_dim: int, width: int, outputs: int, generator: torch.Generator) -> None:
        super().__init__()
        self._dim = dim = len(circles.periods)
        both = dim + action_dim
        self._rank, inputs = _FEATURES + both, 2 * both + 1 + 2 * circles.count
        self.circles = circles
        self.normalised = RunningNormalisation(torch.zeros(both), torch.ones(both))
        self.features = Network(inputs, -(-width // 2), 3 * self._rank, generator)
        self.features.last.weight.data.normal_(0, 0.2, generator=generator)
        self.features.direct.weight.data[:, :both].normal_(0, 0.4 / both**0.5, generator=generator)
        self.features.direct.weight.data[:both, :both] = torch.eye(both)
        self.head = Network(inputs + 3 * self._rank + len(_KERNEL_WIDTHS), width, outputs, generator)
        widths = torch.tensor(_KERNEL_WIDTHS, dtype=torch.float32)[:, None].repeat(1, dim) * max(1, dim / 2) ** 0.5
        self.log_widths = nn.Parameter(widths.log() / _WIDTH_GAIN)

    def forward(self, groups: Groups, weights: Tensor | None = None) -> Tensor:
        """`weights` `[G, P, 1]` say how much each of the others counts. Its derivative is what that agent does."""
        return self.head(self.summary(groups, weights))

    def summary(self, groups: Groups, weights: Tensor | None = None) -> Tensor:
        count, rank = groups.own.shape[1], self._rank
        inputs, positions = self._inputs(groups.times, groups.others)
        shown, factors = self._features(inputs)
        if groups.among:
            inputs, own_positions, own, factors = (each[:, :count] for each in (inputs, positions, shown, factors))
        else:
            inputs, own_positions = self._inputs(groups.times, groups.own)
            own, factors = self._features(inputs)
        near = self._kernel_sums(own_positions, positions, weights)
        mass: Tensor | float
        own_weight: Tensor | float
        if weights is None:
            mass, own_weight, sums = shown.shape[1], 1.0, shown.sum(dim=1, keepdim=True)
        else:
            mass, own_weight, sums = weights.sum(dim=1, keepdim=True), weights[:, :count], weights.mT @ shown
        if groups.among:
            mass, sums, near = mass - own_weight, sums - own_weight * own, near - own_weight
        means, kernels, leading = sums / mass, near / mass * _KERNEL_GAIN, 2 * groups.own.shape[2] + 1
        partners, factors = factors.split(rank, dim=-1)
        return side_by_side(
            inputs[..., :leading], own * factors, means, means * partners, kernels, inputs[..., leading:]
        )

    def _features(self, inputs: Tensor) -> tuple[Tensor, Tensor]:
        """Those whose means are taken, and the factors of products."""
        features = self.features(inputs)
        return features[..., : self._rank], features[..., self._rank :]

    def _inputs(self, times: Tensor, agents: Tensor) -> tuple[Tensor, Tensor]:
        scaled, states = self.normalised(agents).clamp(-_REACH, _REACH), agents[..., : self._dim]
        inputs = side_by_side(with_squares(scaled), times, self.circles.waves(states))
        return inputs, self.circles.positions(states, scaled[..., : self._dim])

    def _kernel_sums(self, own: Tensor, others: Tensor, weights: Tensor | None) -> Tensor:
        """`[G, n, widths]`, with a slope in the weights or else in the widths. One product gives the exponents."""
        log_widths = torch.cat([self.log_widths, self.log_widths[:, self.circles.axes]], dim=1)
        precisions = torch.exp(-2 * _WIDTH_GAIN * log_widths)[:, None]
        pulled = own[:, None] * precisions
        rows = side_by_side(pulled, -precisions / 2, -(pulled * own[:, None]).sum(dim=-1, keepdim=True) / 2)
        columns = side_by_side(others, others.square(), others.new_ones(1))
        rows = rows.flatten(1, 2)
        kernels = (rows.detach() @ columns.mT).clamp_(min=-40).exp2_()
        # A thin matrix goes first, since the product is several times faster that way round.
        if weights is not None:
            sums = weights.mT @ kernels.mT
        elif rows.requires_grad:  # these moments give the slope, with no way back through every pair
            moments = columns.mT @ kernels.mT
            sums = moments[:, -1] + math.log(2) * ((rows - rows.detach()).mT * moments).sum(dim=1)
        else:
            sums = kernels.sum(dim=-1)
        return sums.view(len(own), len(precisions), -1).mT

    def follow(self, agents: Tensor, first: bool) -> None:
        """Move the normalisation to the data, and keep the function as it is."""
        if (change := self.normalised.follow(agents, first)) and not first:
            for network in (self.features, self.head):
                network.change_inputs(*change_with_squares(*change))
            self.log_widths.data -= change[0][: self._dim].log() * self.circles.is_line / _WIDTH_GAIN
