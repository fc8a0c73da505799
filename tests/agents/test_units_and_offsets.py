"""Limits, constants and distances that should change nothing."""

import gymnasium as gym
import numpy as np
import pytest
from conftest import own_problem

from mf_agents import QLearning, load

pytestmark = pytest.mark.filterwarnings("ignore:Do not trust")
SEEN = np.array([[0.0, -0.5], [0.5, 0.0], [0.75, 0.5]])


def herd(limits=(-4.0, 4.0), best=0.0, constant=0.0):
    def reward_rates(self, time, states, actions, population):
        straying = (states - population.mean_state)[:, 0] ** 2
        return {"all": constant - (actions[:, 0] - best) ** 2 / 2 - straying}

    return own_problem(steps=4, reward_rates=reward_rates, action_limits=lambda self: limits)


@pytest.mark.parametrize(("limits", "best"), [((-500.0, 4.0), 0.0), ((0.0, 1000.0), 50.0), ((-3000.0, 3000.0), -7.0)])
def test_the_first_policy_finds_the_actions_size_within_wide_limits(register, limits, best):
    agent = QLearning(register(herd(limits, best)), seed=0).learn(25_000, callback=lambda progress: False)
    actions = agent.sample(SEEN.repeat(100, axis=0), np.random.default_rng(0))[0]
    assert abs(actions.mean() - best) < 5 and 0.2 < actions.std() < 3


def test_a_first_policy_of_the_right_size_stays(register):
    def reward_rates(self, time, states, actions, population):
        return {"effort": -((actions[:, 0] / 300) ** 2) / 2}

    problem = own_problem(steps=4, reward_rates=reward_rates, action_limits=lambda self: (-1000.0, 1000.0))
    agent = QLearning(register(problem), seed=0).learn(25_000, callback=lambda progress: False)
    assert agent.sample(SEEN.repeat(100, axis=0), np.random.default_rng(0))[0].std() > 80


def test_after_learning_on_other_rewards_the_value_is_of_those_alone(register, tmp_path):
    QLearning(register(herd()), seed=0, settings={"min_rounds": 40}).learn(6000).save(tmp_path)
    with pytest.warns(UserWarning, match="learnt on"):
        agent = load(tmp_path, env=gym.make_vec(register(herd(constant=50.0)), 32, cohort_size=32)).learn(400)
    assert agent.value(np.zeros((1, 2))) == pytest.approx(50, abs=3)


def test_a_constant_in_the_reward_changes_the_value_alone(register):
    agent = QLearning(register(herd(constant=-200.0)), seed=0, settings={"min_rounds": 50}).learn(15_000)
    score = agent.evaluate()
    assert score.exploitability < 0.06
    starts = np.column_stack([np.zeros(5000), np.random.default_rng(0).standard_normal(5000)])
    assert agent.value(starts).mean() == pytest.approx(score.reward, abs=0.15)


@pytest.mark.slow
def test_a_narrow_population_that_travels_far_learns_its_slope(register):
    def reward_rates(self, time, states, actions, population):
        x, a = states[:, 0], actions[:, 0]
        return {"all": 0.4 * x * population.mean_action[:, 0] - 0.2 * a**2 - 0.1 * x**2}

    problem = own_problem(
        horizon=5.0,
        steps=25,
        volatility=0.0,
        action_bound=40.0,
        initial_states=lambda self, count, rng: rng.normal(10, 1, (count, 1)),
        reward_rates=reward_rates,
        terminal_rewards=lambda self, states, population: {"left": -2.5 * states[:, 0] ** 2},
    )
    assert QLearning(register(problem), seed=0).learn(500_000).evaluate().exploitability < 0.05
