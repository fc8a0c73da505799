import math

import gymnasium as gym
import numpy as np
import pytest
import torch
from conftest import CROWD, IMPACT, QUADRATIC, SYSTEMIC

import mf_envs
from mf_agents import QLearning, exploitability_bound
from mf_agents.q_learning.data import Estimate, make_points
from mf_agents.q_learning.models.drift import Drift
from mf_agents.q_learning.models.externality import Externality
from mf_agents.q_learning.models.kotz import Kotz
from mf_agents.q_learning.updates.soap import Soap

COARSE = {"steps": 10}


@pytest.mark.parametrize(
    ("env_id", "objective"), [(QUADRATIC, "mfg"), (QUADRATIC, "mfc"), (IMPACT, "mfc"), (SYSTEMIC, "mfg")]
)
def test_game_and_planner_each_reach_their_own_solution(env_id, objective):
    agent = QLearning(env_id, objective, seed=0, parameters=COARSE).learn(300_000)
    score, truth = mf_envs.evaluate(env_id, agent, **COARSE), mf_envs.solve(env_id, objective, **COARSE)
    assert (score.exploitability if objective == "mfg" else score.regret) < 0.02
    assert score.statistics["final_mean"] == pytest.approx(truth.statistics["final_mean"], rel=0.1, abs=0.06)


def test_the_game_is_learnt_from_a_single_environment():
    agent = QLearning(gym.make(QUADRATIC, steps=5), seed=0).learn(16_000)
    assert mf_envs.evaluate(QUADRATIC, agent, steps=5).exploitability < 0.03


@pytest.mark.parametrize("scale", [1e-3, 100])
def test_the_units_of_reward_make_no_difference(scale, monkeypatch):
    """With small, plain steps. The default ones would hide a gradient's units, and they make rounding grow."""

    def plain_step(self, rate):
        for parameter in (parameter for layer in self._layers for parameter in layer):
            parameter.data -= 0.3 * rate * parameter.grad
            parameter.grad = None

    def changes(scale):
        weights = {"effort_weight": 1, "crowd_weight": 100, "target_weight": 10, "confinement_weight": 0.1}
        parameters = {name: scale * value for name, value in (weights | {"temperature": 2}).items()} | COARSE
        agent = QLearning(CROWD, "mfc", seed=0, parameters=parameters, settings={"min_rounds": 3})
        networks = agent._learner.model.policy_network, agent._learner.model.value_network
        agent.learn(6000)
        return [network.last.weight.detach() for network in networks]  # both start at zero

    monkeypatch.setattr(Soap, "step", plain_step)
    for scaled, plain in zip(changes(scale), changes(1), strict=True):
        assert (scaled - plain).norm() < 0.005 * plain.norm()


@pytest.mark.parametrize("log_sharpness", [0.0, 2.0])
def test_the_policys_draws_have_its_density_and_its_deviation(log_sharpness):
    count, stds = 100_000, torch.tensor([0.5, 3.0])
    policy = Kotz(torch.ones(count, 2), stds.log().expand(count, 2), torch.full((count,), log_sharpness))
    actions, log_probs = policy.sample(np.random.default_rng(0).standard_normal((count, 2)))
    np.testing.assert_allclose(actions.std(axis=0), stds, rtol=0.01)
    np.testing.assert_allclose(policy.log_prob(torch.tensor(actions)), log_probs, atol=1e-3)
    inside = (np.abs(actions - 1) < stds.numpy()).all(axis=1)
    assert (inside / np.exp(log_probs)).mean() == pytest.approx(4 * 0.5 * 3, rel=0.015)  # the box's area


def random_round(rng):
    states, actions = rng.normal(0, 1, (2, 11, 4, 64, 1)).astype(np.float32)
    return make_points(states, actions, Estimate(states, actions, is_cohort=True), 0.1)


def test_the_effect_on_others_is_read_off_the_rewards():
    rng, fit = np.random.default_rng(0), Externality(1, 1, torch.Generator().manual_seed(0))
    for _ in range(15):
        points = random_round(rng)
        x, a, m, u = (
            tensor[..., 0] for tensor in (points.states, points.actions, points.mean_states, points.mean_actions)
        )
        kernel = (torch.exp(-((x[..., None] - x[..., None, :]) ** 2) / (2 * 0.6**2)).sum(dim=-1) - 1) / 63
        rates = (torch.sin(x) - a**2 + 2 * u - 5 * kernel)[:-1]
        running, final = fit(points, (points.states, points.actions), True, rates, 3 * m[-1])
    for found, true in ((running, (2 * a - 5 * kernel)[:-1]), (final, 3 * x[-1])):
        assert (found - true + true.mean(dim=(-1, -2), keepdim=True)).std() < 0.05 * true.std()


def test_the_fitted_drift_bends_and_sees_the_population_where_the_true_one_does():
    rng, drift = np.random.default_rng(0), Drift(1, 1, torch.Generator().manual_seed(0))
    for _ in range(10):
        points = random_round(rng)
        for step in range(10):
            points.states[step + 1] = (
                0.5 * points.states[step] + torch.tanh(2 * points.actions[step]) + 0.7 * points.mean_actions[step]
            )
        noise = drift.fit(points)
    actions = points.actions[:-1].numpy().ravel()
    unexplained_by_a_line = np.tanh(2 * actions) - np.polyval(np.polyfit(actions, np.tanh(2 * actions), 1), actions)
    assert noise.std() < unexplained_by_a_line.std() / 2  # how much less depends on the random features
    assert drift.population_weights[1, 0] == pytest.approx(0.7, abs=0.05)


def test_a_learnt_best_response_bounds_the_exploitability_from_below():
    policy = mf_envs.solve(IMPACT, "mfc", **COARSE)
    bound = exploitability_bound(IMPACT, policy.policy, timesteps=400_000, **COARSE)
    assert 0.8 * policy.exploitability < bound.lower_bound < policy.exploitability + 4 * bound.stderr
    assert math.isfinite(bound.stderr)
