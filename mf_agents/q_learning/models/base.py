"""The hooks through which the loop drives a model, and a user's model behind them."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from mf_agents.common.diagnostics import Findings
from mf_agents.common.learner import State, Task
from mf_agents.q_learning.data import Episodes, Estimate, Play, Points
from mf_agents.q_learning.martingale import Batch
from mf_envs.interface import Array

# (step, states [m, n, d], which m of the test policies, rng or None for the mean) -> actions and log densities
Actor = Callable[[int, Array, slice, np.random.Generator | None], tuple[Array, Array]]


class LoopModel(nn.Module):
    """What the loop needs of a model. The defaults serve any Gaussian policy."""

    knows_terminal_reward = False
    takes_probes = False
    stays_inside_limits = False  # none of its draws is clipped
    sees_its_objective = False  # a round's mean reward is what it maximises
    settles_from = math.inf  # the share of the budget from which its weights are averaged

    def __init__(self, task: Task) -> None:
        super().__init__()
        self.task = task

    def value(self, points: Points) -> Tensor:
        raise NotImplementedError

    def q(self, points: Points) -> Tensor:
        raise NotImplementedError

    def policy(self, points: Points) -> tuple[Tensor, Tensor]:
        raise NotImplementedError

    def begin(self) -> None:
        """Training begins, or goes on."""

    def draw_tests(self, count: int, round_index: int, rng: np.random.Generator) -> Array:
        """One row for each test policy. Here: shifts of the mean, in standard deviations."""
        return rng.normal(0, 0.5, (count, self.task.action_dim))

    def actor(self, estimate: Estimate, tests: Array | None) -> Actor:
        """The test policies against this estimate, or with no tests, the learnt policy."""
        dtype = next(self.parameters()).dtype
        means = [torch.as_tensor(array.mean(axis=2, keepdims=True), dtype=dtype) for array in estimate[:2]]

        @torch.no_grad()
        def act(step: int, states: Array, which: slice, rng: np.random.Generator | None) -> tuple[Array, Array]:
            shape, steps = (*states.shape[:2], self.task.action_dim), torch.tensor([[step]])
            own = torch.as_tensor(states, dtype=dtype), torch.zeros(shape, dtype=dtype)
            points = Points(
                steps, steps.to(dtype) * self.task.record.dt, *own, means[0][step, which], means[1][step, which]
            )
            mean, std = (tensor.expand(shape).numpy() for tensor in self.policy(points))
            noise = draw_noise(shape, rng)
            shift = 0 if tests is None else tests[which, None]
            return mean + std * (noise + shift), (standard_log_density(noise) - np.log(std)).sum(axis=-1)

        return act

    def wants_probes(self) -> bool:
        """Whether they are worth their share of the budget now, if it `takes_probes`."""
        return True

    def prober(self, cohorts: int, agents: int, rng: np.random.Generator) -> Actor:
        """Test policies whose play trains neither J nor q, if it `takes_probes`."""
        raise NotImplementedError

    def learn_from_probes(self, episodes: Episodes, rng: np.random.Generator) -> None:
        raise NotImplementedError

    def prepare(self, batch: Batch, play: Play) -> Batch:
        """A last look at the round before the update."""
        return batch

    def held(self, batch: Batch) -> list[Tensor]:
        """The parameters that should stay as they are in this round."""
        return []

    def findings(self) -> Findings | None:
        """What held-out data say of the model, if it tests itself."""
        return None

    def memory(self) -> State:
        """What the model has learnt besides J and q. No undoing touches it."""
        return {}

    def restore(self, memory: State) -> None:
        """The inverse of `memory`."""

    def measures(self, episodes: Episodes) -> dict[str, float]:
        """Figures of a round's play for the learning curve, from what the model was told."""
        return {}

    def report(self) -> dict[str, list[float]]:
        """Parameters that are few enough to show."""
        return {}


class UsersModel(LoopModel):
    def __init__(self, task: Task, inner: Any) -> None:
        super().__init__(task)
        missing = [name for name in ("value", "q", "policy") if not hasattr(inner, name)]
        if missing or not isinstance(inner, nn.Module):
            raise ValueError("A model is a name, or a torch.nn.Module with the methods value, q and policy.")
        self.inner: Any = inner.float()  # the precision of its points

    def value(self, points: Points) -> Tensor:
        return _checked("value", self.inner.value(points), points)

    def q(self, points: Points) -> Tensor:
        return _checked("q", self.inner.q(points), points)

    def policy(self, points: Points) -> tuple[Tensor, Tensor]:
        return self.inner.policy(points)


def _checked(name: str, result: Tensor, points: Points) -> Tensor:
    if result.shape != points.states.shape[:-1]:
        raise ValueError(
            f"model.{name} must return one number a point, shape {tuple(points.states.shape[:-1])}, not "
            f"{tuple(result.shape)}. points.states[..., 0] drops the last axis."
        )
    return result


def draw_noise(shape: tuple[int, ...], rng: np.random.Generator | None) -> Array:
    return np.zeros(shape) if rng is None else rng.standard_normal(shape)


def standard_log_density(noise: Array) -> Array:
    return -0.5 * (noise * noise + math.log(2 * math.pi))


def layer(inputs: int, outputs: int, generator: torch.Generator, gain: float = 1.0) -> nn.Linear:
    """A linear layer that is drawn from `generator`, so that torch's global one is left alone."""
    linear: nn.Linear = nn.Linear(inputs, outputs, device="meta")
    for name, shape in (("weight", (outputs, inputs)), ("bias", (outputs,))):
        values = torch.rand(shape, generator=generator, dtype=torch.float32) * 2 - 1
        setattr(linear, name, nn.Parameter(values * gain / math.sqrt(inputs)))
    return linear


def side_by_side(*tensors: Tensor) -> Tensor:
    """Join on the last axis, after broadcasting the others."""
    shape = np.broadcast_shapes(*(tensor.shape[:-1] for tensor in tensors))  # torch's own is far slower
    return torch.cat([tensor.expand(*shape, -1) for tensor in tensors], dim=-1)
