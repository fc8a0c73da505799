import json

import pytest

from mf_agents.experiments.paper import reproduce


@pytest.fixture
def tiny(monkeypatch):
    size = reproduce.Size(1, portfolio_episodes=30, portfolio_steps=5, crowd_episodes=2, scored_episodes=256)
    monkeypatch.setattr(reproduce, "QUICK", size)
    monkeypatch.setattr(reproduce, "run_jobs", lambda function, jobs, *_: ((job, function(job)) for job in jobs))


def test_reproduce_sets_the_papers_numbers_beside_ours(mfq, tiny, tmp_path):
    code, output, _ = mfq("reproduce", "--quick")
    assert code == 0 and all(figure in output for figure in ("0.0336", "0.0935", "-160.06", "ours"))
    assert json.loads((tmp_path / "runs/paper-quick/results.json").read_text())["command"] == "mfq reproduce --quick"
    assert mfq("reproduce", "--quick")[1] == output
    assert "another seed" in mfq("reproduce", "--quick", "--seed", "1")[2]
