"""Agents at one moment with the population that they meet, and a store of such groups."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from mf_agents.common.learner import State

_LARGEST_GROUP, _FEWEST_TARGETS = 384, 64


class Groups(NamedTuple):
    """`times` is `[G, 1, 1]`, from -1 to 1. `own` is `[G, n, d + d_a]`, states and then actions, and so is `others`.

    With `among`, the agents are the first n of the others, and each is left out of its own population.
    """

    times: Tensor
    own: Tensor
    others: Tensor
    among: bool

    @classmethod
    def of(cls, own: Tensor, others: Tensor | None = None) -> "Groups":
        """From whole paths `[K + 1, M, n, .]`, step after step. With no others, each cohort is its own population."""
        times = torch.linspace(-1, 1, len(own), dtype=own.dtype).repeat_interleave(own.shape[1])[:, None, None]
        return cls(times, own.flatten(0, 1), (own if others is None else others).flatten(0, 1), others is None)

    def pick(self, which: Tensor | slice) -> "Groups":
        return Groups(self.times[which], self.own[which], self.others[which], self.among)


class Blocks:
    """Cuts large cohorts into blocks that each stand for the whole, so that work on pairs grows only linearly."""

    def __init__(self, agents: int) -> None:
        self._agents, self.count = agents, -(-agents // _LARGEST_GROUP)
        size = -(-agents // self.count)
        self._index = (torch.arange(self.count * size) % agents).reshape(self.count, size)

    def split(self, values: Tensor) -> Tensor:
        """From `[K, M, n, .]` to `[K, M count, size, .]`. The last block may repeat a few agents of the first."""
        return values if self.count == 1 else values[:, :, self._index].flatten(1, 2)

    def share(self, particles: Tensor) -> Tensor:
        """An estimate's particles, for each block."""
        stride = -(-particles.shape[2] // _LARGEST_GROUP)
        return particles[:, :, ::stride].repeat_interleave(self.count, dim=1)

    def join(self, values: Tensor) -> Tensor:
        return values.unflatten(1, (-1, self.count)).flatten(2, 3)[:, :, : self._agents]


class GroupedPaths:
    """A round's paths `[K + 1, M, n, d + d_a]` against one population, in groups of a bounded size.

    With no `others`, each cohort is its own population. `together` makes one cohort of all the agents.
    """

    def __init__(self, paths: Tensor, others: Tensor | None = None, together: bool = False) -> None:
        self.paths, self._shape = paths, paths.shape[1:3]
        self._cohorts = (1, self._shape.numel()) if together else tuple(self._shape)
        self.cohort_size = self._cohorts[1]
        self._blocks = Blocks(self.cohort_size)
        self.each_step = self._cohorts[0] * self._blocks.count
        own = self.grouped(paths).unflatten(0, (len(paths), -1))
        self.groups = Groups.of(own, None if others is None else self._blocks.share(others))
        self.running = self.groups.pick(slice(-self.each_step))
        self.final = self.groups.pick(slice(-self.each_step, None))

    def grouped(self, values: Tensor) -> Tensor:
        return self._blocks.split(values.flatten(1, 2).unflatten(1, self._cohorts)).flatten(0, 1)

    def ungrouped(self, values: Tensor) -> Tensor:
        return self._blocks.join(values.unflatten(0, (-1, self.each_step))).flatten(1, 2).unflatten(1, self._shape)


class Replay:
    """The latest groups with their targets, up to `capacity` numbers."""

    def __init__(self, capacity: int) -> None:
        self._capacity = capacity
        self._kept: list[Tensor] = []

    def __bool__(self) -> bool:
        return bool(self._kept)

    def add(self, groups: Groups, targets: Tensor, rng: np.random.Generator) -> None:
        new = [groups.times, targets, groups.others] + [groups.own] * (not groups.among)
        room = max(self._capacity // sum(tensor[0].numel() for tensor in new), 4)
        if len(targets) > room // 4:  # one round must not push out all the rest
            chosen = torch.as_tensor(rng.permutation(len(targets))[: room // 4])
            new = [tensor[chosen] for tensor in new]
        if [tensor.shape[1:] for tensor in self._kept] != [tensor.shape[1:] for tensor in new]:
            self._kept = [tensor[:0] for tensor in new]
        self._kept = [torch.cat([one, old[: room - len(one)]]) for one, old in zip(new, self._kept, strict=True)]

    def draw(self, members: int, rng: np.random.Generator) -> tuple[Groups, Tensor]:
        """Groups with about so many members in all, and targets for half of a large group's agents."""
        size = self._kept[2].shape[1]
        chosen = torch.as_tensor(rng.integers(len(self._kept[0]), size=max(members // size, 2)))
        agents = max(members // (2 * len(chosen)), _FEWEST_TARGETS)
        times, targets, others, *own = (tensor.index_select(0, chosen) for tensor in self._kept)
        first = int(rng.integers(targets.shape[1]))
        targets, lined_up = (tensor.roll(-first, dims=1) for tensor in (targets, own[0] if own else others))
        return Groups(times, lined_up[:, :agents], others if own else lined_up, not own), targets[:, :agents]

    def state_dict(self) -> State:
        return {"kept": self._kept}

    def load_state_dict(self, state: State) -> None:
        self._kept = [torch.tensor(array) for array in state["kept"]]
