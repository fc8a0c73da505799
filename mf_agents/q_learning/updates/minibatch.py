"""Minibatch Adam on the martingale conditions, with eligibility traces as test functions.

Summed against traces of the gradients of J and q, the increments G give the same total as the gradients summed
against the GAE(lambda) advantages of G. So one pass regresses the change of J, and of q dt, on those advantages.
"""

import math

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import huber_loss

from mf_agents.common.learner import State
from mf_agents.q_learning.data import Model, Points
from mf_agents.q_learning.martingale import Batch, forward_sums
from mf_agents.q_learning.settings import QSettings
from mf_agents.q_learning.soap import Soap
from mf_agents.q_learning.updates.base import assign, dtype_of, flatten
from mf_agents.q_learning.updates.trust_region import TrustRegion
from mf_envs.interface import spawn_rng

_CHUNK = 4096
# Lambda falls over so many rounds, or this share of a small budget: a crowd that trusts J too early can run away.
_WARM_UP_ROUNDS, _WARM_UP_SHARE = 40, 0.25
# Until J has its shape the policy learns mostly noise, so J gets extra passes over the first episodes.
_HEAD_START_EPISODES, _HEAD_START_PASSES = 2400, 3
_AGENTS_A_STEP = 10  # of q's trace. J must learn from far ahead, but to q each later increment is mostly noise
_FEWEST_MINIBATCHES = 6
_SLOPE_VARIANCE = 0.25  # the prior's, for the agreement between rounds
_COMPARED = 4  # agents at one step
_POOLED = 0.1  # a step's errors of J count by their own size, with this share of all the steps'
_REMOTE = 8.0  # in the population's variance. A weight that falls sooner leaves its tails unlearnt
_OUTLIER = 20.0  # mean absolute deviations; a tighter limit would hide the risk of jumps


class MinibatchAdam:
    """With `relative`, J is fitted only as it differs between the agents at a step, which is all that q needs.

    The differences between steps can be far larger, and would drown those.
    """

    def __init__(self, model: Model, settings: QSettings, relative: bool, seed: int) -> None:
        self._learning_rate, self._trace_decay = settings.learning_rate, settings.trace_decay
        self._minibatch, self._relative, self._seed = settings.minibatch, relative, seed
        self._optimiser, self._region = Soap(model.parameters()), TrustRegion(settings.largest_change)
        self._agents_a_step = _AGENTS_A_STEP if relative else 0
        self._last_move: Tensor | None = None
        self.step_size = 0.0  # the share of a whole step of policy iteration that the last round asked for

    def step(self, model: Model, batch: Batch) -> Tensor:
        record, dtype, start = batch.record, dtype_of(model), flatten(model)
        with torch.no_grad():
            pieces = [chunk.terms(model) for chunk in batch.chunks(_CHUNK, dtype)]
        increments, values, q_values = map(torch.cat, zip(*pieces, strict=True))
        warmth = max((batch.round - 1) / _WARM_UP_ROUNDS, batch.progress / _WARM_UP_SHARE)
        agents, longest = increments[0].numel(), self._trace_decay
        decays = longest, min(longest, max(1 - self._agents_a_step / agents, 0))
        of_j, of_q = ((1 - (1 - decay) * min(1, warmth)) * record.discount for decay in decays)
        errors, advantages = forward_sums(increments, of_j), forward_sums(increments, of_q)
        remoteness = _remoteness(batch.points.states[:-1].to(dtype))
        errors = _centred(errors) if self._relative else errors
        units = errors.abs().mean(dim=(1, 2), keepdim=True)
        units = (remoteness * (units.lerp(units.mean(), _POOLED) + 1e-12)).ravel()
        targets, old, advantages = (values + errors).ravel(), q_values.ravel(), _centred(advantages) / remoteness
        limit = self._region.limit(batch.progress, batch.round)
        # Huber's loss must bend further out for a long step, or it too would hide the risk of jumps.
        largest, bend = limit * math.sqrt(batch.points.actions.shape[-1]), _OUTLIER * max(limit, 0.5)
        wanted, self.step_size = _bounded(advantages / (record.dt * record.temperature), largest)

        points = batch.points.to(dtype).map(lambda x: x[:-1].expand(*advantages.shape, *x.shape[3:]).flatten(0, 2))
        rng = spawn_rng(self._seed, f"minibatches {batch.round}")
        size = min(_COMPARED, agents) if self._relative else 1
        order = rng.permuted(np.arange(len(old)).reshape(-1, agents), axis=1)[:, agents % size :]
        groups = torch.as_tensor(rng.permutation(order.reshape(-1, size)))
        if self._last_move is not None:
            rows = groups.ravel()[:_CHUNK]
            last_change = old[rows] - _q_with(model, start - self._last_move, _pick(points, rows))
            self._region.follow(_slope(wanted[rows], last_change / record.temperature), batch.progress, batch.round)

        def value_loss(some: Points, rows: Tensor) -> Tensor:
            misses, own = (model.value(some) - targets[rows]).view(-1, size), units[rows].view(-1, size)
            if self._relative:
                misses = misses - (misses * (-2 * own.log()).softmax(dim=1)).sum(dim=1, keepdim=True)
            misses = misses / own
            return huber_loss(misses, torch.zeros_like(misses), delta=10.0)

        rate = self._learning_rate * self._region.rate(batch.progress)
        count = min(max(round(len(old) / self._minibatch), _FEWEST_MINIBATCHES), len(groups))
        minibatches = [part.ravel() for part in groups.tensor_split(count)]
        for rows in minibatches:
            some = _pick(points, rows)
            change = (model.q(some) - old[rows]) / record.temperature
            # Weighted by the new policy, the optimiser's own jitter does not widen the policy.
            weights = change.detach().clamp(max=2).exp()
            loss = (weights * huber_loss(change, wanted[rows], reduction="none", delta=bend)).mean()
            (loss + value_loss(some, rows)).backward()
            self._optimiser.step(rate)
        for rows in minibatches * (_HEAD_START_PASSES if batch.round * agents <= _HEAD_START_EPISODES else 0):
            if (loss := value_loss(_pick(points, rows), rows)).requires_grad:  # a user's J may be known
                loss.backward()
                self._optimiser.step(rate)
        self._last_move = flatten(model) - start
        return increments

    def slow_down(self) -> None:
        """The last steps were undone."""
        self._region.slow_down()
        self._optimiser.halt()
        self._last_move = None

    def state_dict(self) -> State:
        return self._optimiser.state_dict() | {"trust_region": self._region.state_dict(), "last_move": self._last_move}

    def load_state_dict(self, state: State) -> None:
        self._optimiser.load_state_dict(state)
        self._region.load_state_dict(state["trust_region"])
        self._last_move = None if state["last_move"] is None else torch.as_tensor(state["last_move"])


def _pick(points: Points, rows: Tensor) -> Points:
    return points.map(lambda tensor: tensor.index_select(0, rows))


@torch.no_grad()
def _q_with(model: Model, weights: Tensor, points: Points) -> Tensor:
    own = flatten(model)
    assign(model, weights)
    q_values = model.q(points)
    assign(model, own)
    return q_values


def _slope(wanted: Tensor, change: Tensor) -> float:
    """Shrunk towards zero by its own noise, which would otherwise send the trust region on a random walk."""
    change = change.clamp(-3, 3)  # a draw from the policy's far edge must not decide it
    change = change - change.mean()
    terms = wanted * change / (change @ change + 1e-20)
    return float((terms.sum() / (1 + terms.square().sum() / _SLOPE_VARIANCE)).nan_to_num())


def _remoteness(states: Tensor) -> Tensor:
    """At least 1, and growing as the square of an agent's distance from the rest.

    G is noisiest there. Dividing by it is another choice of test function, so the solution stays the same, and
    the limits on outliers no longer cut a remote agent's ordinary risk.
    """
    deviations = states - states.mean(dim=(1, 2), keepdim=True)
    squares = torch.einsum("...i,...i->...", deviations, deviations)
    return (squares / (_REMOTE * squares.mean(dim=(1, 2), keepdim=True) + 1e-30)).clamp(min=1)


def _centred(values: Tensor) -> Tensor:
    return values - values.mean(dim=(1, 2), keepdim=True)


def _bounded(changes: Tensor, largest: float) -> tuple[Tensor, float]:
    """The wanted change of q over the temperature, centred at each step and scaled to a safe size. Also that factor."""

    def mean(tensor: Tensor) -> Tensor:
        return tensor.mean(dim=(1, 2), keepdim=True)

    changes = _centred(changes)
    limit = _OUTLIER * mean(changes.abs())
    changes = _centred(changes.clamp(-limit, limit))
    factors = (largest / mean(changes.square()).sqrt()).clamp(max=1)
    return (changes * factors).ravel(), float(factors.mean())
