import csv
import json
import math

import numpy as np
import pytest
from conftest import CROWD, PORTFOLIO

from mf_agents import QLearning, load
from mf_agents.experiments.paper import crowd, reproduce
from mf_agents.experiments.paper.tables import paper_tables


def test_reproduce_sets_the_papers_numbers_beside_ours(mfq, in_this_process, small_pictures, tmp_path, monkeypatch):
    size = reproduce.Size(1, portfolio_episodes=3, portfolio_steps=5, crowd_episodes=1, scored_episodes=128)
    monkeypatch.setattr(reproduce, "QUICK", size)
    monkeypatch.setattr(reproduce, "TEST_POLICIES", (20,))
    out = tmp_path / "runs/paper-quick"
    code, output, errors = mfq("reproduce", "--quick")
    assert code == 0 and all(figure in output for figure in ("0.0336", "0.0935", "-160.06", "0.5433", "0.000958%"))
    assert [line.endswith(" done") for line in errors.splitlines()] == [True] * 3
    assert all((out / name).exists() for name in ("portfolio-M20/parameters.png", "crowd-mfg/paths.png"))

    runs = {run["experiment"]: run for run in json.loads((out / "results.json").read_text())["runs"]}
    # Standing still keeps the distance of 4, and costs 10 / 2 times its square, discounted.
    assert runs["crowd-no-control"]["crowd"][1:3] == pytest.approx([4, 80 * math.exp(-0.5)], rel=0.1)
    assert runs["crowd-no-control"]["crowd"][0] < runs["crowd-mfc"]["crowd"][0] < -200
    with (out / "crowd-mfc" / "curve.csv").open() as file:
        assert float(next(csv.DictReader(file))["final_distance"]) == pytest.approx(4, abs=0.6)

    assert mfq("reproduce", "--quick") == (0, output, "")
    assert "another seed" in mfq("reproduce", "--quick", "--seed", "1")[2]


def test_the_tables_span_the_seeds_and_take_an_earlier_releases_runs():
    runs = [
        {"experiment": "crowd-mfg", "seed": seed, "crowd": [reward, 1, 2, 3, 4, 0]}
        for seed, reward in enumerate([-190, -150, -170])
    ]
    runs.append({"experiment": "portfolio-M5", "seed": 0, "errors": {"E_theta": 0.1, "E_psi": 0.2, "value_rmse": 0.3}})
    _, sensitivity, table = paper_tables(runs)
    assert table.rows[0][1:5] == ["-", "-160.06", "-170.00 (-190.00 to -150.00)", "-162.92"]
    assert sensitivity.rows[0][:3] == ["5", "0.1000", "0.3672"] and "RMSE is 0.5175" in sensitivity.notes[0]


def test_the_diagnostic_gain_finds_a_better_mean_action():
    class Still:
        def sample(self, observations, rng):
            return np.zeros((len(observations), 2)), None

    # A speed of 0.1 ends 0.5 nearer the target: 5 (16 - 3.5^2) e^-0.5 = 11.4, of about 355.
    assert crowd.diagnostic_gain(Still(), 64) == pytest.approx(3.2, abs=0.3)


def test_the_clipped_share_counts_every_round_across_a_save(tmp_path):
    def learner(bound):
        return QLearning(PORTFOLIO, preset="paper", seed=0, parameters={"steps": 5, "action_bound": bound})

    assert learner(1e3).learn(500).history[-1]["clipped_share"] == 0
    whole = learner(0.5).learn(1000).history
    learner(0.5).learn(1000, lambda progress: progress.round < 4).save(tmp_path)
    resumed = load(tmp_path).resume().history[-1]
    assert 0.3 < whole[-1]["clipped_share"] == resumed["clipped_share"] < 0.9 and resumed["last_clipped_round"] == 10


def test_validation_follows_the_final_distance():
    agent = QLearning(CROWD, preset="paper", seed=0, parameters={"steps": 50}, settings={"validate_every": 1})
    assert agent.learn(1000).history[-1]["validation_final_distance"] == pytest.approx(4, abs=0.4)
