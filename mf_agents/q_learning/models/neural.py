"""The default networks, for any state and action dimension. All their scales come from the data."""

import dataclasses
import math

import numpy as np
import torch
from torch import Tensor

from mf_agents.common.learner import Task
from mf_agents.q_learning.data import Episodes, Estimate, Points
from mf_agents.q_learning.martingale import Batch
from mf_agents.q_learning.models.base import Actor, LoopModel, draw_noise
from mf_agents.q_learning.models.densities import kernel_sums
from mf_agents.q_learning.models.drift import Drift
from mf_agents.q_learning.models.externality import Externality
from mf_agents.q_learning.models.frame import Frame
from mf_agents.q_learning.models.kotz import Kotz
from mf_agents.q_learning.models.network import Network
from mf_agents.q_learning.models.regression import side_by_side
from mf_envs.interface import Array, Objective

_CHUNK = 4096
_DENSITIES = 3
_MAX_LOG_SHARPNESS = 1.2  # a sharper edge explores too little beyond itself
_LOG_STD_GAIN = 0.5
_POLICY_REACH = 6.0  # in the state's scales: farther out, the policy does not extrapolate


class NeuralModel(LoopModel):
    """`J = f(t, x) + w(t, x) . densities around x`, and `q = temperature * log pi(a | t, x)`.

    Every agent plays the learnt policy, where consistency makes q's population term vanish. For the planner,
    each agent's reward gains its effect on the others, so that the same conditions give the essential q.
    """

    clock: Tensor
    bounds: Tensor

    def __init__(
        self, task: Task, objective: Objective, width: int, control_variate: bool, generator: torch.Generator
    ) -> None:
        super().__init__(task)
        dim, action_dim = task.state_dim, task.action_dim
        low, high = torch.tensor([task.action_low, task.action_high], dtype=torch.float32)
        self.register_buffer("clock", _clock(task.record.steps), persistent=False)
        self.register_buffer("bounds", torch.stack([low, high]), persistent=False)
        inputs = dim + self.clock.shape[1]
        self.value_network = Network(inputs + dim, width, 1 + _DENSITIES, generator)
        self.policy_network = Network(inputs, width, 2 * action_dim + (action_dim > 1), generator)
        self.state_frame = Frame(torch.zeros(dim), torch.ones(dim))
        self.action_frame = Frame((high + low) / 2, (high - low) / 20.0)
        self.value_frame = Frame(torch.zeros(1), torch.ones(1))
        self.drift, self._control_variate = Drift(dim, action_dim, generator), control_variate
        self.externality = Externality(dim, action_dim, generator) if objective == "mfc" else None

    def value(self, points: Points) -> Tensor:
        # With the squares, J keeps its curvature where data are sparse. Without it, risk would look free there.
        coordinates = self.state_frame(points.states)
        outputs = self.value_network(self._inputs(points.steps, torch.cat([coordinates, coordinates**2 / 4], dim=-1)))
        values = (outputs * points.extras["features"]) @ torch.ones(outputs.shape[-1], dtype=outputs.dtype)
        return torch.addcmul(self.value_frame.centre, self.value_frame.scale, values)

    def q(self, points: Points) -> Tensor:
        return self.task.record.temperature * self._gibbs(points.steps, points.states).log_prob(points.actions)

    def _inputs(self, steps: Tensor, coordinates: Tensor) -> Tensor:
        return torch.cat([coordinates, self.clock[steps].expand(*coordinates.shape[:-1], -1)], dim=-1)

    def _gibbs(self, steps: Tensor, states: Tensor) -> Kotz:
        dim, frame = self.task.action_dim, self.action_frame
        coordinates = self.state_frame(states).clamp(-_POLICY_REACH, _POLICY_REACH)
        outputs = self.policy_network(self._inputs(steps, coordinates))
        mean = torch.addcmul(frame.centre, frame.scale, outputs[..., :dim])
        log_std = outputs[..., dim : 2 * dim] * _LOG_STD_GAIN + frame.scale.log()
        # Clipping makes a wilder policy free, so both stay near the bounds.
        low, high = self.bounds
        mean, log_std = (
            _held(mean, low, high),
            _held(log_std, (high - low).log() - 20, ((high - low) / 2).log()),
        )
        if dim == 1:
            return Kotz(mean, log_std, None)
        # The absolute value reflects at the Gaussian, where a clamp or a softplus would lose the gradient for good.
        return Kotz(mean, log_std, _MAX_LOG_SHARPNESS * torch.tanh((1.5 * outputs[..., -1] + 0.01).abs()))

    def draw_tests(self, count: int, round_index: int, rng: np.random.Generator) -> Array:
        # A shift would move the whole cohort, and leak the planner's term into the game's q.
        return np.zeros((count, 0))

    def actor(self, estimate: Estimate, tests: Array | None) -> Actor:
        @torch.inference_mode()
        def act(step: int, states: Array, which: slice, rng: np.random.Generator | None) -> tuple[Array, Array]:
            policy = self._gibbs(torch.tensor(step), torch.as_tensor(states, dtype=torch.float32))
            return policy.sample(draw_noise(tuple(policy.mean.shape), rng))

        return act

    def prepare(self, batch: Batch, episodes: Episodes, estimate: Estimate, tests: Array) -> Batch:
        record, points, terminal = batch.record, batch.points, torch.as_tensor(episodes.terminal_rewards)
        self._follow_data(batch, terminal)
        states, actions = self.state_frame, self.action_frame
        scaled = dataclasses.replace(
            points,
            times=points.times * (2 / record.horizon) - 1,
            states=states(points.states),
            actions=actions(points.actions),
            mean_states=states(points.mean_states),
            mean_actions=actions(points.mean_actions),
        )
        particles = states(torch.as_tensor(estimate.states)), actions(torch.as_tensor(estimate.actions))
        sums = kernel_sums(scaled.states, particles[0], 1.0, _DENSITIES, squarings=2)
        densities = (sums - float(estimate.is_cohort)) / (particles[0].shape[2] - estimate.is_cohort)
        features = side_by_side(torch.ones(1, dtype=sums.dtype), 3.0 * densities)
        points = dataclasses.replace(points, extras={"features": features})
        slopes = self._slopes(points) * states.scale * record.discount / record.dt
        noise = self.drift.fit(scaled)
        rates = batch.reward_rates
        if self.externality is not None:
            running, final = self.externality(scaled, particles, estimate.is_cohort, rates, terminal)
            rates, terminal = (
                rates + running + self.drift.effect_on_others(scaled, slopes[1:]),
                terminal + final,
            )
        if self._control_variate:
            # The move's noise has mean zero, so taking its first-order effect out of G only cuts variance.
            rates = rates - torch.einsum("...i,...i->...", slopes[:-1], noise)
        drawn = dataclasses.replace(points, actions=torch.as_tensor(episodes.actions))
        return dataclasses.replace(batch, points=drawn, reward_rates=rates, terminal_rewards=terminal)

    def _slopes(self, points: Points) -> Tensor:
        """dJ/dx at every point."""
        length, slopes = max(1, _CHUNK // points.states[0, ..., 0].numel()), []
        for first in range(0, len(points.states), length):
            some = points.map(lambda tensor, first=first: tensor[first : first + length])
            states = some.states.clone().requires_grad_()
            slopes.append(torch.autograd.grad(self.value(dataclasses.replace(some, states=states)).sum(), states)[0])
        slopes[-1][-1] = torch.cat(slopes[-2:])[-2]  # the network is not fitted at the horizon
        return torch.cat(slopes)

    def _follow_data(self, batch: Batch, terminal: Tensor) -> None:
        """Move the frames to the data, and change the networks so that J and the policy stay as they are."""
        first, dim = batch.round == 1, self.task.action_dim
        returns = [terminal]
        for rates in batch.reward_rates.flip(0):
            returns.append(rates * batch.record.dt + batch.record.discount * returns[-1])
        if (change := self.value_frame.follow(torch.stack(returns)[..., None], first)) and not first:
            stretch, shift = (
                (1 / change[0]).expand(len(self.value_network.last.bias)),
                torch.zeros_like(self.value_network.last.bias),
            )
            shift[0] = -change[1] / change[0]
            self.value_network.change_outputs(stretch, shift)
        state_change = self.state_frame.follow(batch.points.states, first)
        if state_change and not first:
            stretch, shift = state_change
            with_squares = torch.cat([stretch, stretch**2]).diag() + (stretch * shift / 2).diag(-len(shift))
            self.value_network.change_inputs(with_squares, torch.cat([shift, shift**2 / 4]))
            self.policy_network.change_inputs(stretch.diag(), shift)
        if action_change := self.action_frame.follow(batch.points.actions[:-1], first):
            stretch, shift = action_change
            self.policy_network.change_outputs(
                torch.cat([1 / stretch, torch.ones(dim)]),
                torch.cat([-shift / stretch, -stretch.log() / _LOG_STD_GAIN]),
            )
        if state_change or action_change:
            self.drift.forget()
            if self.externality is not None:
                self.externality.forget()


def _clock(steps: int) -> Tensor:
    """Time as a ramp, and as fast decays from both ends, since the first and last steps differ sharply."""
    index = torch.arange(steps + 1, dtype=torch.float32)[:, None]
    lengths = torch.tensor([0.6, math.sqrt(0.6 * max(steps, 10) / 8), max(steps, 10) / 8], dtype=torch.float32)
    early, late = (
        torch.exp(-(index / lengths).clamp(max=20)),
        torch.exp(-((steps - 1 - index) / lengths).clamp(0, 20)),
    )
    return torch.cat([(index / steps - 0.5) * 3, 2.0 * early, late], dim=1)


def _held(values: Tensor, low: Tensor, high: Tensor) -> Tensor:
    """Nearly a clamp. The slight slope outside lets training bring a value back."""
    return torch.lerp(values, values.clamp(low, high), 0.99)
