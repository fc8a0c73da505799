"""What the networks are shown: the time, and the state in the data's own units, with each circle bent round."""

import math

import torch
from torch import Tensor, nn

from mf_agents.common.learner import EnvSpaces
from mf_agents.q_learning.models.neural.network import Network
from mf_agents.q_learning.models.neural.normalisation import RunningNormalisation
from mf_envs.definition.coordinates import Periodic

_RATE, _LEAST_SPREAD, _REACH = 0.1, 0.1, 4.0
_WAVES, _WAVE_HEIGHT = 8, 0.3  # higher ones let in more noise


class Inputs(nn.Module):
    """`means` and `spreads` are the population's at each step, over the recent rounds.

    Fourier features let the population's tails learn something other than its bulk, before the bulk drags them in.
    """

    clock: Tensor
    means: Tensor
    spreads: Tensor
    frequencies: Tensor

    def __init__(self, task: EnvSpaces, generator: torch.Generator) -> None:
        super().__init__()
        steps, dim = task.record.steps, task.state_dim
        self.register_buffer("clock", _clock(steps), persistent=False)
        self.normalised, self.circles = RunningNormalisation(torch.zeros(dim), torch.ones(dim)), Circles(task)
        self.register_buffer("means", torch.zeros(steps + 1, dim))
        self.register_buffer("spreads", torch.ones(steps + 1, dim))
        directions = nn.functional.normalize(torch.randn(_WAVES, dim, generator=generator), dim=1)
        frequencies = 0.75 * torch.arange(1, _WAVES + 1)[:, None] * directions  # for coordinates of unit spread
        self.register_buffer("frequencies", frequencies * self.circles.is_line)
        self.dim = dim

    def network(self, coordinates: int, width: int, outputs: int, generator: torch.Generator) -> Network:
        """One for these inputs, whose caller has so many coordinates."""
        clock = slice(coordinates, coordinates + self.clock.shape[1])
        return Network(clock.stop + self.dim + 2 * (_WAVES + self.circles.count), width, outputs, generator, clock)

    def forward(self, steps: Tensor, states: Tensor, coordinates: Tensor) -> Tensor:
        """`coordinates` are the caller's own view of the states."""
        clock = self.clock[steps].expand(*coordinates.shape[:-1], -1)
        # A population that starts at one point is decided while it is still far narrower than its later self. The
        # origin is that start: a step's own mean follows the policy, which would then drift with it.
        local = (self.deviations(0, states) / self.spreads[steps]).clamp(-_REACH, _REACH)
        angles = (
            self.normalised.centre.addcmul(self.normalised.scale, coordinates[..., : self.dim]) @ self.frequencies.T
        )
        waves = _WAVE_HEIGHT * torch.cat([angles.sin(), angles.cos()], dim=-1)
        return torch.cat([coordinates, clock, local, waves, self.circles.waves(states)], dim=-1)

    def deviations(self, steps: Tensor | int, states: Tensor) -> Tensor:
        """From the step's mean. A circle has none."""
        return (states - self.means[steps]) * self.circles.is_line

    def follow(self, states: Tensor, first: bool) -> None:
        columns, rate = states.flatten(1, 2).mT.contiguous(), 1.0 if first else _RATE
        if first:
            self.frequencies /= self.normalised.scale
        self.means.lerp_(columns.mean(dim=-1), rate)
        self.spreads.lerp_(columns.std(dim=-1, correction=0).hypot(_LEAST_SPREAD * self.normalised.scale), rate)


def _clock(steps: int) -> Tensor:
    """Time as a ramp, and as fast decays from both ends, since the first and last steps differ sharply."""
    index = torch.arange(steps + 1, dtype=torch.float32)[:, None]
    lengths = torch.tensor([0.6, math.sqrt(0.6 * max(steps, 10) / 8), max(steps, 10) / 8], dtype=torch.float32)
    early = torch.exp(-(index / lengths).clamp(max=20))
    late = torch.exp(-((steps - 1 - index) / lengths).clamp(0, 20))
    return torch.cat([(index / steps - 0.5) * 3, 2.0 * early, late], dim=1)


class Circles:
    """`periods` are zero for any other coordinate."""

    def __init__(self, task: EnvSpaces) -> None:
        self._lows, self.periods = torch.zeros(2, task.state_dim, dtype=torch.float32)
        for axis, each in enumerate(task.record.state_coordinates):
            if isinstance(each, Periodic):
                self._lows[axis], self.periods[axis] = each.low, each.high - each.low
        self.is_line, self.axes = self.periods == 0, self.periods.nonzero()[:, 0]
        self.count = len(self.axes)

    def waves(self, states: Tensor) -> Tensor:
        """`[..., 2 count]`: the circles' sines, and then their cosines."""
        if not self.count:
            return states[..., :0]
        angles = states[..., self.axes] * (2 * math.pi / self.periods[self.axes])
        return torch.cat([angles.sin(), angles.cos()], dim=-1)

    def positions(self, states: Tensor, scaled: Tensor) -> Tensor:
        """Points whose distances say how near two agents are: the scaled states, with each circle bent round."""
        if not self.count:
            return scaled
        sines, cosines = self.waves(states).chunk(2, dim=-1)
        return torch.cat([scaled.index_copy(-1, self.axes, sines), cosines], dim=-1)

    def shortest(self, moves: Tensor) -> Tensor:
        return moves - self.periods * (moves / torch.where(self.periods > 0, self.periods, math.inf)).round()

    def wrapped(self, states: Tensor) -> Tensor:
        return torch.where(self.periods > 0, self._lows + (states - self._lows) % self.periods, states)
