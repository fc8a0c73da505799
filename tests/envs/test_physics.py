"""The simulator against the equations, written out again here."""

import gymnasium as gym
import numpy as np
import pytest
from conftest import CONGESTION, CROWD, FLOCKING, IMPACT, KURAMOTO, PORTFOLIO, QUADRATIC, SAVINGS, SYSTEMIC, TOURNAMENT
from hypothesis import given
from hypothesis import strategies as st

from mf_envs.definition.kernels import kernel_sums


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


def among(values):
    """Each agent's mean over the others, from a matrix of pairs."""
    return (values.sum(axis=1) - values.diagonal()) / (len(values) - 1)


def one_step(env_id, actions, **parameters):
    env = gym.make_vec(env_id, len(actions), steps=1, horizon=0.5, volatility=0, **parameters)
    before = env.reset(seed=0)[0][:, 1:].astype(float)
    after, _, _, _, info = env.step(actions[:, None])
    return *before.T, *after[:, 1:].astype(float).T, info["reward_rate"], info["terminal_reward"]


ACTIONS = np.linspace(-9, 9, 6)


def assert_all_close(*pairs):
    for found, expected in pairs:
        np.testing.assert_allclose(found, expected, rtol=1e-5, atol=1e-5)


def test_congestion():
    x, moved, rate, final = one_step(CONGESTION, ACTIONS)
    crowding = among(np.exp(-((x[:, None] - x) ** 2) / 0.18))
    expected = x + 0.5 * ACTIONS * np.exp(-2 * crowding)
    assert_all_close((moved, expected), (rate, -(ACTIONS**2) / 2), (final, -4 * (moved - 1) ** 2))


def test_kuramoto():
    x, moved, rate, final = one_step(KURAMOTO, ACTIONS)
    expected = np.angle(np.exp(1j * (x + 0.5 * ACTIONS)))
    assert_all_close((moved, expected), (rate, -(ACTIONS**2) / 2 - 3 * (1 - among(np.cos(x[:, None] - x)))), (final, 0))


def test_tournament():
    actions = ACTIONS / 20
    x, moved, rate, final = one_step(TOURNAMENT, actions)
    ranks = among(1 / (1 + np.exp((moved - moved[:, None]) / 0.1)))
    assert_all_close((moved, x + 0.5 * actions), (rate, -(actions**2) / 2), (final, moved / 2 + 3 * ranks**2))


@pytest.mark.parametrize("decay", [0, 0.5])
def test_flocking(decay):
    x, v, new_x, new_v, rate, final = one_step(FLOCKING, ACTIONS, range_decay=decay)
    pull = among((v - v[:, None]) * (1 + (x - x[:, None]) ** 2) ** -decay)
    assert_all_close((new_x, x + v / 2), (new_v, v + ACTIONS / 2), (rate, -(ACTIONS**2) / 2 - 2 * pull**2), (final, 0))


def test_savings():
    shares = np.linspace(0, 1.2, 4000)
    x, z, new_x, new_z, rate, final = one_step(SAVINGS, shares)
    income = 0.64 * others(x) ** 0.36 * z + (0.36 * others(x) ** -0.64 - 0.08) * x
    consumed = shares.clip(0.05, 1) * (income + x)
    assert_all_close((new_x, x + (income - consumed) / 2), (rate, np.log(consumed)), (final, 4 * np.log1p(new_x)))
    assert (np.mean(z > 1), np.mean(np.abs(new_z - z) > 1)) == pytest.approx((0.5, 0.1), abs=0.025)
    with pytest.raises(ValueError, match=r"wealth could turn negative\. Take 10 steps"):
        gym.make(SAVINGS, steps=9)
