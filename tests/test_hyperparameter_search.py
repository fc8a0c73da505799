"""The search for the baselines' settings, with a made-up score in place of hours of training."""

import importlib
import sys

import pytest
from conftest import ROOT

from mf_agents.baselines.settings import default_settings


@pytest.fixture
def search(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "benchmarks")
    return importlib.import_module("search")


def test_a_stopped_search_goes_on_and_a_lucky_trial_does_not_win(search, monkeypatch, tmp_path):
    figures, played = tmp_path / "search.jsonl", []
    lucky = search.first_guesses("a2c")[0]

    def measure(algo, settings, env, objective, seed):
        played.append(seed)
        if len(played) == 20:
            raise KeyboardInterrupt
        if settings == lucky:
            return 0.001 if seed == search.SEED else 10.0, 1.0
        return settings["learning_rate"], 1.0

    monkeypatch.setattr(search, "measure", measure)
    monkeypatch.setattr(sys, "argv", ["search.py", "a2c", "--figures", str(figures)])
    with pytest.raises(KeyboardInterrupt):
        search.main()
    kept = figures.read_text()
    assert len(kept.splitlines()) == 3
    search.main()
    assert figures.read_text().startswith(kept)
    assert [row["trial"] for row in search.trials("a2c", figures)] == list(range(search.TRIALS["a2c"]))
    first, second = search.finalists("a2c", figures)
    assert first["settings"] == lucky
    assert search.winner("a2c", figures)["settings"] == second["settings"]
    played.clear()
    search.main()
    assert not played


@pytest.mark.parametrize("algo", ["ppo", "a2c", "sac", "td3"])
@pytest.mark.parametrize("objective", ["mfg", "mfc"])
def test_the_defaults_are_the_winners(search, algo, objective):
    won = search.for_objective(search.winner(algo)["settings"], objective)
    assert {name: getattr(default_settings(algo, objective), name) for name in won} == won


def test_td3_gains_nothing_by_scoring_past_the_solution(search):
    assert search.loss("td3", [-0.001, 0.6]) > search.loss("td3", [0.01, 0.3])
