from dataclasses import dataclass
from typing import ClassVar

import gymnasium as gym
import numpy as np
import pytest

import mf_envs
from mf_agents import QLearning


@dataclass(frozen=True, kw_only=True)
class Herd(mf_envs.Problem):
    """Three coordinates, of which the action moves two."""

    steps: int = 10
    state_dim: ClassVar[int] = 3
    action_dim: ClassVar[int] = 2

    def initial_states(self, count, rng):
        return rng.normal(1, 1, (count, 3))

    def drift(self, time, states, actions, population):
        return np.column_stack([actions, population.average(lambda x, a: np.sin(x[:, 0]))])

    def reward_rates(self, time, states, actions, population):
        return {"effort": -(actions**2).sum(axis=1) / 2, "home": -3 * (states[:, :2] ** 2).sum(axis=1)}


@pytest.fixture(autouse=True)
def herd():
    mf_envs.register("Herd-v0", Herd)
    yield
    del gym.registry["Herd-v0"]


def idle(observations):
    return np.zeros((len(observations), 2))


def test_it_has_every_view_and_population():
    for env in (gym.make("Herd-v0"), gym.make("Herd-v0", population=idle), gym.make_vec("Herd-v0", 4)):
        env.reset(seed=0)
        assert env.step(env.action_space.sample())[0].shape[-1] == 4
    assert mf_envs.parallel_env("Herd-v0", 3).reset(seed=0)[0]["agent_2"].shape == (4,)


def test_its_reward_is_scored_and_the_rest_is_none():
    score = mf_envs.evaluate("Herd-v0", idle)
    assert score.reward == pytest.approx(-6 * (2 + 0.45), abs=4 * score.stderr)
    assert score.regret is None and score.exploitability is None
    with pytest.raises(mf_envs.NoSolutionError, match="No solver applies"):
        mf_envs.solve("Herd-v0")


@pytest.mark.slow
def test_the_default_networks_learn_it():
    agent = QLearning("Herd-v0", "mfc", seed=0, settings={"min_rounds": 60}).learn(60_000)
    assert mf_envs.evaluate("Herd-v0", agent).reward > -8.5


def test_a_part_of_the_wrong_shape_is_refused():
    @dataclass(frozen=True, kw_only=True)
    class Careless(Herd):
        def reward_rates(self, time, states, actions, population):
            return {"effort": -(actions[:, :1] ** 2)}

    del gym.registry["Herd-v0"]
    mf_envs.register("Herd-v0", Careless)
    with pytest.raises(ValueError, match=r"reward_rates\(\)\['effort'\] has shape"):
        gym.make("Herd-v0")
