"""The network that gives the policy's mixture at each time and state."""

import math

import torch
from torch import Tensor, nn

from mf_agents.common.learner import Task
from mf_agents.q_learning.models.neural.frame import Frame
from mf_agents.q_learning.models.neural.inputs import Inputs
from mf_agents.q_learning.models.neural.mixture import Mixture
from mf_agents.q_learning.models.neural.network import Network

_HUMPS = 3
# The second and third humps start light, and to either side of the first. They grow only where they are of use.
_SCOUT_DISTANCE, _SCOUT_LOGIT = 1.3, -2.5
_MAX_LOG_SHARPNESS = 1.2  # a sharper edge explores too little beyond itself
_LOG_STD_GAIN = 0.5
_REACH = 6.0  # in the state's scales: farther out, the policy does not extrapolate
_ROOM = 4.0  # in spans of the limits: how far beyond one the middle of a cut hump may lie
# The same in its own deviations. From there on its shape is exponential anyway, and its density would lose all digits.
_FARTHEST = 10.0


class PolicyNetwork(nn.Module):
    """Its outputs are a mean, a width and a sharpness, and then each hump's offset, relative width and weight.

    `confined` is false only in a run of format 1, whose draws were clipped instead, until it learns again.
    """

    bounds: Tensor
    confined: Tensor

    def __init__(self, task: Task, inputs: Inputs, width: int, generator: torch.Generator) -> None:
        super().__init__()
        self._dim = dim = task.action_dim
        low, high = torch.tensor([task.action_low, task.action_high], dtype=torch.float32)
        self.register_buffer("bounds", torch.stack([low, high])[..., None], persistent=False)
        self.register_buffer("confined", torch.tensor(True))
        self._sizes = (dim, dim, int(dim > 1), _HUMPS * dim, _HUMPS * dim, _HUMPS)
        self.network = Network(inputs.size, width, sum(self._sizes), generator, dormant=2 * inputs.dim)
        offsets, _, logits = self.network.last.bias.data.split(self._sizes)[3:]
        offsets.view(_HUMPS, dim)[1:] = torch.tensor([[1.0], [-1.0]]) * (_SCOUT_DISTANCE / math.sqrt(dim))
        logits[1:] = _SCOUT_LOGIT
        self.shear = nn.Parameter(torch.zeros(dim, dim, dtype=torch.float32)) if dim > 1 else None
        # Generous limits say little of the actions' size. Within tight ones, a narrow start would learn slowly.
        self.frame = Frame((high + low) / 2, torch.ones(dim).clamp((high - low) / 20, (high - low) / 4))

    def forward(self, inputs: Inputs, steps: Tensor, states: Tensor) -> Mixture:
        return self._mixture(self._outputs(inputs, steps, states))

    def scores(self, inputs: Inputs, steps: Tensor, states: Tensor, actions: Tensor) -> Tensor:
        """`[..., 2 d_a]`: the slopes of each action's log density, in the policy's mean and in its width."""
        with torch.no_grad():
            outputs = self._outputs(inputs, steps, states)
        log_probs = self._mixture(outputs.requires_grad_()).log_prob(actions.flatten(0, -2))
        slopes = torch.autograd.grad(log_probs.sum(), outputs)[0]
        return slopes[: 2 * self._dim].T.reshape(*actions.shape[:-1], -1)

    def follow(self, actions: Tensor, first: bool) -> None:
        """Move the frame to these actions, and keep the policy as it is."""
        if change := self.frame.follow(actions, first):
            stretch, shift = change
            self.network.change_outputs(
                torch.cat([1 / stretch, torch.ones_like(stretch)]),
                torch.cat([-shift / stretch, -stretch.log() / _LOG_STD_GAIN]),
            )

    def _outputs(self, inputs: Inputs, steps: Tensor, states: Tensor) -> Tensor:
        coordinates = inputs.frame.within(_REACH, states)
        return self.network(inputs(steps, states, coordinates)).flatten(0, -2).T.contiguous()

    def _mixture(self, outputs: Tensor) -> Mixture:
        mean, log_std, sharpness, offsets, widths, logits = outputs.split(self._sizes)
        (low, high), confined = self.bounds, bool(self.confined)
        centre, scale, span, room = self.frame.centre[:, None], self.frame.scale[:, None], high - low, _ROOM * confined
        mean = _held(torch.addcmul(centre, scale, mean), low - room * span, high + room * span)
        log_std = _held(log_std * _LOG_STD_GAIN + scale.log(), span.log() - 20, (span * (1 + room) / 2).log())
        means = torch.addcmul(mean, log_std.exp(), offsets.view(_HUMPS, self._dim, -1))
        log_stds = torch.add(log_std, widths.view(_HUMPS, self._dim, -1).clamp(-12, 6), alpha=_LOG_STD_GAIN)
        if confined:
            farthest = _FARTHEST * log_stds.exp()
            means = means.clamp(low - farthest, high + farthest)
        log_sharpness = shear = None
        if self.shear is not None:
            # The absolute value reflects at the Gaussian, where a clamp or a softplus would lose the gradient for good.
            log_sharpness = _MAX_LOG_SHARPNESS * torch.tanh((1.5 * sharpness[0] + 0.01).abs())
            shear = self.shear.tril(-1) + torch.eye(self._dim, dtype=outputs.dtype)
        bounds = self.bounds if confined else None
        return Mixture(means, log_stds, logits.log_softmax(dim=0), log_sharpness, shear, bounds)


def _held(values: Tensor, low: Tensor, high: Tensor) -> Tensor:
    """Nearly a clamp. The slight slope outside lets training bring a value back."""
    return torch.lerp(values, values.clamp(low, high), 0.99)
