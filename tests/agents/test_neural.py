import math

import gymnasium as gym
import pytest
import torch
from conftest import CROWD, IMPACT, PORTFOLIO, QUADRATIC, SYSTEMIC

import mf_envs
from mf_agents import QLearning, exploitability_bound
from mf_agents.q_learning.soap import Soap
from mf_agents.q_learning.updates.minibatch import _slope

COARSE = {"steps": 10}


@pytest.mark.parametrize(
    ("env_id", "objective"), [(IMPACT, "mfc"), pytest.param(SYSTEMIC, "mfg", marks=pytest.mark.slow)]
)
def test_game_and_planner_each_reach_their_own_solution(env_id, objective):
    agent = QLearning(env_id, objective, seed=0, parameters=COARSE, settings={"min_rounds": 80}).learn(200_000)
    score, exact = mf_envs.evaluate(env_id, agent, **COARSE), mf_envs.solve(env_id, objective, **COARSE)
    assert (score.exploitability if objective == "mfg" else score.regret) < 0.02
    assert score.statistics["final_mean"] == pytest.approx(exact.statistics["final_mean"], rel=0.1, abs=0.06)


@pytest.mark.parametrize(("steps", "decay"), [(5, 0.8), (50, 0.8), (100, 0.9), (200, 0.95), (500, 0.98)])
def test_the_default_trace_follows_the_number_of_steps_and_a_given_one_does_not(steps, decay):
    assert QLearning(QUADRATIC, parameters={"steps": steps})._settings.trace_decay == decay
    assert QLearning(gym.make(QUADRATIC, steps=steps), settings={"trace_decay": 0.99})._settings.trace_decay == 0.99


def test_the_agreement_between_rounds_counts_only_as_far_as_noise_allows():
    change, noise = torch.randn(2, 50, 4096, generator=torch.Generator().manual_seed(0))
    clear, noisy = (
        torch.tensor([_slope(0.8 * each + size * other, each) for each, other in zip(change, noise, strict=True)])
        for size in (1, 200)
    )
    assert clear.mean() == pytest.approx(0.8, abs=0.02) and noisy.std() < 0.2  # least squares would give 3


@pytest.mark.parametrize("objective", ["mfg", "mfc"])
@pytest.mark.parametrize(
    ("env_id", "is_local"), [(CROWD, True), (IMPACT, False), (SYSTEMIC, False), (PORTFOLIO, False)]
)
@pytest.mark.parametrize("budget", [6000, 800], ids=["large cohorts", "small cohorts"])
def test_the_critic_has_densities_only_where_they_explain_the_reward(env_id, is_local, objective, budget):
    agent = QLearning(env_id, objective, model="neural", seed=0, parameters=COARSE, settings={"min_rounds": 4})
    weights = agent.learn(budget)._learner.model.critic.network.direct.weight[1:4]
    assert (weights.abs().max() > 1e-4) == is_local


def test_the_game_is_learnt_from_a_single_environment():
    agent = QLearning(gym.make(QUADRATIC, steps=3), seed=0).learn(2700)
    assert mf_envs.evaluate(QUADRATIC, agent, steps=3).exploitability < 0.03


@pytest.mark.parametrize("scale", [1e-3, 100])
def test_the_units_of_reward_make_no_difference(scale, monkeypatch):
    """With small, plain steps. The default ones would hide a gradient's units, and they make rounding grow."""

    def plain_step(self, rate):
        for parameter in (parameter for layer in self._layers for parameter in layer):
            if parameter.grad is not None:
                parameter.data -= 0.3 * rate * parameter.grad
            parameter.grad = None

    def changes(scale):
        weights = {"effort_weight": 1, "crowd_weight": 100, "target_weight": 10, "confinement_weight": 0.1}
        parameters = {name: scale * value for name, value in (weights | {"temperature": 2}).items()} | COARSE
        agent = QLearning(CROWD, "mfc", seed=0, parameters=parameters, settings={"min_rounds": 3})
        networks = agent._learner.model.gibbs.network, agent._learner.model.critic.network
        agent.learn(6000)
        return [network.last.weight.detach() for network in networks]  # both start at zero

    monkeypatch.setattr(Soap, "step", plain_step)
    for scaled, plain in zip(changes(scale), changes(1), strict=True):
        assert (scaled - plain).norm() < 0.005 * plain.norm()


def test_an_update_of_ones_own_may_take_the_gradient_of_every_weight_in_every_round():
    class PlainSteps:
        def step(self, model, batch):
            increments, values, q_values = batch.terms(model)
            self.parameters = list(model.parameters())
            gradients = torch.autograd.grad((increments.detach() * (values + q_values)).mean(), self.parameters)
            for parameter, gradient in zip(self.parameters, gradients, strict=True):
                parameter.data += 0.01 * gradient
            self.last = [parameter.detach().clone() for parameter in self.parameters]
            return increments

    QLearning(CROWD, update=(update := PlainSteps()), seed=0, parameters={"steps": 3}).learn(1000)
    assert all(map(torch.equal, update.parameters, update.last))


def test_a_learnt_best_response_bounds_the_exploitability_from_below():
    policy = mf_envs.solve(IMPACT, "mfc", steps=3)
    bound = exploitability_bound(IMPACT, policy.policy, timesteps=60_000, steps=3)
    assert 0.8 * policy.exploitability < bound.lower_bound < policy.exploitability + 4 * bound.stderr
    assert math.isfinite(bound.stderr)
