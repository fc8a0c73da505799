"""Linear regression on data that arrive round by round, and the basis that it uses."""

import math

import numpy as np
import torch
from torch import Tensor, nn


class RunningRegression(nn.Module):
    """Keeps the sums of products of [design, targets], with older rounds fading."""

    sums: Tensor
    rows: Tensor

    def __init__(self, columns: int, targets: int, memory: float) -> None:
        super().__init__()
        self._columns, self._memory = columns, memory
        self.register_buffer("sums", torch.zeros(columns + targets, columns + targets, dtype=torch.float64))
        self.register_buffer("rows", torch.zeros((), dtype=torch.float64))

    def forget(self) -> None:
        self.sums.zero_()
        self.rows.zero_()

    def add(self, design: Tensor, targets: Tensor) -> None:
        rows = torch.cat([design, targets], dim=1).double()
        self.sums.addmm_(rows.T, rows, beta=self._memory)
        self.rows.mul_(self._memory).add_(len(rows))

    def solve(self, ridge: Tensor | float, used: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """Weights `[columns, targets]` and each target's residual sum of squares. `ridge` is relative."""
        count = self._columns
        products, crossed = self.sums[:count, :count], self.sums[:count, count:]
        units = products.diagonal().clamp(min=1e-9).rsqrt() * (1 if used is None else used)
        system = products * units * units[:, None] + torch.diag(ridge * torch.ones_like(units))
        weights = torch.linalg.solve(system, crossed * units[:, None]) * units[:, None]
        residual = self.sums.diagonal()[count:] + (weights * (products @ weights - 2 * crossed)).sum(dim=0)
        return weights.float(), residual.clamp(min=0)


class Ridges(nn.Module):
    """Fixed random `tanh` features, which let a linear fit follow a smooth function."""

    weights: Tensor
    offsets: Tensor

    def __init__(self, inputs: int, count: int, generator: torch.Generator) -> None:
        super().__init__()
        weights = torch.randn(inputs, count, generator=generator, dtype=torch.float32)
        # A function of one coordinate is the commonest kind, so half of the features see only one.
        weights[:, : count // 2] *= math.sqrt(inputs) * (
            torch.arange(inputs)[:, None] == torch.arange(count // 2) % inputs
        )
        self.register_buffer("weights", weights / math.sqrt(inputs))
        self.register_buffer("offsets", torch.randn(count, generator=generator, dtype=torch.float32))

    def forward(self, inputs: Tensor) -> Tensor:
        return torch.tanh(inputs @ self.weights + self.offsets)


def products(values: Tensor) -> Tensor:
    """All products of two columns."""
    return torch.cat([values[..., index, None] * values[..., index:] for index in range(values.shape[-1])], dim=-1)


def side_by_side(*tensors: Tensor) -> Tensor:
    """Join on the last axis, after broadcasting the others."""
    shape = np.broadcast_shapes(*(tensor.shape[:-1] for tensor in tensors))  # torch's own is far slower
    return torch.cat([tensor.expand(*shape, -1) for tensor in tensors], dim=-1)
