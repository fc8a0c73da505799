import copy
import pickle

import gymnasium as gym
import numpy as np
import pytest
from conftest import CROWD, IMPACT, PORTFOLIO, QUADRATIC, draws, run_python
from gymnasium.wrappers.vector import RescaleAction

from mf_agents import Baseline, Estimate, QLearning

pytestmark = pytest.mark.filterwarnings("ignore:An estimate that averages")
SHORT = {"seed": 0, "parameters": {"steps": 4}}
FEW = {"settings": {"num_envs": 16, "cohort_size": 8}}


class EveryOtherRound:
    """State that no state_dict holds."""

    rounds = 0

    def update(self, states, actions, rng):
        self.rounds += 1
        return Estimate(states[:, :, self.rounds % 2 :], actions[:, :, self.rounds % 2 :])


AGENTS = {
    "neural": lambda: QLearning(IMPACT, "mfc", **SHORT),
    "lone agents": lambda: QLearning(QUADRATIC, estimator="running-particles", **SHORT),
    "closed form": lambda: QLearning(PORTFOLIO, **SHORT),
    "low rank": lambda: QLearning(CROWD, "mfc", preset="paper", **SHORT),
    "own part": lambda: QLearning(PORTFOLIO, estimator=EveryOtherRound(), **SHORT),
    "own environment": lambda: QLearning(
        RescaleAction(gym.make_vec(IMPACT, 16, steps=4), *np.float32([-1, 1])), seed=0
    ),
} | {algo: lambda algo=algo: Baseline(IMPACT, algo=algo, **SHORT, **FEW) for algo in ("ppo", "a2c", "sac", "td3")}


@pytest.mark.parametrize("make", AGENTS.values(), ids=AGENTS)
@pytest.mark.parametrize("clone", [copy.copy, copy.deepcopy, lambda agent: pickle.loads(pickle.dumps(agent))])
def test_a_copy_stays_as_it_was_and_then_learns_as_its_original_did(make, clone):
    agent = make().learn(400)
    before, twin = draws(agent), clone(agent)
    after = draws(agent.learn(400))
    np.testing.assert_array_equal(draws(twin), before)
    assert not np.array_equal(after, before) and twin.transitions < agent.transitions
    np.testing.assert_array_equal(draws(twin.learn(400)), after)
    np.testing.assert_array_equal(draws(agent), after)


def test_a_callback_can_keep_agents_and_one_of_them_resumes_to_the_same_end():
    kept = []
    agent = QLearning(QUADRATIC, **SHORT).learn(600, lambda p: kept.append((copy.deepcopy(p.agent), draws(p.agent))))
    for twin, then in kept:
        np.testing.assert_array_equal(draws(twin), then)
    np.testing.assert_array_equal(draws(kept[1][0].resume()), draws(agent))


def test_an_agent_travels_to_another_process(tmp_path):
    agent = QLearning(QUADRATIC, **SHORT).learn(400)
    (tmp_path / "agent").write_bytes(pickle.dumps(agent))
    code = "import pickle; print(pickle.load(open('agent', 'rb')).learn(400).evaluate(episodes=64).reward)"
    reward = agent.learn(400).evaluate(episodes=64).reward
    assert float(run_python("-c", code, cwd=tmp_path)) == pytest.approx(reward, rel=1e-4)


def test_an_environment_that_cannot_travel_stays_behind(tmp_path):
    with (tmp_path / "log").open("w") as file:
        env = gym.Wrapper(gym.make(QUADRATIC, steps=4))
        env.log = file
        agent = QLearning(env, seed=0).learn(64)
        twin = pickle.loads(pickle.dumps(agent))
    np.testing.assert_array_equal(draws(twin), draws(agent))
    with pytest.raises(ValueError, match=r"load\(path, env=env\)"):
        twin.learn(64)
