"""What Gymnasium, Stable-Baselines3 and PettingZoo expect, on every problem."""

import copy
import pickle
import re
import warnings

import gymnasium as gym
import numpy as np
import pytest
from conftest import CROWD, IDS, QUADRATIC, run_python
from gymnasium.utils.env_checker import check_env
from hypothesis import given
from hypothesis import strategies as st
from pettingzoo.test import parallel_api_test, parallel_seed_test
from stable_baselines3 import PPO
from stable_baselines3.common.env_checker import check_env as check_for_sb3
from stable_baselines3.common.env_util import make_vec_env

import mf_envs

every_problem = pytest.mark.parametrize("env_id", IDS)


def play(env, seed=None, action=0.5):
    observations, rewards = [env.reset(seed=seed)[0]], []
    while True:
        observation, reward, ended, _, _ = env.step(np.full(env.action_space.shape, action, np.float32))
        observations.append(observation)
        rewards.append(reward)
        if np.all(ended):
            return np.array(observations), np.array(rewards)


@every_problem
def test_both_checkers_pass_with_no_other_advice_than_to_normalise_actions_and_bound_states(env_id):
    env = gym.make(env_id, steps=20, render_mode="rgb_array").unwrapped
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        check_env(env)
        check_for_sb3(env)
    assert [str(w.message) for w in caught if not re.search("normalized|infinity", str(w.message))] == []
    assert not hasattr(env, "compute_reward")


@every_problem
def test_stock_ppo_runs(env_id):
    model = PPO("MlpPolicy", gym.make(env_id, steps=10), n_steps=32, batch_size=32, n_epochs=1, seed=0).learn(64)
    assert len(model.ep_info_buffer) == 6


def test_make_vec_env_builds_lone_agents():
    assert make_vec_env(QUADRATIC, n_envs=2).get_attr("public_record")[1].cohort_size == 1


@every_problem
def test_a_step_shows_only_the_agents_own_figures_in_fresh_objects(env_id):
    env = gym.make(env_id, horizon=1, steps=3)
    record, previous = env.unwrapped.public_record, env.reset(seed=0)
    assert set(vars(record)) == {"horizon", "steps", "dt", "discount", "temperature", "cohort_size"} | {
        "state_coordinates",
        "action_coordinates",
        "splits_last_reward",
    }
    for step in range(3):
        observation, reward, ended, cut, info = env.step(np.ones(env.action_space.shape, np.float32))
        assert (type(reward), type(ended), cut, ended) == (float, bool, False, step == 2)
        assert observation in env.observation_space
        assert observation[0] == pytest.approx((step + 1) * record.dt)
        assert set(info) == ({"reward_rate", "terminal_reward"} if ended else {"reward_rate"})
        assert reward == pytest.approx(
            info["reward_rate"] * record.dt + record.discount * info.get("terminal_reward", 0)
        )
        assert not np.shares_memory(observation, previous[0]) and info is not previous[1]
        previous = observation, info


@given(st.floats(1e-3, 50), st.integers(1, 60))
def test_an_episode_has_exactly_its_steps(horizon, steps):
    env = gym.make(QUADRATIC, horizon=horizon, steps=steps, population_size=2)
    observations, rewards = play(env, seed=0)
    assert len(rewards) == steps
    assert observations[-1] in env.observation_space


@every_problem
def test_equal_seeds_repeat_several_episodes_whatever_came_before(env_id):
    fresh, used = gym.make(env_id, horizon=1, steps=5), gym.make(env_id, horizon=1, steps=5)
    play(used, seed=9, action=-2)
    play(used, action=-2)
    for seed in (1, None, None):
        for one, other in zip(play(fresh, seed), play(used, seed), strict=True):
            np.testing.assert_array_equal(one, other)
    assert not np.array_equal(play(fresh)[0], play(fresh)[0])


def test_the_environment_shares_no_noise_with_a_generator_of_the_same_seed():
    starts = gym.make_vec("SystemicRisk-v0", 2000).reset(seed=3)[0][:, 1]
    assert abs(np.corrcoef(starts, np.random.default_rng(3).standard_normal(2000))[0, 1]) < 0.1


@every_problem
@pytest.mark.parametrize("clone", [copy.deepcopy, lambda env: pickle.loads(pickle.dumps(env))])
@pytest.mark.parametrize("make", [gym.make, lambda *a, **k: gym.make_vec(*a, num_envs=4, **k)])
def test_a_copy_keeps_the_episode_where_it_is(env_id, clone, make):
    env = make(env_id, horizon=1, steps=4)
    play(env, seed=0)
    env.reset()
    action = np.ones(env.action_space.shape, np.float32)
    env.step(action)
    twin = clone(env)
    for _ in range(3):
        np.testing.assert_equal(env.step(action), twin.step(action))
    np.testing.assert_equal(play(env), play(twin))


@every_problem
def test_the_vector_environment_resets_on_the_next_step(env_id):
    env = gym.make_vec(env_id, 6, cohort_size=3, horizon=1, steps=2)
    assert env.metadata["autoreset_mode"] is gym.vector.AutoresetMode.NEXT_STEP
    play(env, seed=0)
    observations, rewards, ended, _, _ = env.step(env.action_space.sample())
    assert not (observations[:, 0].any() or rewards.any() or ended.any())
    with pytest.raises(ValueError, match="reset together"):
        env.reset(options={"reset_mask": np.arange(6) < 3})
    wrappers = gym.wrappers.vector
    assert np.isfinite(play(wrappers.RecordEpisodeStatistics(wrappers.NormalizeObservation(env)))[0]).all()


def test_make_vec_defaults_to_one_agent_and_to_one_cohort():
    assert gym.make_vec(CROWD).num_envs == 1
    assert gym.make_vec(CROWD, 8).public_record.cohort_size == 8


@every_problem
def test_pettingzoo_accepts_the_parallel_view(env_id):
    parallel_api_test(mf_envs.parallel_env(env_id, 3, horizon=1, steps=5), num_cycles=12)
    parallel_seed_test(lambda: mf_envs.parallel_env(env_id, 3, horizon=1, steps=5), num_cycles=12)
    parallel, vector = mf_envs.parallel_env(env_id, 3, horizon=1, steps=5), gym.make_vec(env_id, 3, horizon=1, steps=5)
    parallel.reset(seed=1, options={"unknown": 1})
    vector.reset(seed=1)
    actions = vector.action_space.sample()
    rewards = parallel.step(dict(zip(parallel.agents, actions, strict=True)))[1]
    assert list(rewards.values()) == vector.step(actions)[1].tolist()


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda env: pickle.loads(pickle.dumps(env))])
def test_copies_of_a_parallel_view_share_their_noise_only_once_it_is_seeded(clone):
    def copies_agree():
        return np.array_equal(*(clone(env).reset()[0]["agent_0"] for _ in range(2)))

    env = mf_envs.parallel_env(QUADRATIC, 3)
    assert not copies_agree()
    env.reset()
    assert not copies_agree()
    env.reset(seed=0)
    assert copies_agree()


@every_problem
def test_frames_show_the_population_moving(env_id):
    env = gym.make_vec(env_id, 50, horizon=1, steps=5, render_mode="rgb_array")
    env.reset(seed=0)
    (first,) = env.render()
    play(env)
    assert first.dtype == np.uint8 and first.shape == (400, 480, 3)
    assert len(env.render()) == 50
    assert (first != env.render()[0]).mean() > 0.005


def test_record_video_writes_a_file(tmp_path):
    env = gym.wrappers.RecordVideo(gym.make(CROWD, steps=3, render_mode="rgb_array"), str(tmp_path / "videos"))
    play(env, seed=0)
    env.close()
    assert next((tmp_path / "videos").glob("*.mp4")).stat().st_size > 1000


def test_the_module_prefix_works_in_spawned_workers_and_imports_no_torch():
    code = """
import sys, gymnasium as gym
env = gym.make_vec("mf_envs:CrowdAversion-v0", 2, vectorization_mode="async", vector_kwargs={"context": "spawn"})
print(env.reset(seed=0)[0].shape, sorted({"torch", "scipy", "matplotlib"} & set(sys.modules)))
env.close()
"""
    assert run_python("-c", code).strip() == "(2, 3) []"


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda env: pickle.loads(pickle.dumps(env))])
@pytest.mark.parametrize("make", [gym.make, lambda env_id: gym.make_vec(env_id, 4)])
@pytest.mark.parametrize("seed", [None, 0])
def test_copies_share_their_noise_only_if_a_seed_asked_for_that(clone, make, seed):
    env = make(QUADRATIC)
    env.reset(seed=seed)
    action = np.zeros(env.action_space.shape, np.float32)
    for move in (lambda twin: twin.step(action), lambda twin: twin.reset()):
        assert np.array_equal(move(clone(env))[0], move(clone(env))[0]) == (seed is not None)


def test_unbounded_states_are_not_rescaled_as_if_they_had_bounds():
    space = gym.make(QUADRATIC).observation_space
    assert space.bounded_above.tolist() == space.bounded_below.tolist() == [True, False]
    env = gym.wrappers.RescaleObservation(gym.make(QUADRATIC), np.float32([0, -np.inf]), np.float32([1, np.inf]))
    assert env.reset(seed=0)[0][1] == gym.make(QUADRATIC).reset(seed=0)[0][1] != 0
    with pytest.raises((AssertionError, ValueError)):
        gym.wrappers.RescaleObservation(gym.make(QUADRATIC), np.float32(-1), np.float32(1))
