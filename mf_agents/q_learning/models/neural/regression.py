"""Linear regression on data that arrive round by round."""

import torch
from torch import Tensor, nn

from mf_agents.q_learning.models.neural.network import with_squares


class LinearFit(nn.Module):
    """Keeps the weighted sums of products of [1, inputs, targets], with older rounds fading.

    With `squares`, the square of each input is one more input.
    """

    sums: Tensor
    weights: Tensor

    def __init__(self, inputs: int, targets: int, memory: float, squares: bool = False, ridge: float = 1e-9) -> None:
        super().__init__()
        self._squares, self._ridge = squares, ridge
        inputs *= 1 + squares
        self._columns, self.memory = 1 + inputs, memory
        self.register_buffer("sums", torch.zeros(1 + inputs, 1 + inputs + targets, dtype=torch.float64))
        self.register_buffer("weights", torch.zeros(1 + inputs, targets, dtype=torch.float64))

    def forward(self, inputs: Tensor) -> Tensor:
        return (self._features(inputs) @ self.weights[1:] + self.weights[0]).float()

    @property
    def leverage(self) -> float:
        """The variance of its predictions, as a share of the residuals'."""
        return self._columns / (self._columns + float(self.sums[0, 0]))

    def _features(self, inputs: Tensor) -> Tensor:
        inputs = inputs.double()
        return with_squares(inputs) if self._squares else inputs

    def add(self, inputs: Tensor, targets: Tensor, weights: Tensor) -> None:
        rows = torch.cat([torch.ones_like(weights), self._features(inputs), targets], dim=-1).flatten(0, -2)
        self.sums.addmm_((rows[:, : self._columns] * weights.reshape(-1, 1)).T, rows, beta=self.memory)
        # About the means, so that a coordinate far from zero loses no digits to the ridge.
        means = self.sums[0, 1:] / self.sums[0, 0]
        inputs_mean, targets_mean = means[: self._columns - 1], means[self._columns - 1 :]
        centred = self.sums[1:, 1:] / self.sums[0, 0] - inputs_mean[:, None] * means
        products, crossed = centred[:, : self._columns - 1], centred[:, self._columns - 1 :]
        ridge = self._ridge * products.diagonal().abs() + 1e-12 * inputs_mean**2 + 1e-30
        slopes = torch.linalg.solve(products + ridge.diag(), crossed)
        self.weights = torch.cat([(targets_mean - inputs_mean @ slopes)[None], slopes])
