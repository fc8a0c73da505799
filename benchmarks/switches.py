"""How each mechanism of the default learner is switched off. The product has no such switches, so these patch it.

A patch lasts, so each run needs a process of its own.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import torch

from mf_agents.q_learning import assembly, keeping, soap
from mf_agents.q_learning.models import low_rank
from mf_agents.q_learning.models.neural import corrections, first_policy, inputs, policy, value
from mf_agents.q_learning.models.neural.model import NeuralModel
from mf_agents.q_learning.updates import minibatch, moments, trust_region


@dataclass(frozen=True)
class Switch:
    """`patches` are an owner, the name of its attribute, and the new value. `built` changes the new learner."""

    patches: tuple[tuple[Any, str, Any], ...] = ()
    settings: dict[str, Any] = field(default_factory=dict)
    parts: dict[str, str] = field(default_factory=dict)
    built: Callable[[Any], object] = lambda learner: None


def _set(owner: Any, **changes: Any) -> Switch:
    return Switch(tuple((owner, name, new) for name, new in changes.items()))


def _no_change(*_: object) -> corrections.Change:
    return corrections.Change(torch.zeros(1), torch.zeros(1))


def _squared_loss(found: torch.Tensor, wanted: torch.Tensor, reduction: str = "mean", **_: float) -> torch.Tensor:
    return torch.nn.functional.mse_loss(found, wanted, reduction=reduction) / 2


def _without_gates(learner: Any) -> None:
    for part in (learner.model.critic, learner.model.gibbs):
        part.network.gate.requires_grad_(False)


def _algorithm_1(rate: float, reward_scale: float) -> Switch:
    """The paper's plain networks, update and estimator, with its 20 lone agents a round."""
    patches = tuple((owner, "REWARD_SCALE", reward_scale) for owner in (low_rank, assembly))
    parts = {"model": "low-rank", "estimator": "running-particles", "update": "stochastic-approximation"}
    return Switch(patches, {"learning_rate": rate, "min_rounds": 1, "validate_every": 0}, parts)


SWITCHES = {
    "nothing": Switch(),
    "undoing": _set(keeping, _FAR=math.inf),
    "the mean of the weights": _set(NeuralModel, is_averaged=False),
    "the Kotz shape": _set(policy, _MAX_LOG_SHARPNESS=0.0),
    "the shear": Switch(built=lambda learner: learner.model.gibbs.shear.requires_grad_(False)),
    "the mixture": _set(policy, _SIDE_LOGIT=-60.0),
    "narrowing the first policy": _set(first_policy, narrow=lambda *_: None),
    "Fourier features of the state": _set(inputs, _WAVE_HEIGHT=0.0),
    "the distance from the start": _set(inputs, _REACH=0.0),
    "the gate in time": Switch(built=_without_gates),
    "the critic's densities": _set(value, _has_neighbours=lambda *_: False),
    "the test of those densities": _set(
        value.ValueNetwork, test_densities=lambda self, *_: self.uses_densities.fill_(1)
    ),
    "the critic's fit within a step": Switch(built=lambda learner: setattr(learner.loop.update, "_relative", False)),
    "SOAP's eigenbasis": _set(soap, _LONGEST_SIDE=0),
    "GAE": Switch(((minibatch, "_WARM_UP_ROUNDS", 1e-9),), {"trace_decay": 0}),
    "the shorter trace of q": _set(minibatch, _AGENTS_A_STEP=0),
    "the trace's warm-up": _set(minibatch, _WARM_UP_ROUNDS=1e-9),
    "the critic's extra passes": _set(minibatch, _HEAD_START_PASSES=0),
    "the trust region": _set(trust_region.TrustRegion, limit=lambda *_: 1e9, follow=lambda *_: None),
    "the trust region's adaptation": _set(trust_region, _RESPONSE=0.0),
    "shrinking that adaptation by its noise": _set(minibatch, _SLOPE_VARIANCE=math.inf),
    "the weights of remote agents": _set(minibatch, _REMOTE=1e20),
    "the limit on outliers": _set(minibatch, _OUTLIER=1e9),
    "Huber's loss": _set(minibatch, huber_loss=_squared_loss),
    "the control variate": Switch(settings={"control_variate": False}),
    "the externality": _set(corrections, externality=_no_change),
    "the correction for a stale population": _set(corrections, stale_population=_no_change),
    "perturbed cohorts": _set(NeuralModel, wants_perturbations=lambda self: False),
    "the lower rate of wide layers": _set(soap, _COLUMNS=math.inf),
    "the method of moments": _set(moments, _FAILS=math.inf),
    "all, with the paper's rate and units": _algorithm_1(5e-4, 1000),
    "all, with a higher rate and smaller units": _algorithm_1(5e-3, 10),
}
