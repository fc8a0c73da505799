"""What one agent does to the others' rewards: the planner's extra term, fitted from the agent's own data.

Cohorts that play one policy still differ by chance. A regression of the reward on features of the population
reads the dependence off those differences. Its derivative in the population is then one agent's effect.
"""

import torch
from torch import Tensor, nn

from mf_agents.q_learning.data import Points
from mf_agents.q_learning.models.densities import kernel_sums
from mf_agents.q_learning.models.regression import Ridges, RunningRegression, products, side_by_side

_WIDEST, _BANDWIDTHS = 2.0, 11
_RIDGES = 24
_ROWS = 3000


class Externality(nn.Module):
    def __init__(self, dim: int, action_dim: int, generator: torch.Generator) -> None:
        super().__init__()
        self.running, self.terminal = (
            _RewardFit(dim, action_dim, generator),
            _RewardFit(dim, action_dim, generator),
        )

    def forget(self) -> None:
        self.running.regression.forget()
        self.terminal.regression.forget()

    def forward(
        self,
        points: Points,
        particles: tuple[Tensor, Tensor],
        is_cohort: bool,
        rates: Tensor,
        terminal: Tensor,
    ) -> tuple[Tensor, Tensor]:
        """The effects on the running and the terminal reward, shaped like those."""
        both = torch.cat(particles, dim=-1)
        running = self.running(points.map(lambda tensor: tensor[:-1]), both[:-1], is_cohort, rates)
        final = self.terminal(points.map(lambda tensor: tensor[-1:]), both[-1:], is_cohort, terminal[None])
        return running, final[0]


class _RewardFit(nn.Module):
    """The population enters through its first two moments, and through Gaussian kernels around the agent."""

    def __init__(self, dim: int, action_dim: int, generator: torch.Generator) -> None:
        super().__init__()
        self._dim, both = dim, dim + action_dim
        self.own_ridges, self.joint_ridges = (
            Ridges(1 + both, _RIDGES, generator),
            Ridges(1 + 2 * both, _RIDGES, generator),
        )
        self._own_size = (2 + both) * (3 + both) // 2 + _RIDGES
        self._size = both * (2 + both) + both + both * (both + 1) // 2 + _RIDGES + _BANDWIDTHS
        self.regression = RunningRegression(self._own_size + 2 * self._size, 1, memory=0.95)

    def forward(self, points: Points, particles: Tensor, is_cohort: bool, rewards: Tensor) -> Tensor:
        steps, groups, agents = rewards.shape
        own = side_by_side(points.times[..., None], points.states, points.actions)
        if groups < 2:  # nothing to compare a population with
            return torch.zeros_like(rewards)
        kept, size = min(agents, max(1, _ROWS // (steps * groups))), particles.shape[2]
        sample, powers, sources = own[:, :, :kept], _powers(particles), particles[..., : self._dim]
        moments = (powers.sum(dim=2, keepdim=True) - is_cohort * _powers(sample[..., 1:])) / (size - is_cohort)
        queries = points.states[:, :, :kept]
        densities = (kernel_sums(queries, sources, _WIDEST, _BANDWIDTHS) - float(is_cohort)) / (size - is_cohort)
        features = self._features(sample, moments.requires_grad_())
        real = torch.cat([features.detach(), densities], dim=-1)
        # Another cohort cannot affect this agent. Whatever its features explain is not the population's doing,
        # so only the difference between the two sets of weights counts.
        other_densities = kernel_sums(queries, sources.roll(1, dims=1), _WIDEST, _BANDWIDTHS) / size
        placebo = torch.cat([self._features(sample, moments.detach().roll(1, dims=1)), other_densities], dim=-1)
        basis = products(side_by_side(torch.ones(1, dtype=sample.dtype), sample))
        design = torch.cat([basis, self.own_ridges(sample), real + placebo, real - placebo], dim=-1)
        self.regression.add(design.flatten(0, 2), rewards[:, :, :kept].reshape(-1, 1))
        weights = 2 * self._solve()[-self._size :]

        prices = torch.autograd.grad((features @ weights[:-_BANDWIDTHS]).sum(), moments)[0]
        effects = (_powers(own[..., 1:]) * prices.mean(dim=(1, 2), keepdim=True)).sum(dim=-1)
        kernel_weights = weights[-_BANDWIDTHS:]
        # The sum over all pairs is the dear part, so it is skipped where the reward has no such term.
        if (densities @ kernel_weights).std() > 2e-3 * rewards.std():
            sums = kernel_sums(points.states, sources, _WIDEST, _BANDWIDTHS) - float(is_cohort)
            effects += sums @ kernel_weights / (size - is_cohort)
        return effects - effects.mean(dim=(1, 2), keepdim=True)

    def _features(self, own: Tensor, moments: Tensor) -> Tensor:
        means = moments[..., : moments.shape[-1] // 2]
        crossed = (means[..., None] * own[..., None, :]).flatten(-2)
        return side_by_side(moments, crossed, products(means), self.joint_ridges(side_by_side(own, means)))

    def _solve(self) -> Tensor:
        """Shrink the weights more, the less the features explain."""
        fit = self.regression
        variation = fit.sums[-1, -1] - fit.sums[0, -1] ** 2 / fit.rows
        unexplained = (fit.solve(1e-9)[1][0] / variation.clamp(min=1e-30)).clamp(max=1)
        ridge = torch.full((len(fit.sums) - 1,), 1e-9, dtype=torch.float64)
        ridge[-self._size :] += 0.1 * unexplained + 1e-7
        return fit.solve(ridge)[0][:, 0]


def _powers(values: Tensor) -> Tensor:
    return torch.cat([values, values * values], dim=-1)
