"""Minibatch Adam on the martingale conditions, with eligibility traces as test functions.

Summed against traces of the gradients of J and q, the increments G give the same total as the gradients summed
against a forward trace of G. So one pass regresses the change of J, and of q dt, on that forward trace.
"""

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import huber_loss

from mf_agents.common.learner import State
from mf_agents.q_learning.martingale import Batch
from mf_agents.q_learning.models.base import Model
from mf_agents.q_learning.updates.base import dtype_of
from mf_agents.q_learning.updates.soap import Soap
from mf_envs.interface import spawn_rng

_CHUNK = 8192
_WARM_UP = 0.2  # the share of the budget over which traces shorten, as J becomes worth trusting
_WARM_UP_ROUNDS = 40  # and the least rounds for that: a crowd that trusts J too early can run away
# The limit on q's change in one round is a standard deviation, in temperatures. It starts small, while J is still
# wrong, rises to `largest_change` at these shares of the budget, and ends small, so that noise settles.
_SHARES, _FIRST_LIMIT, _LAST_LIMIT = (0.1, 0.3, 0.55, 0.85, 1), 0.5, 0.25
_OUTLIER = 20.0  # mean absolute deviations; a tighter limit would hide the risk of jumps


class MinibatchAdam:
    def __init__(
        self, model: Model, learning_rate: float, trace_decay: float, largest_change: float, minibatch: int, seed: int
    ) -> None:
        self._learning_rate, self._trace_decay = learning_rate, trace_decay
        self._minibatch, self._seed = minibatch, seed
        self._limits = np.minimum([_FIRST_LIMIT, np.inf, np.inf, _FIRST_LIMIT, _LAST_LIMIT], largest_change)
        self._optimiser = Soap(model.parameters())

    def step(self, model: Model, batch: Batch) -> Tensor:
        record, dtype = batch.record, dtype_of(model)
        with torch.no_grad():
            pieces = [chunk.terms(model) for chunk in batch.chunks(_CHUNK, dtype)]
        increments, values, q_values = map(torch.cat, zip(*pieces, strict=True))
        warmth = min(batch.progress / _WARM_UP, (batch.round - 1) / _WARM_UP_ROUNDS)
        decay = self._trace_decay + (1 - self._trace_decay) * max(0, 1 - warmth)
        traces = increments.clone()
        for step in reversed(range(len(traces) - 1)):
            traces[step].add_(traces[step + 1], alpha=decay * record.discount)
        remoteness = _remoteness(batch.points.states[:-1].to(dtype))
        units = (remoteness * (traces.abs().mean() + 1e-12)).ravel()
        targets, old = (values + traces).ravel(), q_values.ravel() / record.temperature
        traces = (traces - traces.mean(dim=(1, 2), keepdim=True)) / remoteness
        largest = float(np.interp(batch.progress, _SHARES, self._limits))
        wanted = _bounded(traces / (record.dt * record.temperature), largest).ravel()

        points = batch.points.to(dtype).map(lambda x: x[:-1].expand(*traces.shape, *x.shape[3:]).flatten(0, 2))
        # Hold the rate for a third of the budget, and then let the noise settle.
        rate = self._learning_rate * min(1, 0.02 + 1.47 * (1 - batch.progress))
        order = torch.as_tensor(spawn_rng(self._seed, f"minibatches {batch.round}").permutation(len(old)))
        count = max(round(len(order) / self._minibatch), min(len(order) // 200, 8), min(len(order), 4))
        for rows in order.tensor_split(count):
            some = points.map(lambda tensor, rows=rows: tensor.index_select(0, rows))
            change = model.q(some) / record.temperature - old[rows]
            # Weighted by the new policy, the optimiser's own jitter does not widen the policy.
            weights = change.detach().clamp(max=2).exp()
            loss = (weights * huber_loss(change, wanted[rows], reduction="none", delta=10.0)).mean()
            misses = (model.value(some) - targets[rows]) / units[rows]
            (loss + huber_loss(misses, torch.zeros_like(misses), delta=10.0)).backward()
            self._optimiser.step(rate)
        return increments

    def state_dict(self) -> State:
        return self._optimiser.state_dict()

    def load_state_dict(self, state: State) -> None:
        self._optimiser.load_state_dict(state)


def _remoteness(states: Tensor) -> Tensor:
    """At least 1, and growing as the square of an agent's distance from the rest.

    G is noisiest there. Dividing by it is another choice of test function, so the solution stays the same, and
    the limits on outliers no longer cut a remote agent's ordinary risk.
    """
    deviations = states - states.mean(dim=(1, 2), keepdim=True)
    squares = torch.einsum("...i,...i->...", deviations, deviations)
    return (squares / (2 * squares.mean(dim=(1, 2), keepdim=True) + 1e-30)).clamp(min=1)


def _bounded(changes: Tensor, largest: float) -> Tensor:
    """The wanted change of q over the temperature, scaled down to a safe size.

    It is centred at each step across all cohorts. Within one, that would subtract an agent's effect on the others.
    """

    def mean(tensor: Tensor) -> Tensor:
        return tensor.mean(dim=(1, 2), keepdim=True)

    changes = changes - mean(changes)
    limit = _OUTLIER * mean(changes.abs())
    changes = changes.clamp(-limit, limit)
    changes -= mean(changes)
    return changes / (mean(changes.square()).sqrt() / largest).clamp(min=1)
