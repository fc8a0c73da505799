"""`J = f(t, x) + w(t, x) . densities around x + p(t, x) . (x - the step's mean)`.

The densities let the value follow a crowd that moves. The last term tells its slope in x from that in t, where a
narrow population travels far.
"""

import math

import torch
from torch import Tensor, nn

from mf_agents.q_learning.models.base import side_by_side
from mf_agents.q_learning.models.neural.groups import GroupedPaths
from mf_agents.q_learning.models.neural.inputs import Inputs
from mf_agents.q_learning.models.neural.network import change_with_squares, with_squares
from mf_agents.q_learning.models.neural.normalisation import RunningNormalisation

_PAIRS_AT_ONCE = 70_000

_DENSITIES, _UNITS = 3, 64
MOST_DENSE_COORDINATES = 3  # with more, a cohort is too thin for an agent to have neighbours


class ValueNetwork(nn.Module):
    """J is known up to a constant at each step, which no policy depends on. A planner's holds the externality."""

    uses_densities: Tensor

    def __init__(self, inputs: Inputs, width: int, generator: torch.Generator) -> None:
        super().__init__()
        outputs = 1 + _DENSITIES + inputs.dim
        self.network = inputs.network(2 * inputs.dim, width, outputs, generator)
        self.normalised = RunningNormalisation(torch.zeros(1), torch.ones(1))
        self.register_buffer("uses_densities", torch.zeros((), dtype=torch.float32))

    def test_densities(self, inputs: Inputs, grouped: GroupedPaths, reward_rates: Tensor) -> None:
        """Use them for good, once they explain half of what an agent's own state and action leave of the reward rate.

        Elsewhere they only add noise, and take a quarter of the time.
        """
        if not self.uses_densities and _has_neighbours(inputs, grouped):
            paths = grouped.paths[:-1]
            densities = _densities(inputs, grouped, paths[..., : inputs.dim])
            paths, densities, rates = (grouped.grouped(x).double() for x in (paths, densities, reward_rates[..., None]))
            own = with_squares(paths - paths.mean(dim=1, keepdim=True))
            both = torch.cat([own, densities], dim=-1)
            pooled = math.ceil(3 * both.shape[2] / both.shape[1])  # a small cohort alone would be overfitted
            with_them, without = (_residual_squares(each, rates, pooled) for each in (both, own))
            self.uses_densities.fill_(with_them < without / 2)

    def features(self, inputs: Inputs, grouped: GroupedPaths, states: Tensor) -> Tensor:
        """One, and the densities around these states."""
        if self.uses_densities and _has_neighbours(inputs, grouped):
            return side_by_side(states.new_ones(1), _densities(inputs, grouped, states))
        return side_by_side(states.new_ones(1), states.new_zeros(*states.shape[:-1], _DENSITIES))

    def forward(self, inputs: Inputs, steps: Tensor, states: Tensor, features: Tensor) -> Tensor:
        outputs = self.network(inputs(steps, states, with_squares(inputs.normalised(states))))
        features = torch.cat([features, _offsets(inputs, steps, states)], dim=-1)
        values = (outputs * features) @ torch.ones(outputs.shape[-1], dtype=outputs.dtype)
        return torch.addcmul(self.normalised.centre, self.normalised.scale, values)

    @torch.no_grad()
    def units(self, inputs: Inputs, steps: Tensor, states: Tensor) -> Tensor:
        """Its outputs and hidden units, as features for a regression."""
        layers = self.network.layers(inputs(steps, states, with_squares(inputs.normalised(states))))
        *hidden, outputs = (each.T.unflatten(0, states.shape[:-1]) for each in layers)
        outputs, slopes = outputs.split([1 + _DENSITIES, inputs.dim], dim=-1)
        rise = (slopes * _offsets(inputs, steps, states)).sum(dim=-1, keepdim=True)
        return torch.cat([outputs, rise, *(each[..., :_UNITS] for each in hidden)], dim=-1)

    def follow(self, returns: Tensor, first: bool, may_move: bool) -> None:
        """Move the normalisation to these returns, as they differ within a step, and keep J as it is."""
        returns = returns - returns.mean(dim=(1, 2), keepdim=True) + returns.mean()
        if (change := self.normalised.follow(returns[..., None], first, may_move)) and not first:
            stretch, shift = change
            self.network.change_outputs((1 / stretch).expand(len(self.network.last.bias)), -shift / stretch)

    def change_states(self, stretch: Tensor, shift: Tensor) -> None:
        """Keep J as it is when the states' normalisation moves."""
        self.network.change_inputs(*change_with_squares(stretch, shift))
        self.network.change_outputs(torch.cat([stretch.new_ones(1 + _DENSITIES), stretch]), 0 * shift[:1])


def _offsets(inputs: Inputs, steps: Tensor, states: Tensor) -> Tensor:
    """What p multiplies. It has d^2 weights, whose noise would drown J if each counted in full."""
    return inputs.deviations(steps, states) / (inputs.normalised.scale * inputs.dim)


def _has_neighbours(inputs: Inputs, grouped: GroupedPaths) -> bool:
    return inputs.dim <= MOST_DENSE_COORDINATES and grouped.groups.others.shape[1] > 1


def _densities(inputs: Inputs, grouped: GroupedPaths, states: Tensor) -> Tensor:
    """Those of the population around these states, which are at or near the agents' own."""
    asked = grouped.grouped(states)
    groups = grouped.groups.pick(slice(len(asked)))
    points, sources = (
        inputs.circles.positions(x, inputs.normalised(x)) for x in (asked, groups.others[..., : inputs.dim])
    )
    sums = kernel_sums(points[None], sources[None], 1.0, _DENSITIES, squarings=2)[0]
    if groups.among:
        squares = (points - sources).square().sum(dim=-1, keepdim=True)
        sums = sums - (squares * -(4.0 ** torch.arange(_DENSITIES)) / 2).clamp(min=-40).exp()
    return grouped.ungrouped(sums * (3.0 / (sources.shape[1] - groups.among)))


def _residual_squares(features: Tensor, targets: Tensor, pooled: int) -> Tensor:
    """Of a regression with a constant for each group, and the same slopes for `pooled` successive groups."""
    features, targets = (
        (x - x.mean(dim=1, keepdim=True))[len(x) % pooled :].reshape(-1, pooled * x.shape[1], x.shape[2])
        for x in (features, targets)
    )
    return (targets - features @ torch.linalg.lstsq(features, targets, driver="gelsd").solution).square().sum()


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
