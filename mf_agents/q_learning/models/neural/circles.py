"""The state's periodic coordinates, as the networks see them."""

import math

import torch
from torch import Tensor

from mf_agents.common.learner import EnvSpaces
from mf_envs.definition.coordinates import Periodic


class Circles:
    """`periods` are zero for any other coordinate."""

    def __init__(self, task: EnvSpaces) -> None:
        self._lows, self.periods = torch.zeros(2, task.state_dim, dtype=torch.float32)
        for axis, each in enumerate(task.record.state_coordinates):
            if isinstance(each, Periodic):
                self._lows[axis], self.periods[axis] = each.low, each.high - each.low
        self._any = bool(self.periods.any())

    def waves(self, states: Tensor) -> Tensor:
        """`[..., 2 d]`: sines and cosines, with zeros for any other coordinate."""
        if not self._any:
            return states.new_zeros(1).expand(*states.shape[:-1], 2 * states.shape[-1])
        circular = self.periods > 0
        angles = states * torch.where(circular, 2 * math.pi / self.periods, 0)
        return torch.cat([angles.sin(), angles.cos() * circular], dim=-1)

    def positions(self, states: Tensor, scaled: Tensor) -> Tensor:
        """Points whose distances say how near two agents are: the scaled states, with each circle bent round."""
        if not self._any:
            return scaled
        sines, cosines = self.waves(states).chunk(2, dim=-1)
        return torch.cat([torch.where(self.periods > 0, sines, scaled), cosines], dim=-1)

    def shortest(self, moves: Tensor) -> Tensor:
        return moves - self.periods * (moves / torch.where(self.periods > 0, self.periods, math.inf)).round()

    def wrapped(self, states: Tensor) -> Tensor:
        return torch.where(self.periods > 0, self._lows + (states - self._lows) % self.periods, states)
