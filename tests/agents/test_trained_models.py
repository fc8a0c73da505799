"""A user's own Stable-Baselines3 model is scored as it was trained, or not at all."""

import gymnasium as gym
import numpy as np
import pytest
from conftest import QUADRATIC, no_warnings
from gymnasium import wrappers
from stable_baselines3 import PPO, SAC
from stable_baselines3.common.vec_env import DummyVecEnv, VecFrameStack, VecNormalize

import mf_envs
from mf_agents import CohortVecEnv, as_policy

both = pytest.mark.parametrize("algo", [PPO, SAC])
OBSERVATIONS = np.array([[0, 0.5], [2.5, -1]])


def bare(**options):
    return DummyVecEnv([lambda: gym.make(QUADRATIC, steps=7, **options)])


def trained(algo, env, steps=28):
    options = {"n_steps": steps, "batch_size": steps, "n_epochs": 1} if algo is PPO else {"buffer_size": 100}
    return algo("MlpPolicy", env, seed=0, **options).learn(steps)


def reloaded(model, folder, env=None):
    model.save(folder / "model")
    return type(model).load(folder / "model", env)


def score(policy):
    return mf_envs.evaluate(QUADRATIC, policy, episodes=64, steps=7)


@both
def test_a_loaded_model_is_not_scored_without_its_normalisation(algo, tmp_path):
    env = VecNormalize(bare())
    model = trained(algo, env)
    env.save(tmp_path / "statistics")
    loaded = reloaded(model, tmp_path)
    with pytest.warns(UserWarning, match="VecNormalize.load"), pytest.raises(ValueError, match="normalised obs"):
        score(as_policy(loaded))
    with pytest.warns(UserWarning, match="is new"), pytest.raises(ValueError, match="lacks the model's statistics"):
        score(as_policy(loaded, VecNormalize(bare())))
    with no_warnings():
        assert score(as_policy(loaded, VecNormalize.load(tmp_path / "statistics", bare()))) == score(as_policy(model))


@both
@pytest.mark.parametrize("steps", range(29, 35))
def test_normalisation_is_noticed_wherever_in_an_episode_training_ended(algo, steps, tmp_path):
    with pytest.warns(UserWarning, match="normalised observations"):
        as_policy(reloaded(trained(algo, VecNormalize(bare()), steps), tmp_path))
    with no_warnings():
        for env in (bare(), VecNormalize(bare(), norm_obs=False)):
            model = trained(algo, env, steps)
            assert score(as_policy(reloaded(model, tmp_path))) == score(as_policy(model))


def test_a_model_that_is_loaded_onto_a_bare_environment_is_doubted(tmp_path):
    loaded = reloaded(trained(PPO, VecNormalize(bare())), tmp_path, bare())
    with pytest.warns(UserWarning, match="seems to have learnt on normalised"):
        assert "normalised" in score(as_policy(loaded)).notes[0]
    with no_warnings():
        assert not any("normalised" in note for note in score(as_policy(loaded, normalize=False)).notes)


@both
@pytest.mark.parametrize("in_cohorts", [False, True])
def test_rescaled_actions_are_scored_in_the_problems_units(algo, in_cohorts, tmp_path):
    if in_cohorts:
        env = CohortVecEnv(wrappers.vector.RescaleAction(gym.make_vec(QUADRATIC, 2, steps=7), *np.float32([0, 1])))
    else:
        env = wrappers.RescaleAction(gym.make(QUADRATIC, steps=7), *np.float32([0, 1]))
    model = trained(algo, env)
    loaded = reloaded(model, tmp_path)
    actions, log_probs = as_policy(loaded).sample(OBSERVATIONS, np.random.default_rng(0))
    with no_warnings():
        for policy in (as_policy(model), as_policy(loaded, env=env)):
            ours = policy.sample(OBSERVATIONS, np.random.default_rng(0))
            np.testing.assert_allclose(ours[0], 20 * actions - 10, atol=1e-4)
            np.testing.assert_allclose(ours[1], log_probs - np.log(20), atol=1e-4)
            assert not any("learnt on" in note for note in score(policy).notes)
    with pytest.warns(UserWarning, match=r"actions from 0 to 1.*as_policy\(model, env=env\)"):
        score(as_policy(loaded))


@pytest.mark.filterwarnings("ignore:This model")
@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: wrappers.NormalizeObservation(gym.make(QUADRATIC)), "through NormalizeObservation"),
        (lambda: wrappers.TransformObservation(gym.make(QUADRATIC), np.tanh, None), "through TransformObservation"),
        (lambda: wrappers.TransformAction(gym.make(QUADRATIC), np.tanh, None), "TransformAction changes the actions"),
        (lambda: VecFrameStack(bare(), 2), "have the shapes"),
    ],
)
def test_a_model_that_saw_another_problem_is_refused(make, message):
    with pytest.raises(ValueError, match=message):
        score(as_policy(trained(PPO, make())))


def test_a_model_that_learnt_on_other_parameters_says_so():
    with pytest.warns(UserWarning, match=r"target=2.0 \(here 0.6\)"):
        score(as_policy(trained(PPO, bare(target=2))))
