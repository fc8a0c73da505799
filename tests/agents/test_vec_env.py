"""`CohortVecEnv` keeps the contract of Stable-Baselines3's `VecEnv`."""

import gymnasium as gym
import numpy as np
import pytest
from conftest import IMPACT
from gymnasium.wrappers import vector
from stable_baselines3 import PPO
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import DummyVecEnv, VecMonitor

from mf_agents import CohortVecEnv

ACTIONS = np.ones((2, 1), np.float32)


def cohort(**options):
    return gym.make_vec(IMPACT, 2, steps=2, **options)


def several(*layers, **options):
    return gym.make_vec(IMPACT, 2, "sync", options, layers, steps=2)


def episode(env):
    env.seed(0)
    return [env.reset(), *(env.step(ACTIONS) for _ in range(3))]


@pytest.mark.parametrize("mode", ["NextStep", "SameStep", "Disabled"])
def test_every_step_is_that_of_a_dummy_vec_env(mode):
    ours = CohortVecEnv(several(autoreset_mode=gym.vector.AutoresetMode(mode)))
    np.testing.assert_equal(episode(ours), episode(DummyVecEnv([lambda: gym.make(IMPACT, steps=2)] * 2)))


@pytest.mark.parametrize("mode", ["NextStep", "SameStep", "Disabled"])
def test_infos_reach_a_monitor_above(mode):
    env = VecMonitor(CohortVecEnv(cohort(autoreset_mode=mode)), info_keywords=("terminal_reward",))
    _, first, last, _ = episode(env)
    assert [info["reward_rate"] / 2 for info in first[3]] == pytest.approx(first[1] / env.public_record.horizon)
    assert all(info["episode"]["terminal_reward"] == info["terminal_reward"] != 0 for info in last[3])


@pytest.mark.parametrize("make", [lambda: vector.RecordEpisodeStatistics(cohort()), lambda: several(Monitor)])
def test_episodes_that_are_recorded_beneath_it_reach_the_model(make):
    model = PPO("MlpPolicy", CohortVecEnv(make()), n_steps=4, batch_size=8, n_epochs=1).learn(8)
    assert [info["l"] for info in model.ep_info_buffer] == [2] * 4


def test_a_reused_buffer_is_not_handed_on():
    np.testing.assert_equal(episode(CohortVecEnv(several(copy=False))), episode(CohortVecEnv(several())))


class Echoing(vector.ClipAction):
    level = 0

    def reset(self, *, seed=None, options=None):
        return self.env.reset(seed=seed)[0], {"asked": np.full(2, (options or {}).get("level", self.level))}


def test_options_and_attributes_reach_their_owner_or_are_refused():
    env = CohortVecEnv(vector.RecordEpisodeStatistics(Echoing(cohort())))

    def asked():
        env.reset()
        return [info["asked"] for info in env.reset_infos]

    env.set_options({"level": 3})
    assert asked() == [3, 3] and asked() == [0, 0]
    env.set_attr("level", 5)
    assert asked() == env.get_attr("level") == [5, 5]
    assert env.env_is_wrapped(Echoing) == [True, True] and env.env_is_wrapped(Monitor, 0) == [False]
    with pytest.raises(ValueError, match="same options"):
        env.set_options([{"level": 1}, {"level": 2}])
    with pytest.raises(AttributeError, match=r"pass them to gym\.make_vec"):
        env.set_attr("impact", 2)
