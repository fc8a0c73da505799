"""The expected move of one step, fitted from the agent's own transitions."""

import torch
from torch import Tensor, nn

from mf_agents.q_learning.data import Points
from mf_agents.q_learning.models.regression import Ridges, RunningRegression, products, side_by_side

_RIDGES = 24
_RIDGE = 1e-7
_SIGNIFICANT = 25.0


class Drift(nn.Module):
    """Linear in the state and the action. The population's means and curvature join if the data insist."""

    population_weights: Tensor

    def __init__(self, dim: int, action_dim: int, generator: torch.Generator) -> None:
        super().__init__()
        both = dim + action_dim
        self.ridges = Ridges(1 + both, _RIDGES, generator)
        self._sizes = (1 + both, both, 1 + (1 + both) * (2 + both) // 2 + _RIDGES)
        self.regression = RunningRegression(sum(self._sizes), dim, memory=0.99)
        self.register_buffer("population_weights", torch.zeros(both, dim, dtype=torch.float32))

    def forget(self) -> None:
        self.regression.forget()

    def fit(self, points: Points) -> Tensor:
        """Learn from a round, and return the noise in each of its moves `[K, M, n, d]`."""
        moves, now = points.states.diff(dim=0), points.map(lambda tensor: tensor[:-1])
        own = side_by_side(now.times[..., None], now.states, now.actions)
        linear = (torch.ones_like(own[..., :1]), now.states, now.actions, now.mean_states, now.mean_actions)
        design = side_by_side(*linear, own[..., :1], products(own), self.ridges(own))
        self.regression.add(design.flatten(0, 2), moves.flatten(0, 2))
        curved = self._matters((1, 1, 1), (1, 1, 0))
        weights, _ = self._solve((1, self._matters((1, 1, curved), (1, 0, curved)), curved))
        self.population_weights = weights.split(self._sizes)[1]
        return moves - design @ weights

    def effect_on_others(self, points: Points, slopes: Tensor) -> Tensor:
        """What each agent's pull on the others' moves is worth to them, given their dJ/dx `[K, M, n, d]`."""
        prices = slopes.mean(dim=(1, 2), keepdim=True) @ self.population_weights.T
        own = side_by_side(points.states[:-1], points.actions[:-1])
        return ((own - own.mean(dim=(1, 2), keepdim=True)) * prices).sum(dim=-1)

    def _solve(self, blocks: tuple[int, ...]) -> tuple[Tensor, Tensor]:
        return self.regression.solve(_RIDGE, torch.tensor(blocks).repeat_interleave(torch.tensor(self._sizes)))

    def _matters(self, larger: tuple[int, ...], smaller: tuple[int, ...]) -> int:
        """A chi-squared test, with room for noise whose variance is not constant."""
        extra = sum(size * (one - other) for size, one, other in zip(self._sizes, larger, smaller, strict=True))
        better, worse = self._solve(larger)[1], self._solve(smaller)[1]
        return int(((worse - better) * self.regression.rows > (_SIGNIFICANT + 4 * extra) * better).any())
