"""The default learner says when it is lost, and never runs away."""

import json

import numpy as np
import pytest
import torch
from conftest import IMPACT, PORTFOLIO, QUADRATIC, no_warnings, own_problem

import mf_envs
from mf_agents import DivergenceError, QLearning, load
from mf_agents.q_learning.updates.minibatch import MinibatchAdam

SHORT = {"seed": 0, "parameters": {"steps": 5}}
QUICK = {"min_rounds": 60}


def test_a_good_run_gives_no_warning_and_keeps_its_diagnostics(tmp_path):
    with no_warnings():
        agent = QLearning(QUADRATIC, "mfc", **SHORT, settings=QUICK).learn(50_000)
    found, score = agent.diagnostics, agent.evaluate()
    planned = mf_envs.solve(QUADRATIC, "mfc", steps=5).statistics["final_mean"]
    assert score.regret < 0.01 and score.statistics["final_mean"] == pytest.approx(planned, abs=0.06)
    assert found.doubts == () and found.gain_left < 0.01 and found.unexplained_reward < 0.01
    agent.save(tmp_path)
    assert load(tmp_path).diagnostics == found
    assert json.loads((tmp_path / "result.json").read_text())["diagnostics"]["gain_left"] == found.gain_left


def test_a_run_that_stops_short_of_the_solution_warns_and_knows_how_far():
    with pytest.warns(UserWarning, match="Do not trust.*still changing"):
        agent = QLearning(IMPACT, **SHORT, settings=QUICK | {"learning_rate": 1e-5}).learn(60_000)
    gap = agent.evaluate().exploitability
    assert gap > 0.1 and gap / 3 < agent.diagnostics.gain_left < 3 * gap


def test_a_planner_that_cannot_predict_its_rewards_warns(register):
    def reward_rates(self, time, states, actions, population):
        return {"effort": -(actions[:, 0] ** 2), "ripple": 3 * np.sin(300 * population.mean_action[:, 0])}

    with pytest.warns(UserWarning, match="Do not trust.*reward rate's variance"):
        agent = QLearning(register(own_problem(steps=4, reward_rates=reward_rates)), "mfc", seed=0).learn(4000)
    assert agent.diagnostics.unexplained_reward > 0.3


def test_a_few_rounds_are_too_few_to_tell():
    with pytest.warns(UserWarning, match="too few rounds"):
        assert QLearning(QUADRATIC, **SHORT).learn(500).diagnostics.gain_left is None


def test_a_run_too_noisy_to_judge_says_so(register):
    def reward_rates(self, time, states, actions, population):
        return {"effort": -((actions[:, 0] - 1) ** 2) / 2}

    def terminal_rewards(self, states, population):
        return {"lottery": 300 * np.sin(1e4 * states[:, 0])}

    problem = register(own_problem(steps=5, reward_rates=reward_rates, terminal_rewards=terminal_rewards))
    with pytest.warns(UserWarning, match="Do not trust.*too noisy"):
        QLearning(problem, seed=0, settings=QUICK | {"tolerance": 100}).learn(20_000)  # so no gain raises a doubt


def test_other_models_have_no_diagnostics():
    assert QLearning(PORTFOLIO, **SHORT).learn(500).diagnostics is None


@pytest.fixture
def wreck(monkeypatch):
    """After the update of these rounds, move the policy's mean."""

    def patch(rounds, shift):
        def step(self, model, batch, real=MinibatchAdam.step):
            increments = real(self, model, batch)
            if batch.round in rounds:
                model.gibbs.network.last.bias.data[0] += shift
            return increments

        monkeypatch.setattr(MinibatchAdam, "step", step)

    return patch


@pytest.mark.parametrize(("shift", "undone"), [(8.0, 16), (torch.nan, 15)], ids=["far worse", "not finite"])
def test_a_bad_round_is_undone_and_learning_goes_on(wreck, shift, undone):
    wreck({15}, shift)
    agent = QLearning(QUADRATIC, **SHORT, settings=QUICK).learn(40_000)
    assert [row["round"] for row in agent.history if "undone" in row] == [undone]
    assert agent.diagnostics.undone_rounds == 1
    assert agent.evaluate().exploitability < 0.02


def test_frequent_undoing_does_not_stop_the_learning(wreck):
    """As when a few agents stray in many rounds, and only more learning can bring them back."""
    wreck(range(2, 1000, 6), torch.nan)
    agent = QLearning(IMPACT, **SHORT).learn(60_000)
    assert agent.diagnostics.undone_rounds > 25 and agent.evaluate().exploitability < 0.08


@pytest.mark.parametrize("short_of_the_end", [0, 1])
def test_a_wreck_at_the_very_end_is_not_the_result(wreck, short_of_the_end):
    def learnt():
        return QLearning(QUADRATIC, **SHORT).learn(1600)

    whole = learnt()
    wreck({len(whole.history) - short_of_the_end}, 30.0)
    assert learnt().evaluate().exploitability < 2 * whole.evaluate().exploitability  # it has lost a round or two


def test_a_planner_that_slides_away_says_so(monkeypatch):
    def step(self, model, batch, real=MinibatchAdam.step):
        if batch.progress < 0.3:
            return real(self, model, batch)
        model.gibbs.network.last.bias.data[:3] += 0.04  # too little for any one round to be undone
        return torch.zeros(batch.reward_rates.shape)

    monkeypatch.setattr(MinibatchAdam, "step", step)
    with pytest.warns(UserWarning, match="Do not trust.*still changing"):
        agent = QLearning(QUADRATIC, "mfc", **SHORT, settings=QUICK).learn(20_000)
    assert not agent.diagnostics.undone_rounds


def test_a_run_that_fails_again_and_again_stops_with_its_last_good_policy(wreck):
    wreck(range(5, 100), torch.nan)
    agent = QLearning(QUADRATIC, **SHORT)
    with pytest.raises(DivergenceError, match="last good parameters"):
        agent.learn(10_000)
    assert np.isfinite(agent.predict(np.zeros(2))[0]).all()
