"""What a release stored opens in every later one. No fixture here is ever written again."""

import json

import numpy as np
import pytest
from conftest import ROOT, draws

from mf_agents import load
from mf_agents.runs.checkpoint import read_state
from mf_agents.runs.migrations import FORMAT

pytestmark = pytest.mark.filterwarnings("ignore:An estimate that averages")
RUNS = ROOT / "tests" / "runs"
KINDS = ["closed-form", "paper", "low-rank", "neural", "neural-planner", "ppo", "a2c", "sac", "td3"]
STOPPED = RUNS / "format_1_stopped"


@pytest.mark.parametrize("version", range(1, FORMAT + 1))
@pytest.mark.parametrize("name", KINDS)
def test_a_stored_run_opens_acts_and_goes_on(name, version, tmp_path):
    folder = RUNS / f"format_{version}"
    load(folder / name).save(tmp_path)
    for agent in (load(folder / name), load(tmp_path)):
        np.testing.assert_allclose(draws(agent), json.loads((folder / "draws.json").read_text())[name], atol=1e-3)
        assert agent.history == read_state(folder / name / "checkpoint.npz")["history"]
    before = agent.transitions
    assert agent.learn(100).transitions > before


@pytest.mark.parametrize("name", ["neural", "neural-planner", "ppo", "a2c", "sac", "td3"])
def test_a_config_of_format_1_still_trains(name, mfq):
    code, out, err = mfq("train", "--config", RUNS / "format_1" / name / "config.toml", "--no-score", "--json")
    assert code == 0 and json.loads(out)["finished"]
    assert "no effect" not in err


@pytest.mark.parametrize("name", ["planner", "clipped", "validated", "small-steps"])
def test_networks_of_format_1_keep_their_law_and_finish_their_budget(name):
    agent, old = load(STOPPED / name), json.loads((STOPPED / "laws.json").read_text())[name]
    observations = np.array(old["observations"])
    actions, log_probs = agent.sample(observations, np.random.default_rng(0))
    np.testing.assert_allclose(actions, old["actions"], atol=1e-3)
    np.testing.assert_allclose(log_probs, old["log_probs"], atol=2e-3)
    np.testing.assert_allclose(agent.predict(observations, deterministic=True)[0], old["means"], atol=1e-3)
    assert agent.diagnostics is None
    before = agent.transitions
    assert agent.resume().transitions > before and np.isfinite(draws(agent)).all()


def test_networks_of_format_2_keep_the_circle_that_they_found():
    folder = RUNS / "format_2_circle"
    agent, old = load(folder / "run"), json.loads((folder / "draws.json").read_text())
    actions = agent.sample(np.array(old["observations"]), np.random.default_rng(0))[0]
    np.testing.assert_allclose(actions, old["actions"], atol=1e-3)
    assert agent.learn(500).transitions > 5000


def test_a_planner_of_format_1_does_not_slide_to_the_game_when_it_goes_on():
    agent = load(STOPPED / "planner")
    before = agent.evaluate().regret
    assert agent.resume().evaluate().regret < before + 0.02


def test_a_policy_of_format_1_stops_clipping_once_it_learns_again():
    agent = load(STOPPED / "clipped")
    observations, rng = np.tile([0.0, 1.0], (1000, 1)), np.random.default_rng(0)
    assert (np.abs(agent.sample(observations, rng)[0]) > 0.3).mean() > 0.1
    assert np.abs(agent.resume().sample(observations, rng)[0]).max() <= np.float32(0.3)


@pytest.mark.parametrize("name", ["neural", "neural-planner"])
@pytest.mark.parametrize("version", [2, 3])
def test_the_stored_average_of_the_weights_is_what_a_run_ended_with(name, version):
    keeper = load(RUNS / f"format_{version}" / name)._learner.loop.keeper
    state = keeper.state_dict()
    assert state["average"]["count"] and state["average"]["mean"].keys() == state["model"].keys()
    for key, weights in state["model"].items():
        np.testing.assert_allclose(state["average"]["mean"][key], weights, atol=1e-6)
