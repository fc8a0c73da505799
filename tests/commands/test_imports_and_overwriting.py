"""No stored file imports code, and no command replaces a file of the user's."""

import errno
import fcntl
import os
import shutil
import socket

import pytest
from conftest import QUADRATIC, ROOT

from mf_agents import QLearning, RunError, load
from mf_agents.runs.checkpoint import read_state, write_state
from mf_agents.runs.locks import locked

TRAIN = ["train", QUADRATIC, "--set", "steps=2", "--timesteps", "300", "--no-score", "--out", "out"]
COMPARE = ["compare", *TRAIN[1:6], "--episodes", "64", "--objective", "mfg", "--algos", "q", "--seeds", "1", *TRAIN[7:]]
HELPER = "import pathlib\npathlib.Path('imported').touch()\n"
NAMINGS = {
    "path": {"env": "helper.py:Helper-v0"},
    "module": {"env": "helper:Helper-v0"},
    "class": {"parameters": {"problem": "helper:Helper"}},
}


@pytest.fixture
def helper(tmp_path, monkeypatch):
    (tmp_path / "helper.py").write_text(HELPER)
    monkeypatch.syspath_prepend(tmp_path)
    yield
    assert not (tmp_path / "imported").exists()


def rewrite(folder, config):
    state = read_state(folder / "checkpoint.npz")
    state["config"] |= config
    with (folder / "checkpoint.npz").open("wb") as file:
        write_state(file, state)


@pytest.mark.parametrize("config", NAMINGS.values(), ids=NAMINGS)
def test_a_run_imports_nothing(mfq, helper, tmp_path, config):
    QLearning(QUADRATIC, parameters={"steps": 2}).learn(300, lambda progress: False).save(tmp_path / "out")
    rewrite(tmp_path / "out", config)
    for command in (["train", "--resume"], ["evaluate"], ["plot"]):
        code, _, errors = mfq(*command, "out")
        assert code and "never imports code" in errors and "--import" in errors
    for use in ("resume", "learn", "evaluate"):
        with pytest.raises(ValueError, match="never imports code"):
            getattr(load("out"), use)()


@pytest.mark.parametrize(
    "text", ['env = "helper.py:Helper-v0"', f'env = "{QUADRATIC}"\nparameters.problem = "helper:Helper"']
)
def test_a_config_file_imports_nothing(mfq, helper, tmp_path, text):
    (tmp_path / "run.toml").write_text(text)
    code, _, errors = mfq("train", "--config", "run.toml")
    assert code and "--import" in errors


def test_a_config_file_that_names_a_module_works_once_it_is_imported(mfq, tmp_path, register):
    shutil.copy(ROOT / "examples" / "own_problem.py", tmp_path / "trusted.py")
    (tmp_path / "trusted.py").write_text((tmp_path / "trusted.py").read_text().replace("Commute-v0", "Trusted-v0"))
    (tmp_path / "run.toml").write_text('env = "trusted.py:Trusted-v0"')
    assert "add --import trusted.py" in mfq("train", "--config", "run.toml")[2]
    assert mfq("train", "--config", "run.toml", "--import", "trusted.py", *TRAIN[2:])[0] == 0


@pytest.mark.parametrize(
    ("command", "name"),
    [
        *((COMPARE, name) for name in ("table.tex", "results.csv", "report.html")),
        *((TRAIN, name) for name in ("config.toml", "curve.csv", "diagnostics.png")),
        (["reproduce", "--quick", "--out", "out"], "tables.tex"),
    ],
)
def test_a_users_file_is_refused_before_any_work(mfq, tmp_path, command, name):
    (tmp_path / "out").mkdir()
    (tmp_path / "out" / name).write_text("mine")
    code, _, errors = mfq(*command)
    assert code and "--overwrite" in errors
    assert [(path.name, path.read_text()) for path in (tmp_path / "out").glob("[!.]*")] == [(name, "mine")]


def test_a_comparison_replaces_its_own_files_until_one_is_edited(mfq, in_this_process, tmp_path):
    table = tmp_path / "out" / "table.tex"
    assert mfq(*COMPARE)[0] == mfq(*COMPARE)[0] == 0
    shutil.rmtree(tmp_path / "out" / ".written")  # as a release without digests left it
    assert mfq(*COMPARE)[0] == 0
    table.write_text(edited := table.read_text().replace("reference", "the reference"))
    assert "table.tex" in mfq(*COMPARE)[2] and table.read_text() == edited
    assert mfq(*COMPARE, "--overwrite")[0] == 0 and table.read_text() != edited


def test_a_picture_of_the_users_is_kept_by_plot_and_by_another_run(mfq, small_pictures, tmp_path):
    mfq(*TRAIN)
    (picture := tmp_path / "out" / "density.png").write_text("mine")
    assert "--overwrite" in mfq("plot", "out")[2]
    assert mfq(*TRAIN, "--overwrite")[0] == 0 and picture.read_text() == "mine"


def test_a_file_that_is_edited_during_a_run_is_kept_and_the_checkpoint_is_still_written(tmp_path):
    agent = QLearning(QUADRATIC, parameters={"steps": 2}).learn(300)
    agent.save(tmp_path)
    (tmp_path / "curve.csv").write_text("mine")
    with pytest.warns(UserWarning, match="somebody else wrote or changed it"):
        agent.learn(300).save(tmp_path)
    assert (tmp_path / "curve.csv").read_text() == "mine" and load(tmp_path).transitions == agent.transitions


def test_a_run_is_saved_and_locked_on_a_file_system_without_flock(tmp_path, monkeypatch):
    def unsupported(*_):
        raise OSError(errno.ENOLCK, os.strerror(errno.ENOLCK))

    monkeypatch.setattr(fcntl, "flock", unsupported)
    agent, lease = QLearning(QUADRATIC, parameters={"steps": 2}).learn(300), tmp_path / ".lease"
    with locked(tmp_path), pytest.raises(RunError, match="Another process"):
        agent.save(tmp_path)
    lease.write_text(f"not-{socket.gethostname()} 1")
    with pytest.raises(RunError, match="Another process"):
        agent.save(tmp_path)
    os.utime(lease, (0, 0))  # its holder has long been silent
    agent.save(tmp_path)
    assert load(tmp_path).transitions == agent.transitions and not lease.exists()
