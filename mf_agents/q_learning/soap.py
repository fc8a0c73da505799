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
_LONGEST_SIDE = 256  # that is rotated, since the work grows as its cube
# A step's noise adds up over a unit's inputs, so a layer with more of them takes shorter ones.
_COLUMNS = 65
_SIDES = ("left", "rows"), ("right", "columns")  # each side's eigenbasis, and the products that it comes from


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
                part.sub_(own.reshape(part.shape), alpha=size * min(1, _COLUMNS / change.shape[1]) ** 0.5)
                part.grad = None

    def halt(self) -> None:
        """Drop the momentum, and whatever else is no longer finite."""
        if not all(tensor.isfinite().all() for kept in self._kept for tensor in kept.values()):
            self._steps, self._kept = 0, [{} for _ in self._layers]
        for kept in filter(None, self._kept):
            kept["mean"].zero_()

    def _direction(self, gradient: Tensor, kept: dict[str, Tensor]) -> Tensor:
        if not kept:
            kept.update(mean=torch.zeros_like(gradient), square=torch.zeros_like(gradient))
            for (basis, products), size in zip(_SIDES, gradient.shape, strict=True):
                if size <= _LONGEST_SIDE:
                    kept[basis] = torch.eye(size, dtype=gradient.dtype)
                    kept[products] = 0 * kept[basis]
        sides = [(axis, *names) for axis, names in enumerate(_SIDES) if names[0] in kept]
        rotated = gradient
        for axis, basis, products in sides:
            lines = gradient.T if axis else gradient
            kept[products].addmm_(lines, lines.T, beta=_MEMORY)
            if self._steps % _REFRESH == 2 and gradient.isfinite().all():
                new = torch.linalg.eigh(kept[products].double())[1].to(gradient.dtype).contiguous()
                turn, kept[basis] = new.T @ kept[basis], new
                kept["mean"] = _along(axis, turn, kept["mean"])
                kept["square"] = _along(axis, turn.square(), kept["square"])
            rotated = _along(axis, kept[basis].T, rotated)
        kept["mean"].lerp_(rotated, 1 - self._momentum)
        kept["square"].lerp_(rotated.square(), 1 - _MEMORY)
        direction = kept["mean"] / kept["square"].sqrt().add_(1e-9)
        for axis, basis, _ in sides:
            direction = _along(axis, kept[basis], direction)
        return direction

    def state_dict(self) -> State:
        return {"steps": self._steps, "layers": self._kept}

    def load_state_dict(self, state: State) -> None:
        self._steps = state["steps"]
        layers = state["layers"] or [{}] * len(self._layers)
        self._kept = [{name: torch.tensor(array) for name, array in layer.items()} for layer in layers]


def _along(axis: int, matrix: Tensor, values: Tensor) -> Tensor:
    return values @ matrix.T if axis else matrix @ values


def _as_matrix(tensor: Tensor) -> Tensor:
    return tensor.reshape(len(tensor) if tensor.ndim else 1, -1)
