import gymnasium as gym
import numpy as np
import pytest
from conftest import CROWD, IMPACT, idle

import mf_envs


def test_an_episode_has_its_shapes_and_its_parts_add_up():
    played = mf_envs.simulate(CROWD, lambda seen: np.full((len(seen), 2), 99.0), agents=7, seed=0, steps=5)
    assert (played.states.shape, played.actions.shape, played.rewards.shape) == ((6, 7, 2), (5, 7, 2), (5, 7))
    assert played.times.tolist() == [0, 1, 2, 3, 4, 5] and (played.actions == 25).all()
    assert list(played.parts) == ["effort", "crowd", "target", "confinement"] and not played.parts["target"][:-1].any()
    np.testing.assert_allclose(sum(played.parts.values()), played.rewards)
    np.testing.assert_allclose(played.returns, np.exp(-0.1 * played.times[:-1]) @ played.rewards)


def test_its_rewards_are_the_environments():
    still = {"steps": 3, "volatility": 0, "initial_std": 0, "discount_rate": 0.5}
    played, env = mf_envs.simulate(IMPACT, lambda seen: seen[:, 1:], 2, **still), gym.make_vec(IMPACT, 2, **still)
    env.reset()
    np.testing.assert_allclose([env.step(actions)[1] for actions in played.actions], played.rewards)


def test_a_solution_earns_its_reward_with_the_entropy_and_a_seed_repeats():
    solution = mf_envs.solve(IMPACT, temperature=1)
    first, second = (mf_envs.simulate(IMPACT, solution.policy, 8000, 3, temperature=1) for _ in range(2))
    assert first.returns.mean() == pytest.approx(solution.reward, abs=0.04) and solution.parts["entropy"] > 1
    assert (first.states == second.states).all()
    assert (mf_envs.simulate(IMPACT, idle).states != mf_envs.simulate(IMPACT, idle).states).any()


@pytest.mark.parametrize(("agents", "message"), [(1, "at least 2"), (5_000_000, "over the limit")])
def test_a_bad_size_is_named(agents, message):
    with pytest.raises(ValueError, match=message):
        mf_envs.simulate(IMPACT, idle, agents)
