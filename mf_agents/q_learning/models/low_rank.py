"""The paper's networks for the crowd: a value network, and q-functions with a low-rank population term.

With the normaliser that consistency fixes, and b = C' mean(u) for the planner and 0 in the game,

    q_e / temperature = (nu + b)' a - a' P a / 2 + constant,  so  pi = N(P^-1 (nu + b), P^-1)
    q_d / temperature = log pi(a) - b' (a - m_pi) + u' mean(C (m_h - m_pi))

The paper's head s cancels in both, so it has no weights here.
"""

import dataclasses
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import softplus

from mf_agents.common.learner import EnvSpaces
from mf_agents.q_learning.data import Episodes, Estimate, Points, Round
from mf_agents.q_learning.distributions import Distribution, Gaussian
from mf_agents.q_learning.martingale import Batch
from mf_agents.q_learning.models.base import Actor, LoopModel, layer, side_by_side
from mf_envs.interface import Array, Objective

REWARD_SCALE = 1000.0
_RANK = 16
_MIN_PRECISION = 0.01
_START_STD = math.sqrt(2)
_SHIFT_STD = 0.05
_PARTICLES_AT_ONCE = 8192


@dataclass(frozen=True)
class Landscape:
    """What the paper tells its networks. `terminal_weights` are those of the target and of confinement."""

    target: tuple[float, ...]
    radius: float
    terminal_weights: tuple[float, ...] | None


class _Gibbs(NamedTuple):
    mean: Tensor
    root: Tensor  # lower triangular, with root root' = P
    tilt: Tensor  # b


class LowRankModel(LoopModel):
    def __init__(
        self, task: EnvSpaces, objective: Objective, width: int, landscape: Landscape, generator: torch.Generator
    ) -> None:
        super().__init__(task)
        dim, action_dim = task.state_dim, task.action_dim
        if max(dim, action_dim) > 2:
            raise ValueError("The low-rank networks are for one or two dimensions. Use model='neural'.")
        self._planner, self._landscape = objective == "mfc", landscape
        self.knows_terminal_reward = landscape.terminal_weights is not None
        self._target = torch.tensor(landscape.target, dtype=torch.float32)
        self._centres = torch.cartesian_prod(*[torch.linspace(-8, 4, 5, dtype=torch.float32)] * dim).reshape(-1, dim)

        def body(inputs: int) -> list[nn.Module]:
            return [layer(inputs, width, generator), nn.Tanh(), layer(width, width, generator), nn.Tanh()]

        self.value_network = nn.Sequential(*body(3 * dim + 5 + len(self._centres)), layer(width, 1, generator))
        self.q_network = nn.Sequential(*body(5 * dim + 3))
        self.local_head = layer(width, 3 * action_dim - 1, generator, 0.0)  # nu, the raw diagonal, and o
        diagonal = math.sqrt(_START_STD**-2 - _MIN_PRECISION)
        self.local_head.bias.data[action_dim : 2 * action_dim] = math.log(math.expm1(diagonal + math.log(2)))
        self.u_head, self.c_head = (
            layer(width, _RANK, generator, 0.0),
            layer(width, _RANK * action_dim, generator, 0.0),
        )
        for head in (self.u_head, self.c_head):
            head.weight.data.normal_(0, 0.02, generator=generator)

    def value(self, points: Points) -> Tensor:
        states, particles, times = points.states, points.extras["particles"], points.times[..., None]
        horizon, lengths = self.task.record.horizon, [_squares(states - self._target), _squares(states)]
        embedding = _kernel(self._centres.expand(*particles.shape[:2], -1, -1), particles, 1.0).mean(dim=-1)
        density = self._density(states, particles, points.extras["itself"])[..., :1]
        inputs = side_by_side(
            states, *lengths, times, horizon - times, _moments(particles), density, embedding[:, :, None]
        )
        values = REWARD_SCALE * self.value_network(inputs)
        if (weights := self._landscape.terminal_weights) is not None:
            values = torch.lerp(values, -(weights[0] * lengths[0] + weights[1] * lengths[1]) / 2, times / horizon)
        return values[..., 0]

    def q(self, points: Points) -> Tensor:
        particles, shifts = points.extras["particles"], points.extras["shifts"]
        pieces = [self._population(*part) for part in _in_chunks(particles, points.times, particles, shifts)]
        mean_u, response = map(torch.cat, zip(*pieces, strict=True))
        hidden = self._hidden(points.times, points.states, particles, points.extras["itself"])
        gibbs = self._gibbs(hidden, mean_u)
        miss = points.actions - gibbs.mean
        log_prob = -0.5 * ((miss[..., None] * gibbs.root).sum(dim=-2).square() + math.log(2 * math.pi)).sum(dim=-1)
        log_prob = log_prob + gibbs.root.diagonal(dim1=-2, dim2=-1).log().sum(dim=-1)
        others = (self.u_head(hidden) * response).sum(dim=-1)
        return self.task.record.temperature * (log_prob - (gibbs.tilt * miss).sum(dim=-1) + others)

    def _population(self, times: Tensor, particles: Tensor, shifts: Tensor) -> tuple[Tensor, Tensor]:
        """mean(u), and mean(C (m_h - m_pi)). The heads are linear, so the means come before them."""
        hidden = self._hidden(times, particles, particles, 1.0)
        mean_u = self.u_head(hidden.mean(dim=2, keepdim=True))
        means = self._gibbs(hidden, mean_u).mean
        gaps = means.detach() - means + shifts  # the test policy is fixed while the learnt one moves
        weights, bias = self._c_weights()
        pooled = gaps.transpose(2, 3) @ hidden / particles.shape[2]
        return mean_u, (torch.einsum("kmaw,raw->kmr", pooled, weights) + gaps.mean(dim=2) @ bias.T)[:, :, None]

    def _c_weights(self) -> tuple[Tensor, Tensor]:
        return self.c_head.weight.unflatten(0, (_RANK, -1)), self.c_head.bias.unflatten(0, (_RANK, -1))

    def _hidden(self, times: Tensor, states: Tensor, particles: Tensor, itself: Tensor | float) -> Tensor:
        times, density = times[..., None], self._density(states, particles, itself)
        context = side_by_side(
            torch.ones_like(times), times, states, states - self._target, _moments(particles), density
        )
        return self.q_network(context)

    def _density(self, states: Tensor, particles: Tensor, itself: Tensor | float) -> Tensor:
        """The kernel mean and its gradient. `itself` is 1 where the agent is among the particles."""
        radius = self._landscape.radius
        sums = _kernel(states, particles, radius) @ side_by_side(torch.ones(1, dtype=states.dtype), particles)
        gradient = (sums[..., 1:] - sums[..., :1] * states) / radius**2
        return torch.cat([sums[..., :1] - itself, gradient], dim=-1) / (particles.shape[2] - itself)

    def _gibbs(self, hidden: Tensor, mean_u: Tensor) -> _Gibbs:
        dim, local = self.task.action_dim, self.local_head(hidden)
        tilt = torch.zeros_like(local[..., :dim])
        if self._planner:
            weights, bias = self._c_weights()
            tilt = hidden @ torch.einsum("kmr,raw->kmwa", mean_u[:, :, 0], weights) + mean_u @ bias
        pulls, diagonal = (
            (local[..., :dim] + tilt).unbind(-1),
            (softplus(local[..., dim : 2 * dim]) - math.log(2)).unbind(-1),
        )
        first = (diagonal[0] ** 2 + _MIN_PRECISION).sqrt()
        if dim == 1:
            return _Gibbs((pulls[0] / first**2)[..., None], first[..., None, None], tilt)
        # Cholesky's factor and the solve, written out: torch's batched ones are slow for 2 x 2.
        below = diagonal[0] * local[..., -1] / first
        second = (local[..., -1] ** 2 + diagonal[1] ** 2 + _MIN_PRECISION - below**2).sqrt()
        up = (pulls[1] - below * pulls[0] / first) / second**2
        mean = torch.stack([(pulls[0] / first - below * up) / first, up], dim=-1)
        return _Gibbs(
            mean, torch.stack([first, torch.zeros_like(first), below, second], -1).unflatten(-1, (2, 2)), tilt
        )

    def draw_tests(self, count: int, round_index: int, rng: np.random.Generator) -> Array:
        return rng.normal(0, _SHIFT_STD, (count, self.task.action_dim))

    def actor(self, estimate: Estimate, tests: Array | None) -> Actor:
        flow = torch.as_tensor(estimate.states)
        clock = torch.arange(len(flow), dtype=flow.dtype)[:, None, None] * self.task.record.dt
        mean_us = torch.zeros(*flow.shape[:2], 1, _RANK, dtype=flow.dtype)
        if self._planner:
            with torch.no_grad():
                pooled = [
                    self._hidden(t, y, y, 1.0).mean(dim=2, keepdim=True) for t, y in _in_chunks(flow, clock, flow)
                ]
                mean_us = self.u_head(torch.cat(pooled))

        @torch.inference_mode()
        def act(step: int, states: Array, which: slice) -> Distribution:
            own = torch.as_tensor(states, dtype=flow.dtype)[None]
            hidden = self._hidden(clock[None, step], own, flow[None, step, which], 0.0)
            mean, root, _ = (tensor[0].numpy() for tensor in self._gibbs(hidden, mean_us[None, step, which]))
            return Gaussian(mean if tests is None else mean + tests[which, None], 1 / root.diagonal(0, -2, -1), root)

        return act

    def own_value(self, step: int, states: Array, flow: Estimate) -> Tensor:
        points = self._points(step, states, flow, slice(1)).map(lambda tensor: tensor[None])
        points.extras.update(particles=torch.as_tensor(flow.states[None, step]), itself=torch.zeros(1))
        return self.value(points)[0]

    def measures(self, episodes: Episodes) -> dict[str, float]:
        if not self.knows_terminal_reward:  # then nothing says that the target matters
            return super().measures(episodes)
        distances = np.linalg.norm(episodes.states[-1] - self._landscape.target, axis=-1)
        return super().measures(episodes) | {"final_distance": float(distances.mean())}

    def prepare(self, batch: Batch, played: Round) -> Batch:
        estimate, tests, rows = played.estimate, played.tests, len(played.estimate.states)
        extras = {
            "particles": torch.as_tensor(estimate.states),
            "shifts": torch.as_tensor(tests, dtype=torch.float32)[None, :, None].expand(rows, -1, -1, -1),
            "itself": torch.full((rows, 1, 1, 1), float(estimate.is_cohort), dtype=torch.float32),
        }
        return dataclasses.replace(batch, points=dataclasses.replace(batch.points, extras=extras))


def _in_chunks(particles: Tensor, *tensors: Tensor) -> Iterator[tuple[Tensor, ...]]:
    """A few steps at a time, so that the particles' activations stay in the cache."""
    length = max(1, _PARTICLES_AT_ONCE // particles[0, ..., 0].numel())
    return zip(*(tensor.split(length) for tensor in tensors), strict=True)


def _squares(vectors: Tensor) -> Tensor:
    return vectors.square() @ torch.ones(vectors.shape[-1], 1, dtype=vectors.dtype)


def _moments(particles: Tensor) -> Tensor:
    columns = particles.transpose(2, 3).contiguous()
    mean = columns.mean(dim=-1, keepdim=True)
    return torch.cat([mean, (columns - mean).square().mean(dim=-1, keepdim=True)], dim=2).transpose(2, 3)


def _kernel(points: Tensor, sources: Tensor, radius: float) -> Tensor:
    one = torch.ones(1, dtype=points.dtype)
    rows, columns = (
        side_by_side(points, -_squares(points) / 2, one),
        side_by_side(sources, one, -_squares(sources) / 2),
    )
    return (rows / radius**2 @ columns.transpose(-1, -2)).clamp_(-40, 0).exp_()
