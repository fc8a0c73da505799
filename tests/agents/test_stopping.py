"""`learn()` without a budget stops when little is left to gain, or at its cap, and says which."""

import json

import gymnasium as gym
import numpy as np
import pytest
import torch
from conftest import IMPACT, PORTFOLIO, QUADRATIC, no_warnings, own_problem

from mf_agents import QLearning, load
from mf_agents.agents import q_agent
from mf_agents.common.diagnostics import reward_scale
from mf_agents.q_learning.gain import GainLeft
from mf_envs.definition.record import PublicRecord

SHORT = {"seed": 0, "parameters": {"steps": 4}}
SMALL = {"min_rounds": 50}


@pytest.fixture(autouse=True)
def low_cap(monkeypatch):
    """12,000 episodes, in about a hundred rounds."""
    monkeypatch.setattr(q_agent, "default_budget", lambda parts, settings, steps: 6000 * steps)


def test_it_stops_early_near_the_solution_and_resumes_exactly(tmp_path):
    with no_warnings():
        whole = QLearning(QUADRATIC, **SHORT, settings=SMALL | {"tolerance": 0.05}).learn()
    assert whole.stop_reason == "converged" and whole.transitions < 36_000 and whole.config.timesteps is None
    assert whole.evaluate().exploitability < 0.01

    half = QLearning(QUADRATIC, **SHORT, settings=SMALL | {"tolerance": 0.05})
    half.learn(callback=lambda progress: progress.round < len(whole.history) - 2).save(tmp_path)
    assert half.stop_reason is None
    (resumed := load(tmp_path).resume()).save(tmp_path)
    assert (resumed.transitions, resumed.diagnostics) == (whole.transitions, whole.diagnostics)
    assert np.array_equal(resumed.mean_action(np.zeros((1, 2))), whole.mean_action(np.zeros((1, 2))))
    assert (
        load(tmp_path).stop_reason == json.loads((tmp_path / "result.json").read_text())["stop_reason"] == "converged"
    )


@pytest.mark.parametrize("spread", [0.01, 0.2, 5.0])
def test_independent_copies_each_get_the_tolerance_of_one(spread):
    record = gym.make(IMPACT).unwrapped.public_record
    assert reward_scale(record, 100, 10 * spread) == pytest.approx(100 * reward_scale(record, 1, spread))


def test_a_budget_is_spent_whatever_the_tolerance():
    agent = QLearning(QUADRATIC, **SHORT, settings=SMALL | {"tolerance": 100}).learn(12_000)
    assert agent.stop_reason == "budget" and agent.transitions > 11_500 and agent.config.timesteps == 12_000


@pytest.mark.parametrize(("objective", "pull", "waits"), [("mfg", 0, False), ("mfg", 6, True), ("mfc", 0, True)])
def test_a_run_that_rests_on_the_populations_effect_plays_longer(register, objective, pull, waits):
    def drift(self, time, states, actions, population):
        return actions + pull * population.mean_action

    env_id = register(own_problem(steps=4, drift=drift))
    agent = QLearning(env_id, objective, seed=0, settings=SMALL | {"tolerance": 100, "min_rounds": 150}).learn()
    assert agent.stop_reason == "converged" and (agent.transitions > 0.2 * 48_000) == waits


def test_a_learner_that_hardly_moves_has_not_converged():
    with pytest.warns(UserWarning, match="still changing"):
        agent = QLearning(IMPACT, **SHORT, settings=SMALL | {"learning_rate": 1e-7}).learn()
    assert agent.stop_reason == "cap" and agent.transitions > 47_000


def test_a_learner_that_noise_holds_back_has_not_converged(register):
    def reward_rates(self, time, states, actions, population):
        return {"cost": -((actions[:, 0] - 1) ** 2) / 2, "noise": 300 * np.sin(1e4 * states[:, 0])}

    env_id = register(own_problem(steps=4, temperature=1.0, reward_rates=reward_rates))
    with pytest.warns(UserWarning, match="still changing"):
        agent = QLearning(env_id, seed=0, settings=SMALL).learn()
    assert agent.stop_reason == "cap"


def test_the_units_of_the_reward_do_not_change_when_it_stops(register):
    def rounds(unit):
        def reward_rates(self, time, states, actions, population):
            return {"cost": -unit * (actions[:, 0] ** 2 / 2 + states[:, 0] ** 2)}

        env_id = register(own_problem(steps=4, temperature=0.25 * unit, reward_rates=reward_rates))
        agent = QLearning(env_id, seed=0, settings=SMALL | {"tolerance": 0.1}).learn()
        assert agent.stop_reason == "converged"
        return len(agent.history)

    assert rounds(1 / 64) == rounds(1024)


def test_other_learners_spend_a_budget_of_their_own():
    agent = QLearning(PORTFOLIO, **SHORT).learn()
    assert agent.stop_reason == "budget" and agent.config.timesteps == 24_000
    with pytest.warns(UserWarning, match="tolerance=0.5 has no effect"):
        QLearning(PORTFOLIO, **SHORT, settings={"tolerance": 0.5})


@pytest.mark.parametrize(("means", "factor"), [((0.1, 0, 0.1), 1), ((-0.15, 0, 0.1), 4)], ids=["noise", "a slow drift"])
def test_the_gain_is_the_temperature_times_the_divergence_and_its_bound_adds_the_drift_to_come(means, factor):
    record = PublicRecord(horizon=2.0, steps=4, dt=0.5, discount=1.0, temperature=0.3, cohort_size=8)
    gain, generator = GainLeft(record, 1), torch.Generator().manual_seed(0)
    for _ in range(4):
        gain.add(torch.zeros(4, 8), torch.ones(4, 8, 2), torch.ones(4, 8, 1))
    actions = torch.randn(4, 1, 50_000, generator=generator)
    bound = gain.end_stage([-0.3 * (actions - mean) ** 2 / 2 for mean in means], 0)
    assert gain.estimate() == pytest.approx(0.3 * 2.0 * 0.1**2 / 2, rel=0.03)
    assert bound == pytest.approx(factor * gain.estimate(), rel=0.1)


def test_a_policy_that_holds_still_has_a_bound_as_wide_as_its_gradient_is_noisy():
    def bound(noise):
        record, generator = gym.make(IMPACT, steps=4).unwrapped.public_record, torch.Generator().manual_seed(0)
        gain = GainLeft(record, 1)
        for _ in range(20):
            advantages, scores, states = torch.randn(4, 64, 4, generator=generator).split([1, 2, 1], dim=-1)
            gain.add(noise * advantages[..., 0], scores, states)
        found = gain.end_stage([torch.zeros(4, 1, 64)] * 3, 0)
        assert gain.estimate() == 0
        return found

    assert bound(0.001) < 1e-6 and bound(1) > 0.01


def gain_after_a_shift(shift):
    """Of each of 100 coordinates, in nats."""
    record = gym.make(IMPACT, steps=4).unwrapped.public_record
    gain, actions = GainLeft(record, 100), torch.randn(4, 1, 4000, 100, generator=torch.Generator().manual_seed(0))
    for _ in range(4):
        gain.add(torch.zeros(4, 8), torch.ones(4, 8, 200), torch.ones(4, 8, 1))
    gain.end_stage([-record.temperature * (actions - mean).square().sum(dim=-1) / 2 for mean in (shift, 0.0)], 0)
    return gain.estimate() / (record.temperature * record.horizon)


def test_a_small_change_in_each_of_many_coordinates_is_worth_its_divergence():
    assert gain_after_a_shift(0.3) == pytest.approx(100 * 0.3**2 / 2, rel=0.1)


def test_a_larger_change_never_leaves_less_to_gain():
    gains = [gain_after_a_shift(shift) for shift in (0.3, 1, 2, 4, 16)]
    assert gains == sorted(gains)


def test_skewed_scores_and_an_error_of_the_value_make_no_false_gradient():
    record, rng = gym.make(IMPACT, steps=100).unwrapped.public_record, np.random.default_rng(0)
    gain = GainLeft(record, 1)
    for _ in range(50):
        states, scores = torch.as_tensor(rng.normal(size=(100, 16, 1))), rng.exponential(size=(100, 16, 2)) - 1
        gain.add(states[..., 0], torch.as_tensor(scores), states)
    assert gain.estimate() == 0
