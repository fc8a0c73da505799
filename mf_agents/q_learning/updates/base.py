"""The interface of an update."""

from typing import Protocol

import torch
from torch import Tensor

from mf_agents.q_learning.martingale import Batch
from mf_agents.q_learning.models.base import Model


class Update(Protocol):
    """A plug-in. Give it `state_dict()` and `load_state_dict(state)` too, if it has state to save."""

    def step(self, model: Model, batch: Batch) -> Tensor:
        """Change the model's parameters. Return the increments `[K, ...]`, or their mean at each step."""


def dtype_of(model: Model) -> torch.dtype:
    return next(iter(model.parameters())).dtype
