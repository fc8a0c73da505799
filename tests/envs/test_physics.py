"""The simulator against the equations, written out again here."""

import gymnasium as gym
import numpy as np
import pytest
from conftest import CROWD, IMPACT, PORTFOLIO, QUADRATIC, SYSTEMIC
from hypothesis import given
from hypothesis import strategies as st

from mf_envs.kernels import kernel_sums


def first_moves(env_id, action, **parameters):
    env = gym.make_vec(env_id, 400_000, cohort_size=2, **parameters)
    before, _ = env.reset(seed=0)
    return (env.step(np.tile(action, (env.num_envs, 1)))[0] - before)[:, 1:].astype(float)


@pytest.mark.parametrize("rate", [3.0, 30.0])
def test_the_portfolios_moments_include_its_jumps(rate):
    moves = first_moves(PORTFOLIO, [2.0], steps=10, jump_rate=rate, jump_size=0.4)
    variance = 4 * (0.25 + rate * 0.16) * 0.1
    assert moves.mean() == pytest.approx(2 * 0.25 * 0.1, abs=4 * (variance / len(moves)) ** 0.5)
    assert moves.var() == pytest.approx(variance, rel=0.015)
    assert ((moves - moves.mean()) ** 3).mean() == pytest.approx(0.8**3 * rate * 0.1, rel=0.06)


def test_the_crowds_moments_include_its_jumps():
    moves = first_moves(CROWD, [1.0, -2.0], jump_rate=4, jump_std=0.5)
    np.testing.assert_allclose(moves.mean(axis=0), [0.05, -0.1], atol=0.0015)
    np.testing.assert_allclose(np.cov(moves.T), np.eye(2) * (0.04 + 4 * 0.25) * 0.05, atol=0.001)
    centred = moves[:, 0] - 0.05
    assert (centred**4).mean() - 3 * centred.var() ** 2 == pytest.approx(3 * 0.2 * 0.5**4, rel=0.06)


def others(values):
    return (values.sum() - values) / (len(values) - 1)


EQUATIONS = {
    PORTFOLIO: lambda x, a, m, u: (0.25 * a, 0 * x),
    QUADRATIC: lambda x, a, m, u: (a, -(a**2 / 2 + 0.25 * (x - 1.5 * m) ** 2 + 0.5 * (x - 0.6) ** 2 + m**2)),
    IMPACT: lambda x, a, m, u: (a, -(a**2 / 2 + x**2 - 1.75 * x * u)),
    SYSTEMIC: lambda x, a, m, u: (m - x + a, -(a**2 / 2 - a * (m - x) + 5 * (m - x) ** 2)),
}
TERMINAL = {PORTFOLIO: lambda x: x - 2 * (x - others(x)) ** 2, IMPACT: lambda x: -0.15 * x**2}


@pytest.mark.parametrize("env_id", EQUATIONS)
def test_each_agent_meets_the_rest_of_its_own_cohort(env_id):
    quiet = {"jump_rate": 0} if env_id == PORTFOLIO else {}
    env = gym.make_vec(env_id, 8, cohort_size=4, steps=1, horizon=0.5, volatility=0, action_bound=2, **quiet)
    states, wanted = env.reset(seed=0)[0][4:, 1], np.linspace(-3, 3, 8)
    after, _, _, _, info = env.step(wanted[:, None])
    actions = wanted[4:].clip(-2, 2)
    drift, rates = EQUATIONS[env_id](states, actions, others(states), others(actions))
    np.testing.assert_allclose(after[4:, 1], states + 0.5 * drift, atol=1e-5)
    np.testing.assert_allclose(info["reward_rate"][4:], rates, atol=1e-4)
    np.testing.assert_allclose(
        info["terminal_reward"][4:], TERMINAL.get(env_id, np.zeros_like)(after[4:, 1]), atol=1e-4
    )


def test_the_crowds_reward():
    env = gym.make_vec(CROWD, 5, steps=2)
    env.reset(seed=0)
    actions = np.random.default_rng(0).normal(0, 0.3, (5, 2))
    states = env.step(actions)[0][:, 1:]
    final, _, _, _, info = env.step(actions)
    kernel = np.exp(-((states[:, None] - states) ** 2).sum(-1) / (2 * 0.64))
    np.testing.assert_allclose(info["reward_rate"], -(actions**2).sum(1) / 2 - 100 * (kernel.sum(1) - 1) / 4, atol=1e-3)
    costs = 5 * ((final[:, 1:] - [2, 0]) ** 2).sum(1) + 0.05 * (final[:, 1:] ** 2).sum(1)
    np.testing.assert_allclose(info["terminal_reward"], -costs, rtol=1e-5)


@given(st.integers(1, 3), st.sampled_from([1e-3, 0.5, 5, 300]), st.sampled_from([0, 1e4]), st.integers(0, 99))
def test_the_linear_time_kernel_is_right_to_its_stated_error(dim, spread, centre, seed):
    points = np.random.default_rng(seed).normal(centre, spread, (1, 1300, dim))
    exact = np.exp(-((points[0, :50, None] - points[0]) ** 2).sum(-1) / (2 * 0.8**2)).mean(axis=1)
    assert np.abs(kernel_sums(points, points, 0.8)[0, :50] / 1300 - exact).max() < 1e-4
