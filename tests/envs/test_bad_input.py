import copy

import gymnasium as gym
import numpy as np
import pytest
from conftest import CROWD, IDS, PORTFOLIO, QUADRATIC
from gymnasium.error import ResetNeeded


@pytest.mark.parametrize("env_id", IDS)
@pytest.mark.parametrize("make", [gym.make, lambda env_id: gym.make_vec(env_id, 3)])
def test_a_bad_action_leaves_the_episode_as_it_was(env_id, make):
    env = make(env_id).unwrapped
    good = np.ones(env.action_space.shape, np.float32)
    with pytest.raises(ResetNeeded):
        env.step(good)
    env.reset(seed=0)
    twin = copy.deepcopy(env)
    for bad, cause in [
        (good * np.nan, "NaN"),
        (good * np.inf, "finite"),
        (1.0, "shape"),
        (good[None], "shape"),
        ("up", "numbers"),
    ]:
        with pytest.raises(ValueError, match=cause):
            env.step(bad)
    np.testing.assert_equal(env.step(good), twin.step(good))


def test_a_step_after_the_end_is_refused():
    env = gym.make(QUADRATIC, steps=1)
    env.reset(seed=0)
    env.step([0.0])
    with pytest.raises(ResetNeeded, match="ended after its 1 steps"):
        env.step([0.0])


@pytest.mark.parametrize(
    ("env_id", "keywords", "message"),
    [
        (PORTFOLIO, {"risk_aversoin": 1}, "Did you mean 'risk_aversion'"),
        (PORTFOLIO, {"temperature": -1}, "temperature must be zero or more"),
        (PORTFOLIO, {"jump_rate": -1}, "jump_rate must be zero or more"),
        (PORTFOLIO, {"horizon": float("nan")}, "horizon must be one finite number"),
        (PORTFOLIO, {"steps": 2.5}, "steps must be a whole number"),
        (PORTFOLIO, {"steps": 10**9}, "over the limit"),
        (CROWD, {"start": (1, 2, 3)}, "start must have shape"),
        (CROWD, {"num_envs": 10, "cohort_size": 4}, "does not divide"),
        (CROWD, {"num_envs": 10**9}, "over the limit"),
        (CROWD, {"num_envs": 10**6, "cohort_size": 1}, "over the limit"),
        (CROWD, {"population": "mgf"}, "Did you mean 'mfg'"),
        (CROWD, {"num_envs": 4, "cohort_size": 2, "population": "mfg"}, "meet each other"),
    ],
)
def test_a_bad_keyword_is_named(env_id, keywords, message):
    with pytest.raises(ValueError, match=message):
        gym.make_vec(env_id, **keywords)


def test_make_suggests_the_nearest_keyword():
    with pytest.raises(TypeError, match="Did you mean 'steps'"):
        gym.make(CROWD, step=5)
