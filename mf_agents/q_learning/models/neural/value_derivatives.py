"""J's gradient and curvature, from a parabola along each coordinate, over the distance that moves really cover."""

from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from mf_agents.q_learning.models.neural.value import MOST_DENSE_COORDINATES
from mf_envs.definition.coordinates import Coordinate, Finite

_MOST_VALUES = 8  # with more, neighbouring values are near enough for a parabola


def value_derivatives(
    value: Callable[[Tensor], Tensor],
    coordinates: Sequence[Coordinate],
    states: Tensor,
    trend: Tensor,
    reaches: Tensor,
    rng: np.random.Generator,
) -> Tensor:
    """`[..., 2 d]`: the worth of each coordinate's move, and of the square of its distance from `trend`.

    `value` is the next step's J. A coordinate whose reach is zero gets neither.
    """
    gradient, curvature = torch.zeros(2, *states.shape, dtype=states.dtype)
    smooth = reaches * torch.tensor([not isinstance(each, Finite) for each in coordinates])
    if len(coordinates) > MOST_DENSE_COORDINATES and smooth.any():
        (gradient, curvature), reaches = _all_at_once(value, states, smooth, rng), reaches - smooth
    here = value(states) if reaches.any() else states[..., 0]

    def chord(index: int, offset: Tensor) -> Tensor:
        moved = states.clone()
        moved[..., index] += offset
        return (value(moved) - here) / offset

    for index in reaches.nonzero()[:, 0].tolist():
        own, kind = states[..., index], coordinates[index]
        is_few = isinstance(kind, Finite) and len(kind.values) <= _MOST_VALUES
        levels = torch.as_tensor(kind.numbers, dtype=own.dtype).sort()[0] if is_few else None
        if (
            levels is None or not torch.isclose(own[..., None], levels).any(dim=-1).all()
        ):  # as one that was inferred may
            down, up = -reaches[index], reaches[index]
        elif len(levels) > 2:  # J means nothing between the levels, so the parabola goes through three of them
            middle = levels[len(levels) // 2]
            down, up = (torch.where(own == end, middle, end) - own for end in (levels[0], levels[-1]))
        else:
            if len(levels) == 2:
                gradient[..., index] = chord(index, levels.sum() - 2 * own)
            continue
        lower = chord(index, down)
        curvature[..., index] = (chord(index, up) - lower) / (up - down)
        gradient[..., index] = lower - curvature[..., index] * down
    return torch.cat([gradient + 2 * curvature * trend, curvature], dim=-1)


@torch.enable_grad()
def _all_at_once(
    value: Callable[[Tensor], Tensor], states: Tensor, reaches: Tensor, rng: np.random.Generator
) -> tuple[Tensor, Tensor]:
    """From two gradients, a random step apart: Hutchinson's estimator of the Hessian's diagonal."""
    offsets = reaches * torch.as_tensor(rng.integers(2, size=states.shape, dtype=np.int8) * 2 - 1)
    ends = ((states + sign * offsets).requires_grad_() for sign in (1, -1))
    up, down = (torch.autograd.grad(value(end).sum(), end)[0] * (reaches > 0) for end in ends)
    return (up + down) / 2, (up - down) / (4 * offsets + (reaches == 0))
