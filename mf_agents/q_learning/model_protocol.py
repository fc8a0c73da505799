"""What a model must offer. The increments, the updates and the models all rest on it."""

from collections.abc import Iterator
from typing import Protocol

from torch import Tensor, nn

from mf_agents.q_learning.data import Points


class Model(Protocol):
    """A model of your own: a `torch.nn.Module` with these three methods. Its derivatives come from autograd."""

    def value(self, points: Points) -> Tensor:
        """The decoupled value J. At the horizon the observed terminal reward stands in for it."""

    def q(self, points: Points) -> Tensor:
        """The decoupled q-function, under the test policy whose mean action is `points.mean_actions`."""

    def policy(self, points: Points) -> tuple[Tensor, Tensor]:
        """The mean and the standard deviation `[..., d_a]` of the Gaussian policy that q gives."""

    def parameters(self) -> Iterator[nn.Parameter]: ...
