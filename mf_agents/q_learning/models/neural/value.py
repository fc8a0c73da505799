"""`J = f(t, x) + w(t, x) . densities around x`. The densities let the value follow a crowd that moves."""

import math

import torch
from torch import Tensor, nn

from mf_agents.q_learning.models.base import side_by_side
from mf_agents.q_learning.models.neural.groups import GroupedPaths
from mf_agents.q_learning.models.neural.inputs import Inputs
from mf_agents.q_learning.models.neural.network import Network, with_squares
from mf_agents.q_learning.models.neural.normalisation import RunningNormalisation
from mf_agents.q_learning.models.neural.regression import LinearFit

_PAIRS_AT_ONCE = 70_000

_DENSITIES, _UNITS = 3, 64
_MOST_DENSE_COORDINATES = 3  # with more, a cohort is too thin for an agent to have neighbours


class ValueNetwork(nn.Module):
    def __init__(self, inputs: Inputs, width: int, generator: torch.Generator) -> None:
        super().__init__()
        self.network = Network(inputs.size + inputs.dim, width, 1 + _DENSITIES, generator, dormant=2 * inputs.dim)
        self.normalised = RunningNormalisation(torch.zeros(1), torch.ones(1))
        self.own = LinearFit(1 + _DENSITIES + 2 * min(width, _UNITS), 1, memory=0, ridge=1e-6)

    def forward(self, inputs: Inputs, steps: Tensor, states: Tensor, features: Tensor) -> Tensor:
        outputs = self.network(inputs(steps, states, with_squares(inputs.normalised(states))))
        values = (outputs * features) @ torch.ones(outputs.shape[-1], dtype=outputs.dtype)
        return torch.addcmul(self.normalised.centre, self.normalised.scale, values)

    @torch.no_grad()
    def features(self, inputs: Inputs, steps: Tensor, states: Tensor) -> Tensor:
        """For `own`, a second output, which is fitted to the agents' own returns and trains nothing else."""
        found = self.network.features(inputs(steps, states, with_squares(inputs.normalised(states))), _UNITS)
        found[..., : 1 + _DENSITIES] *= self.normalised.scale
        found[..., 0] += self.normalised.centre
        return found

    def follow(self, returns: Tensor, first: bool) -> None:
        """Move the normalisation to these returns, and keep J as it is."""
        if (change := self.normalised.follow(returns[..., None], first)) and not first:
            stretch, shift = change
            self.network.change_outputs((1 / stretch).expand(1 + _DENSITIES), -shift / stretch)


def features_around(inputs: Inputs, grouped: GroupedPaths, states: Tensor) -> Tensor:
    """One, and the densities of the population around these states, which are at or near the agents' own."""
    one = states.new_ones(1)
    if inputs.dim > _MOST_DENSE_COORDINATES:
        return side_by_side(one, states.new_zeros(*states.shape[:-1], _DENSITIES))
    asked = grouped.grouped(states)
    groups = grouped.groups.pick(slice(len(asked)))
    points, sources = (
        inputs.circles.positions(x, inputs.normalised(x)) for x in (asked, groups.others[..., : inputs.dim])
    )
    sums = kernel_sums(points[None], sources[None], 1.0, _DENSITIES, squarings=2)[0]
    if groups.among:
        squares = (points - sources).square().sum(dim=-1, keepdim=True)
        sums = sums - (squares * -(4.0 ** torch.arange(_DENSITIES)) / 2).clamp(min=-40).exp()
    return side_by_side(one, grouped.ungrouped(sums * (3.0 / (sources.shape[1] - groups.among))))


def kernel_sums(points: Tensor, sources: Tensor, widest: float, count: int, squarings: int = 1) -> Tensor:
    """Sums of Gaussian kernels `[K, M, n, count]`, for points `[K, M, n, d]` and sources `[K, M, P, d]`.

    Each squaring of a kernel divides its bandwidth by sqrt(2), so one exponential serves them all.
    """
    stretch = math.sqrt(math.log2(math.e)) / widest  # powers of two are faster than those of e
    shape, points, sources = points.shape[:-1], points.flatten(0, 1) * stretch, sources.flatten(0, 1) * stretch
    one = torch.ones(1, dtype=points.dtype)
    # With these rows and columns, one product gives -|x - y|^2 / 2.
    rows = side_by_side(points, -points.square().sum(dim=-1, keepdim=True) / 2, one)
    columns = side_by_side(sources, one, -sources.square().sum(dim=-1, keepdim=True) / 2).transpose(1, 2)
    sums = torch.empty(count, *points.shape[:2], dtype=points.dtype)
    length = max(1, _PAIRS_AT_ONCE // sources.shape[1])
    block, floor = max(1, length // points.shape[1]), 1e-18 * one
    for first in range(0, len(points), block):
        for row in range(0, points.shape[1], length):
            groups, some = slice(first, first + block), slice(row, row + length)
            kernel = torch.bmm(rows[groups, some], columns[groups]).clamp_(-58, 0).exp2_()
            for level in range(count):
                for _ in range(squarings if level else 0):
                    torch.addcmul(floor, kernel, kernel, out=kernel)  # the floor keeps slow subnormals out
                sums[level, groups, some] = kernel.sum(dim=-1)
    return sums.permute(1, 2, 0).reshape(*shape, -1)
