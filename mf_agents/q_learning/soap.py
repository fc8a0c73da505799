"""Adam in the eigenbasis of each layer's gradients: SOAP, after Vyas et al. (arXiv:2409.11321).

A small network's hidden units are strongly correlated, so plain Adam shakes its whole output while it learns
the detail slowly. In the rotated basis every direction gets the same rate.
"""
# Our own, since pytorch-optimizer 4.1's, measured, learns no better and makes a whole run up to 8% slower.

import math
from collections.abc import Iterable

import torch
from torch import Tensor

from mf_agents.common.learner import State

# With the usual momentum of 0.9 the policy overshoots, and a crowd then chases its own stale value.
_MOMENTUM, _MEMORY = 0.5, 0.99
_REFRESH = 20


class Soap:
    def __init__(self, parameters: Iterable[Tensor], momentum: float = _MOMENTUM) -> None:
        self._momentum = momentum
        # A bias joins the weights before it, as one more column.
        self._layers: list[list[Tensor]] = []
        for parameter in parameters:
            last = self._layers[-1] if self._layers else []
            if len(last) == 1 and last[0].ndim == 2 and parameter.shape == last[0].shape[:1]:
                last.append(parameter)
            else:
                self._layers.append([parameter])
        self._steps = 0
        self._kept: list[dict[str, Tensor]] = [{} for _ in self._layers]

    @torch.no_grad()
    def step(self, rate: float) -> None:
        """Descend along the parameters' gradients, and clear those."""
        self._steps += 1
        size = rate * math.sqrt(1 - _MEMORY**self._steps) / (1 - self._momentum**self._steps)
        for layer, kept in zip(self._layers, self._kept, strict=True):
            if all(part.grad is None or not part.numel() for part in layer):
                continue
            columns = [_as_matrix(torch.zeros_like(part) if part.grad is None else part.grad) for part in layer]
            change = self._direction(torch.cat(columns, dim=1), kept)
            for part, own in zip(layer, change.split([column.shape[1] for column in columns], dim=1), strict=True):
                part.sub_(own.reshape(part.shape), alpha=size)
                part.grad = None

    def halt(self) -> None:
        """Drop the momentum, and whatever else is no longer finite."""
        if not all(tensor.isfinite().all() for kept in self._kept for tensor in kept.values()):
            self._steps, self._kept = 0, [{} for _ in self._layers]
        for kept in filter(None, self._kept):
            kept["mean"].zero_()

    def _direction(self, gradient: Tensor, kept: dict[str, Tensor]) -> Tensor:
        if not kept:
            rows, columns = (torch.eye(size, dtype=gradient.dtype) for size in gradient.shape)
            kept.update(left=rows, right=columns, rows=0 * rows, columns=0 * columns)
            kept.update(mean=torch.zeros_like(gradient), square=torch.zeros_like(gradient))
        kept["rows"].addmm_(gradient, gradient.T, beta=_MEMORY)
        kept["columns"].addmm_(gradient.T, gradient, beta=_MEMORY)
        if self._steps % _REFRESH == 2 and gradient.isfinite().all():
            left, right = (torch.linalg.eigh(kept[side].double())[1].to(gradient.dtype) for side in ("rows", "columns"))
            turn_left, turn_right = left.T @ kept["left"], kept["right"].T @ right
            kept["mean"] = turn_left @ kept["mean"] @ turn_right
            kept["square"] = turn_left.square() @ kept["square"] @ turn_right.square()
            kept.update(left=left.contiguous(), right=right.contiguous())
        rotated = kept["left"].T @ gradient @ kept["right"]
        kept["mean"].lerp_(rotated, 1 - self._momentum)
        kept["square"].lerp_(rotated.square_(), 1 - _MEMORY)
        return kept["left"] @ (kept["mean"] / kept["square"].sqrt().add_(1e-9)) @ kept["right"].T

    def state_dict(self) -> State:
        return {"steps": self._steps, "layers": self._kept}

    def load_state_dict(self, state: State) -> None:
        self._steps = state["steps"]
        layers = state["layers"] or [{}] * len(self._layers)
        self._kept = [{name: torch.tensor(array) for name, array in layer.items()} for layer in layers]


def _as_matrix(tensor: Tensor) -> Tensor:
    return tensor.reshape(len(tensor) if tensor.ndim else 1, -1)
