"""What kind of coordinate each of a state's is, as its data show: a line, a circle, or a few values."""

import math

import torch
from torch import Tensor, nn

_MOST_LEVELS = 8
_FEWEST_WRAPS = 3


class Circles(nn.Module):
    """A circle shows itself by moves from one end of the range to the other, and by none of half that length."""

    ends: Tensor
    tallies: Tensor
    periods: Tensor  # zero for any other coordinate

    def __init__(self, dim: int) -> None:
        super().__init__()
        self.register_buffer("ends", torch.tensor([[math.inf], [-math.inf]], dtype=torch.float32).repeat(1, dim))
        self.register_buffer("tallies", torch.zeros(5, dim, dtype=torch.float32))
        self.register_buffer("periods", torch.zeros(dim, dtype=torch.float32))

    def follow(self, states: Tensor) -> bool:
        """Learn from paths `[K + 1, ..., d]`, and say whether that changed which coordinates are circles."""
        columns, moves = states.flatten(0, -2).T.contiguous(), states.diff(dim=0).flatten(0, -2).T.abs().contiguous()
        self.ends = torch.stack([self.ends[0].minimum(columns.amin(dim=1)), self.ends[1].maximum(columns.amax(dim=1))])
        widths = self.ends[1] - self.ends[0]
        shares = moves / (widths[:, None] + 1e-30)
        across, short = shares > 0.75, shares < 0.25
        found = across, (shares - 0.5).abs() < 0.1, short, across * (1 - shares), short * shares
        self.tallies = 0.95 * self.tallies + torch.stack([each.sum(dim=1) for each in found])
        wraps, halves, steps, wrap_lengths, step_lengths = self.tallies
        # The short way round, a wrap is a move like any other. A jump between two values is not.
        ratio = (wrap_lengths / wraps) / (step_lengths / steps)
        was = self.periods > 0
        now = (halves < 0.2 * wraps) & (was | (wraps >= _FEWEST_WRAPS)) & (ratio > 0.2) & (ratio < 5)
        self.periods = torch.where(now, widths, 0)
        return bool((now != was).any())

    def waves(self, states: Tensor) -> Tensor:
        """`[..., 2 d]`: sines and cosines, with zeros for any other coordinate."""
        if not self.periods.any():
            return states.new_zeros(1).expand(*states.shape[:-1], 2 * states.shape[-1])
        circular = self.periods > 0
        angles = states * torch.where(circular, 2 * math.pi / self.periods, 0)
        return torch.cat([angles.sin(), angles.cos() * circular], dim=-1)

    def positions(self, states: Tensor, scaled: Tensor) -> Tensor:
        """Points whose distances say how near two agents are: the scaled states, with each circle bent round."""
        if not self.periods.any():
            return scaled
        sines, cosines = self.waves(states).chunk(2, dim=-1)
        return torch.cat([torch.where(self.periods > 0, sines, scaled), cosines], dim=-1)

    def shortest(self, moves: Tensor) -> Tensor:
        return moves - self.periods * (moves / torch.where(self.periods > 0, self.periods, math.inf)).round()

    def wrapped(self, states: Tensor) -> Tensor:
        if not self.periods.any():
            return states
        return torch.where(self.periods > 0, self.ends[0] + (states - self.ends[0]) % self.periods, states)


def levels_of(values: Tensor) -> Tensor | None:
    """The few values that a coordinate takes, in order, or None if they are many."""
    values = values.flatten()
    if len(values[-64:].unique()) > _MOST_LEVELS:  # spares most coordinates the whole sort
        return None
    levels = values.unique()
    return levels if len(levels) <= min(_MOST_LEVELS, len(values) // 2) else None
