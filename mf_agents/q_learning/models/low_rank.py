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
from typing import Any, NamedTuple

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
_SAMPLED_PATHS = 4


@dataclass(frozen=True)
class Landscape:
    """What the paper tells its networks. `terminal_weights` are those of the target and of confinement."""

    target: tuple[float, ...]
    radius: float
    terminal_weights: tuple[float, ...] | None


class _Gibbs(NamedTuple):
    mean: Any
    root: Any  # lower triangular, with root root' = P
    tilt: Tensor  # b


class _Tanh(nn.Module):
    def forward(self, inputs: Tensor) -> Tensor:
        """For many points, torch's own takes several times as long as its sigmoid."""
        return inputs.tanh() if inputs.numel() < 4096 else (2 * inputs).sigmoid_().mul(2).sub_(1)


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
        self._round = 0
        self._target = torch.tensor(landscape.target, dtype=torch.float32)
        self._centres = torch.cartesian_prod(*[torch.linspace(-8, 4, 5, dtype=torch.float32)] * dim).reshape(-1, dim)

        def body(inputs: int) -> list[nn.Module]:
            return [layer(inputs, width, generator), _Tanh(), layer(width, width, generator), _Tanh()]

        self.value_network = nn.Sequential(*body(3 * dim + 5 + len(self._centres)), layer(width, 1, generator))
        self.q_network = nn.Sequential(*body(5 * dim + 3))
        self.local_head = layer(width, 3 * action_dim - 1, generator, 0.0)  # nu, the raw diagonal, and o
        self.start_at(_START_STD)
        self.u_head, self.c_head = (
            layer(width, _RANK, generator, 0.0),
            layer(width, _RANK * action_dim, generator, 0.0),
        )
        for head in (self.u_head, self.c_head):
            head.weight.data.normal_(0, 0.02, generator=generator)

    def start_at(self, std: float) -> None:
        dim, diagonal = self.task.action_dim, math.sqrt(std**-2 - _MIN_PRECISION)
        self.local_head.bias.data[dim : 2 * dim] = math.log(math.expm1(diagonal + math.log(2)))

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
        chunks = _in_chunks(self._sample(particles), points.times, particles, shifts)
        pieces = [self._population(*part) for part in chunks]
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
        hidden = self._hidden(times, self._sample(particles), particles, 1.0)
        mean_u = self.u_head(hidden.mean(dim=2, keepdim=True))
        means = self._gibbs(hidden, mean_u).mean
        gaps = means.detach() - means + shifts  # the test policy is fixed while the learnt one moves
        weights, bias = self._c_weights()
        pooled = gaps.transpose(2, 3) @ hidden / hidden.shape[2]
        return mean_u, (torch.einsum("kmaw,raw->kmr", pooled, weights) + gaps.mean(dim=2) @ bias.T)[:, :, None]

    def _sample(self, particles: Tensor) -> Tensor:
        """Stored paths far outnumber a round's own, so in training they take turns in the means of u and C."""
        stride = max(particles.shape[2] // _SAMPLED_PATHS, 1) if self.task.record.cohort_size == 1 else 1
        return particles[:, :, self._round % stride :: stride]

    def _c_weights(self) -> tuple[Tensor, Tensor]:
        return self.c_head.weight.unflatten(0, (_RANK, -1)), self.c_head.bias.unflatten(0, (_RANK, -1))

    def _hidden(
        self, times: Tensor, states: Tensor, particles: Tensor, itself: Tensor | float, moments: Tensor | None = None
    ) -> Tensor:
        times, density = times[..., None], self._density(states, particles, itself)
        own = torch.ones_like(times), times, states, states - self._target
        return self.q_network(side_by_side(*own, _moments(particles) if moments is None else moments, density))

    def _density(self, states: Tensor, particles: Tensor, itself: Tensor | float) -> Tensor:
        """The kernel mean and its gradient. `itself` is 1 where the agent is among the particles."""
        radius = self._landscape.radius
        kernel = _kernel(states, particles, radius)
        sums = kernel.sum(dim=-1, keepdim=True)
        gradient = (kernel @ particles - sums * states) / radius**2
        return torch.cat([sums - itself, gradient], dim=-1) / (particles.shape[-2] - itself)

    def _gibbs(self, hidden: Tensor, mean_u: Tensor, arrays: Any = torch) -> _Gibbs:
        """`arrays` may be NumPy, which is several times quicker for a single step."""
        dim, local = self.task.action_dim, self.local_head(hidden)
        pulls, tilt = local[..., :dim], local.new_zeros(1)
        if self._planner:
            weights, bias = self._c_weights()
            tilt = hidden @ (mean_u @ weights.flatten(1)).view(*mean_u.shape[:-2], dim, -1).mT + mean_u @ bias
        parts = pulls + tilt, softplus(local[..., dim : 2 * dim]), local
        pulls, raw, local = parts if arrays is torch else (part.numpy() for part in parts)
        diagonal = raw - math.log(2)
        first = (diagonal[..., 0] ** 2 + _MIN_PRECISION) ** 0.5
        if dim == 1:
            return _Gibbs(pulls / first[..., None] ** 2, first[..., None, None], tilt)
        # Cholesky's factor and the solve, written out: torch's batched ones are slow for 2 x 2.
        below = diagonal[..., 0] * local[..., -1] / first
        second = (local[..., -1] ** 2 + diagonal[..., 1] ** 2 + _MIN_PRECISION - below**2) ** 0.5
        up = (pulls[..., 1] - below * pulls[..., 0] / first) / second**2
        mean = arrays.stack([(pulls[..., 0] / first - below * up) / first, up], -1)
        return _Gibbs(mean, arrays.stack([first, 0 * first, below, second], -1).reshape(*mean.shape, 2), tilt)

    def draw_tests(self, count: int, round_index: int, rng: np.random.Generator) -> Array:
        self._round = round_index
        return rng.normal(0, _SHIFT_STD, (count, self.task.action_dim))

    def actor(self, estimate: Estimate, tests: Array | None) -> Actor:
        flow = torch.as_tensor(estimate.states)
        clock = torch.arange(len(flow), dtype=flow.dtype)[:, None, None] * self.task.record.dt
        mean_us, moments = torch.zeros(*flow.shape[:2], 1, _RANK, dtype=flow.dtype), _moments(flow)
        if self._planner:
            sample = flow if tests is None else self._sample(flow)
            with torch.no_grad():
                chunks = _in_chunks(sample, clock, sample, flow)
                pooled = [self._hidden(t, x, y, 1.0).mean(dim=2, keepdim=True) for t, x, y in chunks]
                mean_us = self.u_head(torch.cat(pooled))

        @torch.inference_mode()
        def act(step: int, states: Array, which: slice) -> Distribution:
            own, now = torch.as_tensor(states, dtype=flow.dtype), (step, which)
            mean, root, _ = self._gibbs(self._hidden(clock[step], own, flow[now], 0.0, moments[now]), mean_us[now], np)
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
    rate = -math.log2(math.e) / (2 * radius**2)  # powers of two are quicker than those of e
    exponents = (points * (-2 * rate) @ sources.mT).add_(_squares(points), alpha=rate)
    return exponents.add_(_squares(sources).mT, alpha=rate).clamp_(-58, 0).exp2_()
