import copy
import warnings

import gymnasium as gym
import numpy as np
import pytest
from conftest import CROWD, IMPACT, QUADRATIC

import mf_envs

STILL = {"steps": 2, "volatility": 0, "initial_mean": 1, "initial_std": 0, "holding_cost": 0, "impact": 1}


def mean_action_met(env, action, seed=None):
    """With x = 1 the reward rate is u - a^2 / 2."""
    env.reset(seed=seed)
    rate = env.step([action])[4]["reward_rate"]
    env.step([action])
    return rate + action**2 / 2


def test_a_lone_agent_meets_its_last_episodes_and_a_seed_forgets_them():
    env = gym.make(IMPACT, population_size=2, **STILL)
    met = [mean_action_met(env, 4.0, seed=0), *(mean_action_met(env, action) for action in (2.0, -6.0, 0.0))]
    assert met == pytest.approx([0, 2, 3, -2])
    assert mean_action_met(env, 1.0, seed=0) == pytest.approx(0)


def test_an_unfinished_episode_does_not_join_the_population():
    env = gym.make(IMPACT, population_size=2, **STILL)
    env.reset(seed=0)
    env.step([5.0])
    assert mean_action_met(env, 0.0) == 0


def test_seeded_resets_that_keep_wiping_episodes_warn_once():
    env = gym.make(IMPACT, **STILL)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for seed in range(10):
            mean_action_met(env, 1.0, seed)
    assert sum("keeps wiping" in str(warning.message) for warning in caught) == 1


def test_hidden_agents_follow_the_given_policy():
    env = gym.make(IMPACT, population=lambda observations: np.full((len(observations), 1), 3.0), **STILL)
    assert [mean_action_met(env, action) for action in (-1.0, 5.0)] == pytest.approx([3, 3])


@pytest.mark.parametrize(("env_id", "objective"), [(IMPACT, "mfg"), (IMPACT, "mfc"), (CROWD, "mfg")])
def test_a_solution_earns_its_reward_against_its_own_population(env_id, objective):
    solution, env = mf_envs.solve(env_id, objective), gym.make_vec(env_id, 2000, population=objective)
    record, rng, returns = env.public_record, np.random.default_rng(0), 0
    observations, _ = env.reset(seed=0)
    for step in range(record.steps):
        actions, log_probs = solution.policy.sample(observations, rng)
        observations, rewards, *_ = env.step(actions)
        returns += record.discount**step * (rewards - record.temperature * record.dt * log_probs)
    assert returns.mean() == pytest.approx(
        solution.reward, abs=4 * returns.std() / 2000**0.5 + 0.02 * (env_id == CROWD)
    )


def test_the_papers_call_does_not_move_the_episode_on():
    env = gym.make(QUADRATIC, population="mfg").unwrapped
    env.reset(seed=0)
    twin, mean = copy.deepcopy(env), mf_envs.solve(QUADRATIC, "mfg").flow.mean_states[3, 0]
    moved, rates = zip(*(env.transition(0.3, [1.0], [2.0]) for _ in range(400)), strict=True)
    assert rates[0] == pytest.approx(-(2 + 0.25 * (1 - 1.5 * mean) ** 2 + 0.5 * 0.4**2 + mean**2))
    assert (np.mean(moved), np.std(moved)) == pytest.approx((1.2, 0.3 * 0.1**0.5), abs=0.015)
    np.testing.assert_equal(env.step([0.0]), twin.step([0.0]))
    with pytest.raises(ValueError, match="time must be"):
        env.transition(0.35, [1.0], [2.0])
