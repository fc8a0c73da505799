"""The network that gives the policy's mixture at each time and state."""

import math

import torch
from torch import Tensor, nn

from mf_agents.common.learner import EnvSpaces
from mf_agents.q_learning.models.neural.inputs import Inputs
from mf_agents.q_learning.models.neural.mixture import Mixture
from mf_agents.q_learning.models.neural.normalisation import RunningNormalisation

_COMPONENTS = 3
# The second and third components start light, and to either side of the first. They grow only where they are of use.
_SIDE_DISTANCE, _SIDE_LOGIT = 1.3, -2.5
_MAX_LOG_SHARPNESS = 1.2  # a sharper edge explores too little beyond itself
_LOG_STD_GAIN = 0.5
_REACH = 6.0  # in the state's scales: farther out, the policy does not extrapolate
_ROOM = 4.0  # in spans of the limits: how far beyond one the middle of a cut component may lie
# The same in its own deviations. From there on its shape is exponential anyway, and its density would lose all digits.
_FARTHEST = 10.0


class PolicyNetwork(nn.Module):
    """Its outputs are a mean, a width and a sharpness, and then each component's offset, relative width and weight.

    Its mixture is cut off at `cuts`, and a mean may lie `room` spans of the limits beyond them.
    """

    bounds: Tensor
    cuts: Tensor
    room: Tensor

    def __init__(self, task: EnvSpaces, inputs: Inputs, width: int, generator: torch.Generator) -> None:
        super().__init__()
        self._dim = dim = task.action_dim
        low, high = torch.tensor([task.action_low, task.action_high], dtype=torch.float32)
        self.register_buffer("bounds", torch.stack([low, high])[..., None], persistent=False)
        self.register_buffer("cuts", self.bounds.clone())
        self.register_buffer("room", torch.tensor(_ROOM))
        self._sizes = (dim, dim, int(dim > 1), _COMPONENTS * dim, _COMPONENTS * dim, _COMPONENTS)
        self.network = inputs.network(inputs.dim, width, sum(self._sizes), generator)
        offsets, _, logits = self.network.last.bias.data.split(self._sizes)[3:]
        offsets.view(_COMPONENTS, dim)[1:] = torch.tensor([[1.0], [-1.0]]) * (_SIDE_DISTANCE / math.sqrt(dim))
        logits[1:] = _SIDE_LOGIT
        self.shear = nn.Parameter(torch.zeros(dim, dim, dtype=torch.float32)) if dim > 1 else None
        # Generous limits say little of the actions' size. Within tight ones, a narrow start would learn slowly.
        self.normalised = RunningNormalisation(
            (high + low) / 2, torch.ones(dim).clamp((high - low) / 20, (high - low) / 4)
        )

    def forward(self, inputs: Inputs, steps: Tensor, states: Tensor) -> Mixture:
        return self._mixture(self._outputs(inputs, steps, states))

    def scores(self, inputs: Inputs, steps: Tensor, states: Tensor, actions: Tensor) -> Tensor:
        """`[..., 2 d_a]`: the slopes of each action's log density, in the policy's mean and in its width."""
        with torch.no_grad():
            outputs = self._outputs(inputs, steps, states)
        log_probs = self._mixture(outputs.requires_grad_()).log_density(actions.flatten(0, -2))
        slopes = torch.autograd.grad(log_probs.sum(), outputs)[0]
        return slopes[: 2 * self._dim].T.reshape(*actions.shape[:-1], -1)

    def follow(self, actions: Tensor, first: bool, may_move: bool) -> None:
        """Move the normalisation to these actions, and keep the policy as it is."""
        if change := self.normalised.follow(actions, first, may_move):
            stretch, shift = change
            self.network.change_outputs(
                torch.cat([1 / stretch, torch.ones_like(stretch)]),
                torch.cat([-shift / stretch, -stretch.log() / _LOG_STD_GAIN]),
            )

    def _outputs(self, inputs: Inputs, steps: Tensor, states: Tensor) -> Tensor:
        coordinates = inputs.normalised.within(_REACH, states)
        return self.network.layers(inputs(steps, states, coordinates))[-1]

    def _mixture(self, outputs: Tensor) -> Mixture:
        mean, log_std, sharpness, offsets, widths, logits = outputs.split(self._sizes)
        low, high = self.bounds
        centre, scale, span, room = (
            self.normalised.centre[:, None],
            self.normalised.scale[:, None],
            high - low,
            float(self.room),
        )
        mean = _held(torch.addcmul(centre, scale, mean), low - room * span, high + room * span)
        log_std = _held(log_std * _LOG_STD_GAIN + scale.log(), span.log() - 20, (span * (1 + room) / 2).log())
        means = torch.addcmul(mean, log_std.exp(), offsets.view(_COMPONENTS, self._dim, -1))
        log_stds = torch.add(log_std, widths.view(_COMPONENTS, self._dim, -1).clamp(-12, 6), alpha=_LOG_STD_GAIN)
        farthest = _FARTHEST * log_stds.exp()
        means = means.clamp(self.cuts[0] - farthest, self.cuts[1] + farthest)
        log_sharpness = shear = None
        if self.shear is not None:
            # The absolute value reflects at the Gaussian, where a clamp or a softplus would lose the gradient for good.
            log_sharpness = _MAX_LOG_SHARPNESS * torch.tanh((1.5 * sharpness[0] + 0.01).abs())
            shear = self.shear.tril(-1) + torch.eye(self._dim, dtype=outputs.dtype)
        return Mixture(means, log_stds, logits.log_softmax(dim=0), log_sharpness, shear, self.cuts)


def _held(values: Tensor, low: Tensor, high: Tensor) -> Tensor:
    """Nearly a clamp. The slight slope outside lets training bring a value back."""
    return torch.lerp(values, values.clamp(low, high), 0.99)
