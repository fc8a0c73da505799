import dataclasses

import gymnasium as gym
import numpy as np
import pytest
import sympy
import torch
from conftest import PORTFOLIO

from mf_agents import QLearning
from mf_agents.common.environments import LockstepEnv
from mf_agents.q_learning.data import Estimate, Points, make_points
from mf_agents.q_learning.martingale import Batch
from mf_agents.q_learning.models.portfolio import PaperPortfolioModel, PortfolioModel
from mf_agents.q_learning.rollout import Rollout
from mf_envs.solvers.quadratic.portfolio import PortfolioSolution

both_models = pytest.mark.parametrize("kind", [PortfolioModel, PaperPortfolioModel])


def true_model(kind, env):
    model, exact = kind(LockstepEnv(env).task, 2.0), PortfolioSolution({"steps": 1})
    model.assign(tuple(exact.theta), tuple(exact.psi))
    return model


@both_models
def test_q_is_the_generator_applied_to_the_value(kind):
    """The symbolic check of the sign that the paper misprints."""
    t, x, m, a, u = sympy.symbols("t x m a u")
    drift, risk, aversion, heat, rate = 0.25, 0.5, 2, 0.5, 0.125
    value = -aversion * sympy.exp(rate * (t - 1)) * (x - m) ** 2 + x + heat * rate / 4 * (t - 1) ** 2
    value += -(t - 1) * heat / 2 * sympy.log(sympy.pi * heat / (risk * aversion)) + (sympy.exp(-rate * (t - 1)) - 1) / 8
    q = value.diff(t) + drift * (a * value.diff(x) + u * value.diff(m)) + risk * a**2 / 2 * value.diff(x, 2)
    samples = torch.as_tensor(np.random.default_rng(0).uniform(-1, 1, (5, 20)))
    points = Points(torch.zeros(20), samples[0], *samples[1:, :, None])
    model = true_model(kind, gym.make(PORTFOLIO))
    for ours, formula in ((model.value, value), (model.q, q)):
        np.testing.assert_allclose(
            ours(points).detach(), sympy.lambdify((t, x, a, m, u), formula)(*samples.numpy()), atol=1e-9
        )


def test_increments_have_zero_mean_at_the_solution_under_a_far_test_policy():
    env = gym.make_vec(PORTFOLIO, 20_000, steps=50)
    model, rollout, record = true_model(PortfolioModel, env), Rollout(env, 1, 1), env.public_record
    rollout.first_states(seed=0)
    nobody = Estimate(np.zeros((51, 1, 1, 1)), np.zeros((51, 1, 1, 1)))
    episodes = rollout.play(model.actor(nobody, np.array([[1.5, 0, 0.1, -1.0]])), np.random.default_rng(0))
    points = make_points(*episodes[:2], Estimate(*episodes[:2], is_cohort=True), record.dt)
    deviations = (points.states - points.mean_states)[:-1, ..., 0]

    def z_scores(points):
        increments = (
            Batch(record, points, torch.as_tensor(episodes.reward_rates), None, 1, 0).terms(model).increments.detach()
        )
        sums = [(increments * test).sum(dim=0) for test in (1, deviations)]
        return [abs(total.mean() / total.std()) * 20_000**0.5 for total in sums]

    assert max(z_scores(points)) < 3.5
    assert max(z_scores(dataclasses.replace(points, mean_actions=-points.mean_actions))) > 20  # the misprint


@pytest.mark.parametrize(
    ("objective", "market"),
    [
        ("mfg", {}),
        ("mfc", {"excess_return": 0.15, "jump_rate": 3}),
        pytest.param("mfg", {"excess_return": -0.3, "initial_mean": 20, "risk_aversion": 1}, marks=pytest.mark.slow),
        pytest.param("mfg", {"excess_return": -0.5, "volatility": 0.3, "horizon": 2}, marks=pytest.mark.slow),
    ],
)
def test_newton_finds_the_parameters_in_any_market(objective, market):
    """Over two seeds. Sampling errors here are near 0.05, and those of a false root are 2 or more."""
    parameters = {"steps": 25} | market
    agents = (QLearning(PORTFOLIO, objective, seed=seed, parameters=parameters).learn(2_500_000) for seed in range(2))
    found = [PortfolioSolution(parameters).compare(agent.parameters)["errors"] for agent in agents]
    errors = np.array([(each["E_theta"], each["E_psi"]) for each in found])
    assert (errors.min(axis=0) < [0.12, 0.08]).all() and errors.max() < 0.4


def test_the_papers_algorithm_moves_towards_the_solution():
    agent = QLearning(PORTFOLIO, preset="paper", seed=0, parameters={"steps": 10}).learn(300_000)
    assert agent.history[-1]["round"] == 1500
    assert PortfolioSolution({"steps": 10}).compare(agent.parameters)["errors"]["E_psi"] < 0.8  # from 1.3


def test_the_held_out_rmse_is_that_of_the_true_law():
    """With no jumps the deviations' first two moments follow a recursion, so the RMSE is known without a sample."""
    exact, theta = PortfolioSolution({"jump_rate": 0, "steps": 100}), [0.5, 0.5]
    lags, second, fourth, squares = np.linspace(-1, 0, 101), 1.0, 3.0, []
    for lag in lags:
        curvature = -2 * (np.exp(theta[0] * lag) - np.exp(0.25 * lag))
        level = (theta[0] - 0.25) / 8 * lag**2 + (theta[1] + np.log(np.pi) / 4) * lag
        level += (np.exp(-theta[0] * lag) - np.exp(-0.25 * lag)) / 8
        squares.append(curvature**2 * fourth + 2 * curvature * level * second + level**2)
        mean_action = 0.25 * np.exp(-0.25 * lag)  # and the action is that, less the deviation
        fourth += 0.01 * (-fourth + 1.5 * (fourth + mean_action**2 * second))
        second += 0.01 * (-0.5 * second + 0.25 * (second + mean_action**2))
    assert exact.value_rmse(theta) == pytest.approx(np.mean(squares) ** 0.5, rel=0.05)


def test_the_held_out_rmse_at_the_start_is_near_the_papers():
    """Both are means over 10,000 agents, each with a sampling error of 0.013."""
    assert PortfolioSolution({}).value_rmse([0.5, 0.5]) == pytest.approx(0.5433, abs=4 * 0.013 * 2**0.5)
