"""A torch optimiser's state as plain arrays."""

from typing import Any

import torch

from mf_agents.common.learner import State


def optimiser_state(optimiser: torch.optim.Optimizer) -> State:
    return {str(index): entry for index, entry in optimiser.state_dict()["state"].items()}


def restore_optimiser(optimiser: torch.optim.Optimizer, state: State) -> None:
    entries: dict[int, Any] = {
        int(index): {name: torch.as_tensor(value) for name, value in entry.items()} for index, entry in state.items()
    }
    optimiser.load_state_dict({"state": entries, "param_groups": optimiser.state_dict()["param_groups"]})
