"""The paper's update: one small step a round along the sum of G times the gradients of J and q."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.utils import parameters_to_vector

from mf_agents.common.learner import State, optimiser_state, restore_optimiser
from mf_agents.q_learning.data import Model
from mf_agents.q_learning.martingale import Batch
from mf_agents.q_learning.updates.base import dtype_of

_CHUNK = 200_000


@dataclass(frozen=True)
class Rates:
    """In round j the rate is `sizes / j^decays`, and from `late_round` on, `late_sizes / j^decays`.

    Each tuple has one number, or one for each of the model's parameters.
    """

    sizes: tuple[float, ...]
    decays: tuple[float, ...]
    late_sizes: tuple[float, ...] = ()
    late_round: float = torch.inf

    def at(self, round_index: int) -> Tensor:
        sizes = self.late_sizes if round_index >= self.late_round else self.sizes
        return torch.tensor(sizes) / round_index ** torch.tensor(self.decays)


def _ascend(model: Model, batch: Batch) -> Tensor:
    """Leave minus the paper's direction in each `.grad`. G is held fixed, so the gradients are test functions."""
    for parameter in model.parameters():
        parameter.grad = torch.zeros_like(parameter)
    means = []
    for chunk in batch.chunks(_CHUNK, dtype_of(model)):
        increments, values, q_values = chunk.terms(model)
        weights = chunk.discounts * increments.detach() / increments[0].numel()
        (-(weights * (values + q_values)).sum()).backward()
        means.append(increments.detach().mean(dim=(1, 2)))
    return torch.cat(means)


class StochasticApproximation:
    def __init__(self, rates: Rates, max_step: float) -> None:
        self._rates, self._max_step = rates, max_step

    def step(self, model: Model, batch: Batch) -> Tensor:
        means, parameters = _ascend(model, batch), list(model.parameters())
        direction = -parameters_to_vector(p.grad for p in parameters if p.grad is not None)
        change = (self._rates.at(batch.round) * direction).clamp(-self._max_step, self._max_step)
        for parameter, part in zip(parameters, change.split([p.numel() for p in parameters]), strict=True):
            parameter.data += part.view_as(parameter)
        return means


class AdamApproximation:
    """The same direction, with Adam's scaling, as the paper trains its networks."""

    def __init__(self, model: Model, rates: Rates, epsilon: float) -> None:
        self._rates, self._optimiser = rates, torch.optim.Adam(model.parameters(), eps=epsilon)

    def step(self, model: Model, batch: Batch) -> Tensor:
        means = _ascend(model, batch)
        self._optimiser.param_groups[0]["lr"] = self._rates.at(batch.round).item()
        self._optimiser.step()
        return means

    def state_dict(self) -> State:
        return optimiser_state(self._optimiser)

    def load_state_dict(self, state: State) -> None:
        restore_optimiser(self._optimiser, state)
