"""The interface of an update, and a model's parameters as one vector."""

from typing import Protocol

import torch
from torch import Tensor
from torch.nn.utils import parameters_to_vector

from mf_agents.q_learning.data import Model
from mf_agents.q_learning.martingale import Batch


class Update(Protocol):
    """An update of your own. Give it `state_dict()` and `load_state_dict(state)` too, if it has state to save."""

    def step(self, model: Model, batch: Batch) -> Tensor:
        """Change the model's parameters. Return the increments `[K, ...]`, or their mean at each step."""


def dtype_of(model: Model) -> torch.dtype:
    return next(iter(model.parameters())).dtype


def flatten(model: Model) -> Tensor:
    return parameters_to_vector(model.parameters()).detach().double()


def assign(model: Model, flat: Tensor) -> None:
    parameters = list(model.parameters())
    for parameter, part in zip(parameters, flat.split([p.numel() for p in parameters]), strict=True):
        parameter.data.copy_(part.view_as(parameter))
