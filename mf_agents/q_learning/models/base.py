"""The hooks through which the loop drives a model, and a user's model behind them."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from mf_agents.common.diagnostics import Findings
from mf_agents.common.learner import EnvSpaces, State
from mf_agents.q_learning.data import Episodes, Estimate, Points, Round
from mf_agents.q_learning.distributions import Distribution, Gaussian
from mf_agents.q_learning.gain import GainLeft
from mf_agents.q_learning.martingale import Batch
from mf_envs.interface import Array

# (step, states [m, n, d], which m of the test policies) -> their policy there
Actor = Callable[[int, Array, slice], Distribution]


class LoopModel(nn.Module):
    """What the loop needs of a model. The defaults serve any Gaussian policy."""

    knows_terminal_reward = False
    perturbs = False
    is_averaged = False
    gain_left: GainLeft | None = None  # it takes a model that `is_averaged`

    def __init__(self, task: EnvSpaces) -> None:
        super().__init__()
        self.task = task

    def value(self, points: Points) -> Tensor:
        raise NotImplementedError

    def q(self, points: Points) -> Tensor:
        raise NotImplementedError

    def policy(self, points: Points) -> tuple[Tensor, Tensor]:
        raise NotImplementedError

    def draw_tests(self, count: int, round_index: int, rng: np.random.Generator) -> Array:
        """One row for each test policy. Here: shifts of the mean, in standard deviations."""
        return rng.normal(0, 0.5, (count, self.task.action_dim))

    def actor(self, estimate: Estimate, tests: Array | None) -> Actor:
        """The test policies against this estimate, or with no tests, the learnt policy."""

        @torch.no_grad()
        def act(step: int, states: Array, which: slice) -> Distribution:
            shape, points = (*states.shape[:2], self.task.action_dim), self._points(step, states, estimate, which)
            mean, std = (tensor.expand(shape).numpy() for tensor in self.policy(points))
            return Gaussian(mean if tests is None else mean + std * tests[which, None], std)

        return act

    def own_value(self, step: int, states: Array, flow: Estimate) -> Tensor:
        """J `[1, n]` at states `[1, n, d]`, among the learnt policy's population."""
        return self.value(self._points(step, states, flow, slice(1)))

    def _points(self, step: int, states: Array, estimate: Estimate, which: slice) -> Points:
        dtype, steps = next(self.parameters()).dtype, torch.tensor([[step]])
        means = (particles[step, which].mean(axis=1, keepdims=True) for particles in estimate[:2])
        arrays = states, np.zeros((*states.shape[:2], self.task.action_dim)), *means
        own, actions, *others = (torch.as_tensor(array, dtype=dtype) for array in arrays)
        return Points(steps, steps.to(dtype) * self.task.record.dt, own, actions, others[0], others[1])

    def choose_start(self, play: Callable[[], Episodes | None]) -> None:
        """Before the first round. `play` plays the present policy, and gives None if that ran away or cost too much."""

    def rests_on_population(self) -> bool:
        """Whether the policy depends on a learnt effect of the population."""
        return False

    def wants_perturbations(self) -> bool:
        """Whether they are worth their share of the budget now, if it `perturbs`."""
        return True

    def perturbed_actor(self, cohorts: int, agents: int, rng: np.random.Generator) -> Any:
        """Test policies whose play trains neither J nor q, if it `perturbs`."""
        raise NotImplementedError

    def learn_from_perturbed(self, episodes: Episodes, rng: np.random.Generator) -> None:
        raise NotImplementedError

    def prepare(self, batch: Batch, played: Round) -> Batch:
        """A last look at the round before the update."""
        return batch

    def findings(self) -> Findings | None:
        """What held-out data say of the model, if it tests itself."""
        return None

    def memory(self) -> State:
        """What the model has learnt besides J and q. No undoing touches it."""
        return {}

    def restore(self, memory: State) -> None:
        """The inverse of `memory`."""

    def measures(self, episodes: Episodes) -> dict[str, float]:
        """Figures of a round's episodes for the learning curve. The theory assumes that no action is clipped."""
        clipped = (episodes.actions != self.task.clip(episodes.actions))[:-1].any(axis=-1)
        return {"clipped_share": float(clipped.mean())}

    def report(self) -> dict[str, list[float]]:
        """Parameters that are few enough to show."""
        return {}


class UsersModel(LoopModel):
    def __init__(self, task: EnvSpaces, inner: Any) -> None:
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


def layer(inputs: int, outputs: int, generator: torch.Generator, gain: float = 1.0) -> nn.Linear:
    """A linear layer that is drawn from `generator`, so that torch's global one is left alone."""
    linear: nn.Linear = nn.Linear(inputs, outputs, device="meta")
    for name, shape in (("weight", (outputs, inputs)), ("bias", (outputs,))):
        values = torch.rand(shape, generator=generator, dtype=torch.float32) * 2 - 1
        setattr(linear, name, nn.Parameter(values * gain / math.sqrt(inputs)))
    return linear


def side_by_side(*tensors: Tensor) -> Tensor:
    """Join on the last axis, after broadcasting the others."""
    shapes = [tensor.shape[:-1] for tensor in tensors]
    shape = np.broadcast_shapes(*set(shapes))  # torch's own is far slower
    return torch.cat([x if own == shape else x.expand(*shape, -1) for x, own in zip(tensors, shapes, strict=True)], -1)
