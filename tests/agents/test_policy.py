"""The policy stays sound where it has seen little."""

import math

import numpy as np
import torch

from mf_agents.common.learner import EnvSpaces
from mf_agents.q_learning.gain import GainLeft
from mf_agents.q_learning.models.neural.inputs import Inputs
from mf_agents.q_learning.models.neural.policy import PolicyNetwork
from mf_envs.definition.record import PublicRecord

RECORD = PublicRecord(1.0, 4, 0.25, 1.0, 0.1, 16)


def policy_and_inputs():
    inputs = Inputs(EnvSpaces(RECORD, 1, (0.05,), (1.0,)), torch.Generator().manual_seed(0))
    policy = PolicyNetwork(EnvSpaces(RECORD, 1, (0.05,), (1.0,)), inputs, 8, torch.Generator().manual_seed(0))
    return policy.requires_grad_(False), inputs


def test_a_narrow_component_far_beyond_a_limit_keeps_a_true_density():
    policy, inputs = policy_and_inputs()
    policy.network.last.bias[:2] = torch.tensor([-8.0, -14.0])  # its mean and its width
    mixture = policy(inputs, torch.tensor(0), torch.zeros(20_000, 1))
    actions, log_probs = mixture.sample(np.random.default_rng(0))
    entropy = -log_probs.mean()
    assert abs(entropy - (1 + math.log((actions - 0.05).mean()))) < 0.05  # an exponential's


def test_the_policys_reach_grows_gradually_while_its_normalisation_jumps():
    _, inputs = policy_and_inputs()
    frame, states, reaches, scales = inputs.normalised, torch.linspace(-1, 1, 100)[:, None], [], []
    for done in range(30):
        frame.follow(states * (3 if done else 1), force=not done)
        reaches.append(float(frame.centre + frame.scale * frame.within(6, torch.tensor([1e3]))))
        scales.append(float(frame.scale))
    assert np.diff(np.log(scales)).max() > 0.4
    assert np.diff(np.log(reaches)).max() < 0.15 and reaches[-1] > 2.5 * reaches[0]


def test_a_round_that_is_not_finite_leaves_the_gain_known():
    gain, generator = GainLeft(RECORD, 1), torch.Generator().manual_seed(0)
    for factor in (1, 1, math.nan, 1, 1):
        scores, states = torch.randn(4, 500, 3, generator=generator).split([2, 1], dim=-1)
        gain.add(factor * RECORD.temperature * RECORD.dt * scores[..., 0], scores, states)
    assert abs(gain.estimate() / (RECORD.temperature / 2) - 1) < 0.3
