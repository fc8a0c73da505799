"""What an agent asks of the algorithm inside it, and what that algorithm may know."""

import contextlib
import dataclasses
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
import torch
from threadpoolctl import threadpool_limits

from mf_agents.common.diagnostics import Diagnostics
from mf_envs.definition.coordinates import Coordinate, Finite, Periodic, Real, numbered
from mf_envs.definition.record import PublicRecord
from mf_envs.interface import Array

State = dict[str, Any]  # nested dicts and lists of arrays, tensors and JSON's scalars


@dataclass(frozen=True)
class EnvSpaces:
    """The public record and the spaces."""

    record: PublicRecord
    state_dim: int
    action_low: tuple[float, ...]
    action_high: tuple[float, ...]

    @property
    def action_dim(self) -> int:
        return len(self.action_low)

    @property
    def coordinates(self) -> tuple[Coordinate, ...]:
        """The state's. An environment that is not ours may leave them out of its record."""
        return self.record.state_coordinates or tuple(map(Real, numbered("state", self.state_dim)))

    def clip(self, actions: Array) -> Array:
        return actions.clip(np.array(self.action_low, actions.dtype), np.array(self.action_high, actions.dtype))

    def to_state(self) -> State:
        kinds = [[type(each).__name__, *dataclasses.astuple(each)] for each in self.record.state_coordinates]
        return vars(self) | {"record": vars(self.record) | {"state_coordinates": kinds, "action_coordinates": ()}}

    @classmethod
    def from_state(cls, state: State) -> "EnvSpaces":
        kinds = {kind.__name__: kind for kind in (Real, Periodic, Finite)}
        coordinates = tuple(kinds[kind](*fields) for kind, *fields in state["record"]["state_coordinates"])
        record = PublicRecord(**state["record"] | {"state_coordinates": coordinates, "action_coordinates": ()})
        return cls(record, state["state_dim"], tuple(state["action_low"]), tuple(state["action_high"]))


class Learner(Protocol):
    def attach(self, lockstep: Any, budget: int) -> int:
        """Prepare to learn from `lockstep`, and return the number of transitions in a round."""

    def explore(self, spare: int) -> int:
        """Before a round, play at most `spare` transitions that train no policy. Return their number."""

    def learn_round(self, progress: float) -> dict[str, float]:
        """Round and update once. `progress` runs from 0 towards 1 over the budget."""

    def has_converged(self, progress: float) -> bool:
        """After each round: whether what is left to gain is negligible. `progress` is 1 after the last."""

    def finish(self) -> None:
        """The budget is spent, or the rest of it is not needed."""

    def diagnose(self) -> Diagnostics | None:
        """None if the learner does not test itself."""

    def act(self, observations: Array, rng: np.random.Generator | None) -> tuple[Array, Array | None]:
        """Actions and log densities. With no generator, the policy's mean."""

    def state_dict(self) -> State: ...

    def load_state_dict(self, state: State) -> None: ...


@contextlib.contextmanager
def torch_defaults() -> Iterator[None]:
    """Single precision, with gradients, whatever the caller has set."""
    before = torch.get_default_dtype()
    torch.set_default_dtype(torch.float32)
    try:
        with torch.inference_mode(False), torch.enable_grad(), torch.autocast("cpu", enabled=False):
            yield
    finally:
        torch.set_default_dtype(before)


@contextlib.contextmanager
def one_thread() -> Iterator[None]:
    """The networks are too small to gain from threads, and one thread makes results repeatable."""
    before = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        with threadpool_limits(1, "blas"):
            yield
    finally:
        torch.set_num_threads(before)


def optimiser_state(optimiser: torch.optim.Optimizer) -> State:
    return {str(index): entry for index, entry in optimiser.state_dict()["state"].items()}


def restore_optimiser(optimiser: torch.optim.Optimizer, state: State) -> None:
    entries: dict[int, Any] = {
        int(index): {name: torch.as_tensor(value) for name, value in entry.items()} for index, entry in state.items()
    }
    optimiser.load_state_dict({"state": entries, "param_groups": optimiser.state_dict()["param_groups"]})
