import contextlib
import random
import warnings
from types import SimpleNamespace

import gymnasium as gym
import numpy as np
import pytest
import torch
from conftest import CROWD, PORTFOLIO, QUADRATIC, draws, run_python

import mf_agents
import mf_envs
from mf_agents import Baseline, DivergenceError, QLearning, load
from mf_agents.q_learning.estimators import BatchAverage, RunningMoments, RunningParticles
from mf_agents.q_learning.settings import ESTIMATORS

SHORT = {"steps": 4}


def sealed(env):
    """Only what a learner may see: there is no way from here to the problem or the population."""
    names = ["num_envs", "single_observation_space", "single_action_space", "observation_space", "action_space"]
    shown = {name: getattr(env, name) for name in names if hasattr(env, name)}
    return SimpleNamespace(
        reset=lambda **k: env.reset(**k), step=lambda a: env.step(a), public_record=env.unwrapped.public_record, **shown
    )


def test_the_closed_form_learns_through_spaces_reset_step_and_the_public_record():
    env = sealed(gym.make_vec(PORTFOLIO, 2000, cohort_size=200, steps=20))
    agent = QLearning(env, model="closed-form", seed=0, settings={"risk_aversion": 2}).learn(1_000_000)
    assert agent.parameters["psi"] == pytest.approx([0.693, 0.125, 0.5, -0.125], abs=0.04)


@pytest.mark.parametrize("model", ["neural", "low-rank"])
@pytest.mark.parametrize("estimator", ESTIMATORS)
@pytest.mark.parametrize("objective", ["mfg", "mfc"])
def test_every_estimator_works_with_both_networks(model, estimator, objective):
    env = sealed(gym.make_vec(CROWD, 16, cohort_size=8 if estimator == "cohort" else 1, **SHORT))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        agent = QLearning(env, objective, model=model, estimator=estimator, seed=0, settings={"min_rounds": 5})
    assert any("cannot identify" in str(w.message) for w in caught) == (objective == "mfc" and estimator != "cohort")
    before = draws(agent)
    after = draws(agent.learn(320))
    assert np.isfinite(after).all() and not np.allclose(before, after)


@pytest.mark.parametrize("estimator", [RunningMoments(1.0), RunningParticles(500, 1.0), BatchAverage(500, 50, 0.3)])
def test_estimates_approach_the_law_of_the_episodes(estimator):
    rng = np.random.default_rng(0)
    for _ in range(8):
        estimate = estimator.update(rng.normal(3, 2, (2, 8, 50, 1)), rng.normal(-1, 1, (2, 8, 50, 1)), rng)
    assert (estimate.states.mean(), estimate.states.std(), estimate.actions.mean()) == pytest.approx(
        (3, 2, -1), abs=0.15
    )


def test_predict_and_sample_have_their_shapes():
    agent = QLearning(gym.make_vec(CROWD, 4, vectorization_mode="sync", action_bound=0.5, **SHORT), seed=0).learn(100)
    observation = np.array([0, -2, 0], np.float32)
    action, state = agent.predict(observation, deterministic=True)
    assert (action.shape, action.dtype, state) == ((2,), np.float32, None)
    np.testing.assert_array_equal(action, agent.predict(observation, deterministic=True)[0])
    assert np.abs(agent.predict(np.tile(observation, (99, 1)))[0]).max() <= 0.5
    assert [x.shape for x in agent.sample(np.zeros((5, 3)), np.random.default_rng(0))] == [(5, 2), (5,)]
    with pytest.raises(ValueError, match="must have shape"):
        agent.predict(np.zeros(2))


def test_a_callback_sees_each_round_and_can_stop_and_the_budget_holds():
    seen = []
    agent = QLearning(QUADRATIC, seed=0, parameters=SHORT)
    agent.learn(1000, lambda progress: seen.append(progress.transitions) or progress.round < 2)
    assert seen == [128, 256]
    assert agent.resume().transitions == 896
    assert agent.learn(1000).transitions == 1792


@pytest.mark.parametrize("kind", [bool, np.bool_, np.array, torch.tensor])
def test_any_kind_of_false_stops_training(kind):
    agent = QLearning(QUADRATIC, seed=0, parameters=SHORT).learn(1000, lambda progress: kind(progress.round < 2))
    assert agent.transitions == 256


def test_a_callback_that_returns_zero_is_told_that_training_goes_on():
    with pytest.warns(UserWarning, match="return False"):
        assert QLearning(QUADRATIC, seed=0, parameters=SHORT).learn(1000, lambda _: 0).transitions == 896


@pytest.mark.parametrize("options", [{}, {"estimator": "running-particles"}])
def test_a_smoke_test_does_not_fix_the_size_of_later_rounds(options, tmp_path):
    def first_round(agent):
        before = agent.transitions
        return agent.learn(1_000_000, lambda _: False).transitions - before

    def make():
        return QLearning(QUADRATIC, seed=0, parameters=SHORT, **options)

    make().learn(40).save(tmp_path)
    assert first_round(make().learn(40)) == first_round(mf_agents.load(tmp_path)) == first_round(make())


@pytest.mark.parametrize("smoke", [100, 2000])
def test_a_smoke_test_leaves_newton_no_false_root(smoke):
    plain, smoked = (QLearning(PORTFOLIO, seed=0, parameters={"steps": 25}) for _ in range(2))
    assert smoked.learn(smoke).learn(50_000).parameters == plain.learn(50_000).parameters


def test_a_policy_that_ends_far_worse_than_it_began_is_reported():
    class Reckless:
        def step(self, model, batch):
            model.free.data[0] -= 1.0  # widens the policy
            return batch.terms(model).increments

    with pytest.warns(UserWarning, match="ran away"):
        QLearning(PORTFOLIO, update=Reckless(), seed=0, parameters=SHORT).learn(30_000)


def test_a_run_that_diverges_keeps_its_last_good_parameters():
    class Explosive:
        def step(self, model, batch):
            for parameter in model.parameters():
                parameter.data += 0.01 if batch.round < 3 else torch.inf
            return batch.terms(model).increments

    agent = QLearning(PORTFOLIO, update=Explosive(), seed=0, parameters=SHORT)
    with pytest.raises(DivergenceError, match=r"diverged in round 3.*last good parameters"):
        agent.learn(100_000)
    assert agent.parameters["theta"] == pytest.approx([0.52, 0.52])


@pytest.mark.parametrize("kind", [QLearning, Baseline])
def test_agents_repeat_and_disturb_neither_each_other_nor_global_state(kind):
    def state():
        return (
            random.getstate(),
            np.random.get_state()[1].tolist(),  # noqa: NPY002
            torch.get_rng_state().tolist(),
            torch.get_num_threads(),
        )

    def make(seed):
        return kind(QUADRATIC, seed=seed, parameters=SHORT)

    before, alone, other = state(), make(0).learn(2000), make(1)
    interrupted = make(0).learn(2000, lambda _: other.learn(100) and None)
    np.testing.assert_array_equal(draws(alone), draws(interrupted))
    assert not np.allclose(draws(alone), draws(make(1).learn(2000)))
    assert state() == before


@pytest.mark.parametrize(
    ("env", "options", "message"),
    [
        (QUADRATIC, {"objective": "game"}, "Unknown objective"),
        (QUADRATIC, {"estimator": "chort"}, "Did you mean 'cohort'"),
        (QUADRATIC, {"model": "closed-form"}, "portfolio's"),
        (QUADRATIC, {"preset": "paper"}, "Drop the preset"),
        (QUADRATIC, {"update": "newton"}, "at most 64 parameters"),
        (QUADRATIC, {"settings": {"learning_rat": 1}}, "Did you mean 'learning_rate'"),
        (QUADRATIC, {"settings": {"trace_decay": 2}}, "at most 1"),
        (QUADRATIC, {"settings": {"shares": 1}}, "Unknown setting"),
        (QUADRATIC, {"estimator": "batch", "settings": {"particles": 1e6}}, "Lower particles"),
        (QUADRATIC, {"estimator": "batch", "settings": {"batch_period": 1e6}}, "Lower particles, batch_period"),
        (CROWD, {"preset": "paper", "settings": {"particles": 1e4}}, "Lower particles"),
        (gym.make(QUADRATIC), {"estimator": "cohort"}, "side by side"),
        (gym.make("Pendulum-v1"), {}, "no public_record"),
    ],
)
def test_a_bad_choice_is_named(env, options, message):
    with pytest.raises(ValueError, match=message):
        QLearning(env, **options)


def test_the_public_names_all_import_and_importing_changes_no_global_state():
    assert all(hasattr(package, name) for package in (mf_agents, mf_envs) for name in package.__all__)
    code = """
import torch
def state(): return torch.get_default_dtype(), torch.get_num_threads(), torch.get_rng_state().tolist()
before = state()
from mf_agents import *
print(state() == before)
"""
    assert run_python("-c", code).strip() == "True"


@contextlib.contextmanager
def double_precision():
    torch.set_default_dtype(torch.float64)
    try:
        yield
        assert torch.get_default_dtype() is torch.float64
    finally:
        torch.set_default_dtype(torch.float32)


@pytest.mark.parametrize("setting", [torch.no_grad, torch.inference_mode, double_precision])
@pytest.mark.parametrize(("kind", "env_id"), [(QLearning, QUADRATIC), (QLearning, PORTFOLIO), (Baseline, QUADRATIC)])
def test_torchs_global_settings_change_nothing(setting, kind, env_id, tmp_path):
    def trained():
        kind(env_id, seed=0, parameters={"steps": 2}).learn(256).save(tmp_path, overwrite=True)
        agent = load(tmp_path).learn(256)
        return draws(agent), agent.evaluate(episodes=64).reward

    with setting():
        found = trained()
    np.testing.assert_equal(found, trained())
