"""A user's own Stable-Baselines3 model is scored as it was trained, or not at all."""

import gymnasium as gym
import numpy as np
import pytest
import torch
from conftest import QUADRATIC, no_warnings
from gymnasium import wrappers
from stable_baselines3 import PPO, SAC
from stable_baselines3.common.torch_layers import FlattenExtractor
from stable_baselines3.common.vec_env import DummyVecEnv, VecEnvWrapper, VecFrameStack, VecMonitor, VecNormalize

import mf_envs
from mf_agents import CohortVecEnv, as_policy

both = pytest.mark.parametrize("algo", [PPO, SAC])
OBSERVATIONS = np.array([[0, 0.5], [2.5, -1]])


def bare(**options):
    return DummyVecEnv([lambda: gym.make(QUADRATIC, steps=7, **options)])


def trained(algo, env, steps=28, **more):
    options = {"n_steps": steps, "batch_size": steps, "n_epochs": 1} if algo is PPO else {"buffer_size": 100}
    return algo("MlpPolicy", env, seed=0, **options, **more).learn(steps)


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
    for model_of_unknown_past in (loaded, reloaded(model, tmp_path, bare())):
        with pytest.raises(ValueError, match=r"what it saw is unknown.*VecNormalize\.load"):
            as_policy(model_of_unknown_past)
    with pytest.raises(ValueError, match="lacks the model's statistics"):
        as_policy(loaded, VecNormalize(bare()))
    with no_warnings():
        assert score(as_policy(loaded, VecNormalize.load(tmp_path / "statistics", bare()))) == score(as_policy(model))


@both
def test_a_loaded_model_of_the_bare_problem_is_scored_once_it_is_told_so(algo, tmp_path):
    model = trained(algo, bare())
    loaded = reloaded(model, tmp_path)
    with no_warnings():
        assert (
            score(as_policy(loaded, normalize=False)) == score(as_policy(loaded, env=bare())) == score(as_policy(model))
        )


@both
def test_a_model_that_is_given_another_environment_or_anothers_parameters_must_be_told_too(algo):
    model, new = trained(algo, VecNormalize(bare()), 104), algo("MlpPolicy", bare())
    assert score(as_policy(new)).regret > 0
    model.set_env(bare())
    new.set_parameters(model.get_parameters())
    for each in (model, new):
        with pytest.raises(ValueError, match="what it saw is unknown"):
            as_policy(each)


@both
@pytest.mark.parametrize("in_cohorts", [False, True])
def test_rescaled_actions_are_scored_in_the_problems_units(algo, in_cohorts, tmp_path):
    if in_cohorts:
        env = CohortVecEnv(wrappers.vector.RescaleAction(gym.make_vec(QUADRATIC, 2, steps=7), *np.float32([0, 1])))
    else:
        env = wrappers.RescaleAction(gym.make(QUADRATIC, steps=7), *np.float32([0, 1]))
    model = trained(algo, env)
    loaded = reloaded(model, tmp_path)
    actions, log_probs = as_policy(loaded, normalize=False).sample(OBSERVATIONS, np.random.default_rng(0))
    with no_warnings():
        for policy in (as_policy(model), as_policy(loaded, env=env)):
            ours = policy.sample(OBSERVATIONS, np.random.default_rng(0))
            np.testing.assert_allclose(ours[0], 20 * actions - 10, atol=1e-4)
            np.testing.assert_allclose(ours[1], log_probs - np.log(20), atol=1e-4)
            assert not any("learnt on" in note for note in score(policy).notes)
    with pytest.raises(ValueError, match=r"actions from 0 to 1.*as_policy\(model, env=env\)"):
        score(as_policy(loaded, normalize=False))


class Watching(VecEnvWrapper):
    def reset(self):
        return self.venv.reset()

    def step_wait(self):
        return self.venv.step_wait()


class Doubling(Watching):
    def step_wait(self):
        observations, *rest = self.venv.step_wait()
        return 2 * observations, *rest


class Mirroring(Watching):
    def step_async(self, actions):
        self.venv.step_async(-actions)


class Shifting(gym.Wrapper):
    def step(self, action):
        observation, *rest = self.env.step(action)
        return observation + np.float32([0, 1]), *rest


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: wrappers.NormalizeObservation(gym.make(QUADRATIC)), "NormalizeObservation changes"),
        (lambda: wrappers.TransformObservation(gym.make(QUADRATIC), np.tanh, None), "TransformObservation changes"),
        (lambda: wrappers.TransformAction(gym.make(QUADRATIC), np.tanh, None), "TransformAction changes the actions"),
        (lambda: VecFrameStack(bare(), 2), "through VecFrameStack"),
        (lambda: VecMonitor(Doubling(bare())), "through Doubling"),
        (lambda: VecNormalize(Mirroring(bare())), "through Mirroring"),
        (lambda: VecNormalize(VecNormalize(bare())), "through VecNormalize"),
        (lambda: DummyVecEnv([lambda: bare().envs[0], lambda: Shifting(bare().envs[0])]), "Shifting changes"),
        (lambda: Shifting(gym.make(QUADRATIC, steps=7)), "Shifting changes the observations"),
    ],
)
def test_a_model_that_saw_another_problem_is_refused(make, message):
    with pytest.raises(ValueError, match=message):
        score(as_policy(trained(PPO, make())))


def test_a_model_that_learnt_on_other_parameters_says_so():
    with pytest.warns(UserWarning, match=r"target=2.0 \(here 0.6\)"):
        score(as_policy(trained(PPO, bare(target=2))))


def test_a_wrapper_that_only_watches_changes_no_score_and_training_goes_on():
    model = trained(PPO, Watching(VecMonitor(bare())), steps=30)
    before = model.get_env().unwrapped.envs[0].unwrapped.last_step().observations
    assert score(as_policy(model)) == score(as_policy(trained(PPO, bare(), steps=30)))
    np.testing.assert_array_equal(model.get_env().unwrapped.envs[0].unwrapped.last_step().observations, before)


class Regularised(FlattenExtractor):
    def __init__(self, space):
        super().__init__(space)
        self.flatten = torch.nn.Sequential(torch.nn.BatchNorm1d(2), torch.nn.Dropout(0.5))


@both
def test_a_model_is_scored_as_it_predicts_and_left_as_it_was(algo):
    model = trained(algo, bare(), 128, policy_kwargs={"features_extractor_class": Regularised})
    expected = model.predict(OBSERVATIONS, deterministic=True)[0]
    model.policy.set_training_mode(True)
    before = {name: value.clone() for name, value in model.policy.state_dict().items()}
    score(policy := as_policy(model))
    np.testing.assert_allclose(policy.sample(OBSERVATIONS, None)[0], expected, atol=1e-5)
    assert all(torch.equal(value, before[name]) for name, value in model.policy.state_dict().items())
    assert all(module.training for module in model.policy.actor.modules()) if algo is SAC else model.policy.training
