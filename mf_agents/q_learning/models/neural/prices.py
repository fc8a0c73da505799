"""What a move is worth: a parabola through J, along each coordinate, over the distance that moves really cover."""

from collections.abc import Callable

import torch
from torch import Tensor

from mf_agents.q_learning.models.neural.coordinates import levels_of


def move_prices(value: Callable[[Tensor], Tensor], states: Tensor, trend: Tensor, reaches: Tensor) -> Tensor:
    """`[..., 2 d]`: the worth of each coordinate's move, and of the square of its distance from `trend`.

    `value` is the next step's J. A coordinate whose reach is zero gets no price.
    """
    slopes, bends = torch.zeros(2, *states.shape, dtype=states.dtype)
    if not reaches.any():
        return torch.cat([slopes, bends], dim=-1)
    here = value(states)

    def chord(index: int, offset: Tensor) -> Tensor:
        moved = states.clone()
        moved[..., index] += offset
        return (value(moved) - here) / offset

    for index in reaches.nonzero()[:, 0].tolist():
        own, levels = states[..., index], levels_of(states[..., index])
        if levels is None:
            down, up = -reaches[index], reaches[index]
        elif len(levels) > 2:  # J means nothing between the levels, so the parabola goes through three of them
            middle = levels[len(levels) // 2]
            down, up = (torch.where(own == end, middle, end) - own for end in (levels[0], levels[-1]))
        else:
            if len(levels) == 2:
                slopes[..., index] = chord(index, levels.sum() - 2 * own)
            continue
        lower = chord(index, down)
        bends[..., index] = (chord(index, up) - lower) / (up - down)
        slopes[..., index] = lower - bends[..., index] * down
    return torch.cat([slopes + 2 * bends * trend, bends], dim=-1)
