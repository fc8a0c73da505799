"""Units for states and actions, taken from the data."""

import torch
from torch import Tensor, nn

_RATE = 0.1


class RunningNormalisation(nn.Module):
    """A centre and a scale for each coordinate. It moves only when the data have clearly left it."""

    centre: Tensor
    scale: Tensor
    recent: Tensor

    def __init__(self, centre: Tensor, scale: Tensor) -> None:
        super().__init__()
        self.register_buffer("centre", centre.float())
        self.register_buffer("scale", scale.float())
        self.register_buffer("recent", torch.stack([centre, scale.log()]).float())

    def forward(self, values: Tensor) -> Tensor:
        return (values - self.centre) / self.scale

    def within(self, reach: float, values: Tensor) -> Tensor:
        """The coordinates of these values, held within so many scales of the recent data.

        That range moves a little in each round. Were it to jump with the centre, it would uncover untrained ground.
        """
        centre, distance = self.recent[0], reach * self.recent[1].exp()
        return self(values.clamp(centre - distance, centre + distance))

    def follow(self, values: Tensor, force: bool, may_move: bool = True) -> tuple[Tensor, Tensor] | None:
        """If it moves, return (stretch, shift), with old coordinates = stretch * new + shift."""
        columns = values.flatten(0, -2).T.contiguous()
        centre, scale = columns.mean(dim=1), columns.std(dim=1)
        scale = torch.where(scale > 1e-6 * centre.abs() + 1e-20, scale, self.scale)  # a constant has no unit
        # One wild round must not move it, so it follows a running average.
        self.recent = torch.lerp(self.recent, torch.stack([centre, scale.log()]), 1.0 if force else _RATE)
        centre, scale = self.recent[0], self.recent[1].exp()
        stretch, shift = scale / self.scale, (centre - self.centre) / self.scale
        if not (force or (may_move and (stretch.log().abs().max() > 0.4 or shift.abs().max() > 0.7))):
            return None
        self.centre, self.scale = centre.clone(), scale
        return stretch, shift
