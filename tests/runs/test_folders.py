import errno
import json
import os
import zipfile

import gymnasium as gym
import numpy as np
import pytest
from conftest import CROWD, PORTFOLIO, QUADRATIC, draws

from mf_agents import Baseline, Estimate, QLearning, RunError, load
from mf_agents.runs.files import write_csv
from mf_agents.runs.locks import locked

pytestmark = pytest.mark.filterwarnings("ignore:An estimate that averages")
SHORT = {"seed": 0, "parameters": {"steps": 4}}


@pytest.fixture
def saved(tmp_path):
    QLearning(QUADRATIC, **SHORT).learn(300).save(tmp_path / "un été")
    return tmp_path / "un été"


@pytest.mark.parametrize(
    ("env_id", "options", "budget"),
    [
        (PORTFOLIO, {}, 8000),
        (PORTFOLIO, {"preset": "paper"}, 800),
        (CROWD, {"objective": "mfc"}, 1500),
        (CROWD, {"estimator": "batch", "settings": {"batch_period": 2}}, 1500),
        (CROWD, {"preset": "paper", "objective": "mfc", "settings": {"validate_every": 2}}, 480),
    ],
)
def test_a_resumed_run_ends_as_an_unbroken_one(tmp_path, env_id, options, budget):
    whole = QLearning(env_id, **options, **SHORT).learn(budget)
    QLearning(env_id, **options, **SHORT).learn(budget, lambda progress: progress.round < 3).save(tmp_path)
    resumed = load(tmp_path).resume()
    np.testing.assert_array_equal(draws(resumed), draws(whole))
    assert [row["reward"] for row in resumed.history] == [row["reward"] for row in whole.history]


@pytest.mark.parametrize("algo", ["ppo", "a2c", "sac", "td3"])
def test_a_baseline_keeps_its_statistics_and_resumes_with_fresh_noise(tmp_path, algo):
    def starts(agent):
        return agent._env.np_random.bit_generator.state["state"]["inc"]

    agent = Baseline(CROWD, algo=algo, settings={"num_envs": 128}, **SHORT)
    agent.learn(2048, lambda progress: progress.round < 2)
    agent.save(tmp_path)
    loaded = load(tmp_path)
    np.testing.assert_array_equal(draws(loaded), draws(agent))
    assert loaded.resume().transitions == 2048 and starts(loaded) != starts(agent)


@pytest.mark.parametrize("algo", ["sac", "td3"])
@pytest.mark.parametrize("buffer_size", [1000, 160], ids=["filling", "wrapped around"])
def test_a_baseline_resumes_with_its_replay_buffer(tmp_path, algo, buffer_size):
    settings = {"num_envs": 16, "cohort_size": 8, "buffer_size": buffer_size}
    agent = Baseline(QUADRATIC, algo=algo, settings=settings, **SHORT).learn(400, lambda progress: progress.round < 3)
    agent.save(tmp_path)
    loaded = load(tmp_path)
    ours, theirs = (each._learner.model.replay_buffer for each in (loaded, agent))
    assert ours.size() == min(12, buffer_size // 16) and ours.rewards[: ours.size()].all()
    np.testing.assert_array_equal(ours.observations, theirs.observations)
    np.testing.assert_array_equal(draws(loaded.resume()), draws(agent.resume()))


def test_a_folder_holds_versions_and_no_pickle(saved):
    manifest = json.loads((saved / "run.json").read_text())
    assert manifest["format"] == 4 and manifest["config"]["seed"] == 0 and "torch" in manifest["versions"]
    assert sorted(path.suffix for path in saved.glob("[!.]*")) == [".csv", ".json", ".json", ".npz", ".toml"]
    with np.load(saved / "checkpoint.npz", allow_pickle=False) as arrays:
        assert not any(arrays[name].dtype.hasobject for name in arrays)


def test_damage_a_later_format_and_no_run_each_get_their_message(saved, tmp_path):
    with pytest.raises(RunError, match="no run in"):
        load(tmp_path / "nothing")
    whole = (saved / "checkpoint.npz").read_bytes()
    with zipfile.ZipFile(saved / "checkpoint.npz") as archive:
        largest = max(archive.infolist(), key=lambda entry: entry.file_size)
    middle = largest.header_offset + largest.file_size // 2
    for broken in (b"", whole[: len(whole) // 2], whole[:middle] + b"rot!" + whole[middle + 4 :]):
        (saved / "checkpoint.npz").write_bytes(broken)
        with pytest.raises(RunError, match=r"damaged: checkpoint\.npz"):
            load(saved)
    (saved / "run.json").write_text('{"format": 5}')
    with pytest.raises(RunError, match=r"later format \(5\)"):
        load(saved)


def test_only_the_same_run_may_save_again_unless_told_and_one_at_a_time(saved):
    load(saved).learn(300).save(saved)
    other = QLearning(PORTFOLIO, **SHORT)
    with pytest.raises(RunError, match="another run"):
        other.save(saved)
    with locked(saved), pytest.raises(RunError, match="Another process"):
        other.save(saved, overwrite=True)
    other.save(saved, overwrite=True)
    assert load(saved).transitions == 0


def test_a_full_disk_leaves_the_last_checkpoint(saved, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    agent = load(saved).learn(300)
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="No space left"):
        agent.save(saved)
    assert load(saved).transitions == 256 and not list(saved.glob("*.draft"))


def test_parts_and_environments_of_ones_own_are_passed_to_load(tmp_path):
    class Own:
        def update(self, states, actions, rng):
            return Estimate(states[:, :, :2], actions[:, :, :2])

    env = gym.make_vec(QUADRATIC, 8, steps=4)
    agent = QLearning(env, estimator=Own(), seed=0).learn(300)
    agent.save(tmp_path)
    with pytest.raises(RunError, match="estimator="):
        load(tmp_path)
    np.testing.assert_array_equal(draws(load(tmp_path, estimator=Own())), draws(agent))
    with pytest.raises(ValueError, match="env=env"):
        load(tmp_path, estimator=Own()).learn(300)
    assert load(tmp_path, estimator=Own(), env=env).learn(300).transitions == 2 * agent.transitions


def test_text_in_a_csv_file_is_never_a_formula(tmp_path):
    write_csv(tmp_path / "rows.csv", [{"name": "=1+1", "value": -1.5}])
    assert (tmp_path / "rows.csv").read_text() == "name,value\n'=1+1,-1.5\n"
