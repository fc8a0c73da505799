import csv
import json
import re
import shutil
import subprocess
import sys

import gymnasium as gym
import numpy as np
import pytest
from conftest import CROWD, IDS, IMPACT, MFQ, PORTFOLIO, QUADRATIC, ROOT, run_python
from matplotlib.colors import to_rgb
from matplotlib.image import imread
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from mf_agents.pictures.lineup import SOLUTION_STYLES

TINY = ["--set", "steps=4", "--timesteps", "2_000"]


def test_help_and_list_import_no_torch():
    code = """
import contextlib, sys
from mf_agents.cli import main
main(["list"])
with contextlib.suppress(SystemExit):
    main(["--help"])
print("torch" in sys.modules)
"""
    output = run_python("-c", code)
    assert all(env_id in output for env_id in IDS) and "reproduce" in output and output.endswith("False\n")


def test_the_portfolio_prints_both_columns_and_writes_its_folder(mfq, tmp_path):
    code, output, errors = mfq("train", PORTFOLIO, "--set", "steps=5", "--timesteps", "1e5")
    assert (code, errors) == (0, "")  # no progress bar in a pipe
    assert all(word in output for word in ("learnt", "true", "psi_4", "E_theta", "value_rmse"))
    (folder,) = (tmp_path / "runs").iterdir()
    result = json.loads((folder / "result.json").read_text())
    assert result["transitions"] == 100_000 and result["seconds"] > 0 and len(result["parameters"]["psi"]) == 4
    assert (folder / "parameters.png").stat().st_size > 10_000


@pytest.mark.parametrize("algo", ["q", "ppo"])
def test_train_evaluate_and_plot(mfq, small_pictures, tmp_path, algo):
    out = tmp_path / "mon été"
    trained = json.loads(
        mfq("train", IMPACT, *TINY, "--algo", algo, "--objective", "MFC", "--out", out, "--tensorboard", "--json")[1]
    )
    assert json.loads(mfq("evaluate", out, "--json")[1])["regret"] == trained["score"]["regret"]
    assert "3 players" in mfq("evaluate", out, "--cohort-size", "3", "--episodes", "1e3")[1]
    assert len(json.loads(mfq("plot", out, "--json")[1])) == 5 + (algo == "q")
    assert (out / "curve.csv").read_text().startswith("round,transitions,seconds,reward")
    with (out / "curve.csv").open() as file:
        curve = list(csv.DictReader(file))
    logged = EventAccumulator(str(out / "tensorboard")).Reload().Scalars("reward")
    assert [event.step for event in logged] == [int(row["transitions"]) for row in curve] != []
    assert [event.value for event in logged] == pytest.approx([float(row["reward"]) for row in curve], rel=1e-5)
    assert "--overwrite" in mfq("train", IMPACT, *TINY, "--out", out)[2]


@pytest.mark.parametrize(("encoding", "line_end"), [("utf-8-sig", "\r\n"), ("utf-16", "\r\n"), ("utf-16-be", "\n")])
def test_a_runs_own_config_repeats_it_in_any_encoding(mfq, tmp_path, encoding, line_end):
    first = json.loads(mfq("train", PORTFOLIO, *TINY, "--seed", "3", "--out", "first", "--json")[1])
    text = (tmp_path / "first" / "config.toml").read_text().replace("timesteps = 2000", "timesteps = 2e3")
    (tmp_path / "a copy.toml").write_bytes(text.replace("\n", line_end).encode(encoding))
    assert json.loads(mfq("train", "--config", "a copy.toml", "--json")[1])["parameters"] == first["parameters"]


def test_a_reused_config_tells_the_closed_form_the_new_risk_aversion(mfq, tmp_path):
    mfq("train", PORTFOLIO, *TINY, "--out", "first")
    assert mfq("train", "--config", "first/config.toml", "--set", "risk_aversion=3", "--out", "second")[2] == ""
    assert json.loads((tmp_path / "second" / "run.json").read_text())["config"]["settings"]["risk_aversion"] == 3


def test_a_setting_that_the_problem_overrules_and_a_score_on_other_parameters_are_pointed_out(mfq):
    assert (
        "risk_aversion=3.0 is ignored"
        in mfq("train", PORTFOLIO, *TINY, "--setting", "risk_aversion=3", "--out", "a")[2]
    )
    _, output, errors = mfq("evaluate", "a", "--set", "jump_rate=2", "--episodes", "64")
    assert "jump_rate=1.0 (here 2.0)" in output and "jump_rate=1.0 (here 2.0)" in errors


def test_a_decimal_with_three_places_is_still_a_decimal(mfq):
    assert mfq("solve", IMPACT, "--set", "impact=1.750", "--set", "steps=50.0")[1] == mfq("solve", IMPACT)[1]


@pytest.mark.parametrize("name", ["curve.csv", "config.toml", "run.json", "result.json", "parameters.png"])
def test_a_file_that_cannot_be_written_costs_only_that_file(mfq, tmp_path, name):
    (tmp_path / "run" / name).mkdir(parents=True)
    code, output, errors = mfq("train", PORTFOLIO, *TINY, "--out", "run", "--overwrite", "--checkpoint-every", "0")
    assert code == 0 and "E_psi" in output and errors.count(name) == errors.count("\n") == 1
    assert mfq("evaluate", "run", "--episodes", "64")[0] == 0


@pytest.mark.parametrize("path", ["own.py", "./own.py", "my problems/flock-v2.py", "my problems/random.py"])
def test_a_problem_is_imported_by_the_path_of_its_file(tmp_path, path):
    (tmp_path / path).parent.mkdir(exist_ok=True)
    (tmp_path / path).with_name("neighbour.py").touch()
    (tmp_path / path).write_text("import neighbour\n" + (ROOT / "examples" / "own_problem.py").read_text())
    done = subprocess.run([*MFQ, "list", "--import", path], cwd=tmp_path, capture_output=True, text=True)
    assert "Commute-v0" in done.stdout and not done.stderr
    code = f"import mf_envs; print(mf_envs.parallel_env({path + ':Commute-v0'!r}, 2).public_record.steps)"
    assert run_python("-c", code, cwd=tmp_path) == "50\n"


def test_a_point_is_typed_with_a_comma(mfq, tmp_path):
    assert mfq("train", CROWD, *TINY, "--set", "start=-2,0.5", "--no-score", "--out", "run")[0] == 0
    assert json.loads((tmp_path / "run" / "run.json").read_text())["config"]["parameters"]["start"] == [-2, 0.5]


def test_solve_prints_both_objectives_or_the_one_that_exists(mfq):
    assert json.loads(mfq("solve", IMPACT, "--objective", "mfc", "--json")[1])["reward"] == pytest.approx(
        -0.1691, abs=1e-4
    )
    code, output, _ = mfq("solve", IMPACT, "--set", "horizon=2")
    assert code == 0 and "MFG" in output and "unbounded" in output


def test_a_problem_of_ones_own_is_checked_solved_trained_and_drawn_over_its_solution(mfq, small_pictures, tmp_path):
    shutil.copy(ROOT / "examples" / "own_problem.py", tmp_path / "commute.py")
    assert "no mistake found.\nA reference solution is available" in mfq("check", "commute:Commute-v0")[1]
    table = mfq("solve", "commute:Commute-v0", *TINY[:2])[1]
    assert "the solver's error" in table and "stationary point" in table
    code, output, _ = mfq("train", "commute:Commute-v0", *TINY, "--out", "run")
    assert code == 0 and all(re.search(rf"^{name} +\d", output, re.MULTILINE) for name in ("regret", "exploitability"))
    assert mfq("plot", "run", "--import", "commute")[0] == 0
    pixels = imread(tmp_path / "run" / "paths.png")[..., :3]
    assert (np.abs(pixels - to_rgb(SOLUTION_STYLES["mfc"][0])).max(axis=2) < 0.05).sum() > 500
    assert "a lower bound" in mfq("evaluate", "run", "--import", "commute", "--bound", "--timesteps", "5e3")[1]


def test_check_names_a_mistake_once_and_fails(mfq, tmp_path):
    source = (ROOT / "examples" / "own_problem.py").read_text().replace("Commute-v0", "Careless-v0")
    (tmp_path / "careless.py").write_text(source.replace("- self.work", "- states.mean()"))
    code, output, errors = mfq("check", "./careless.py:Careless-v0", "--set", "steps=5")
    del gym.registry["Careless-v0"]
    assert code != 0 and not output and errors.count("terminal_rewards mixes rows") == 1


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["trian"], "Did you mean 'train'"),
        (["train"], "Name an environment"),
        (["train", "CrowdAversion"], "Did you mean 'CrowdAversion-v0'"),
        (["train", CROWD, "--algo", "pop"], "Did you mean 'ppo'"),
        (["train", CROWD, "--sed", "1"], "Did you mean '--se"),
        (["train", CROWD, "--set", "step=5"], "Did you mean 'steps'"),
        (["train", CROWD, "--set", "steps"], "name=value"),
        (["train", CROWD, "--set", "horizon=1,5"], "decimal comma. Write 1.5"),
        (["train", CROWD, "--timesteps", "1,000,000"], "1_000_000"),
        (["train", CROWD, "--set", "steps=1e9"], "over the limit"),
        (["train", CROWD, "--setting", "cohort_size=1e8"], "over the limit"),
        (
            ["train", CROWD, "--timesteps", "100.000"],
            "ambiguous: a point may mark thousands or decimals. Write 100_000",
        ),
        (["train", CROWD, "--timesteps", "1.000.000"], "1_000_000"),
        (["train", CROWD, "--set", "steps=1.000"], "ambiguous"),
        (["train", CROWD, "--setting", "minibatch=1.024"], "Write 1_024"),
        (["train", "--config", "dots.toml"], "ambiguous"),
        (["train", CROWD, "--setting", "shares=1"], "Unknown setting 'shares'"),
        (["train", CROWD, "--algo", "ppo", "--setting", "may_be_zero=1"], "Unknown setting"),
        *(
            (["train", CROWD, "--algo", algo, "--setting", f"{name}=1e9"], "over the limit")
            for algo, names in {
                "q": ["particles", "minibatch", "batch_period", "test_policies", "width"],
                "ppo": ["minibatch", "epochs", "num_envs", "cohort_size", "width"],
                "sac": ["minibatch", "buffer_size"],
            }.items()
            for name in names
        ),
        (["train", CROWD, "--algo", "sac", "--setting", "minibatch=1e7"], "Lower num_envs"),
        (["compare", QUADRATIC, "--episodes", "1e12"], "over the limit"),
        (["compare", QUADRATIC, "--workers", "1e9"], "over the limit"),
        (["list", "--import", "./nowhere.py"], "no Python file at"),
        (["list", "--import", "nowhere"], "or the path of a .py file"),
        (["list", "--import", ".own"], "is no module"),
        (["solve", "./faulty.py:Own-v0"], "failed at line 2 of"),
        (["train", CROWD, "--algo", "sac", "--model", "neural"], "Drop it"),
        (["train", "--config", "missing.toml"], "missing.toml"),
        (["train", "--config", "comma.toml"], "decimal comma"),
        (["train", "--config", "key.toml"], "Did you mean 'timesteps'"),
        (["train", "--resume", "nowhere"], "no run in"),
        (["train", "--resume", "nowhere", "--seed", "1"], "own configuration"),
        (["solve", IMPACT, "--objective", "mfc", "--set", "horizon=2"], "unbounded"),
        (["compare", QUADRATIC, "--algos", "nobody:nothing"], "Cannot find the algorithm"),
    ],
)
def test_a_mistake_gives_one_line_and_leaves_nothing_behind(mfq, tmp_path, arguments, message):
    (tmp_path / "comma.toml").write_text("[parameters]\nhorizon = 1,5\n")
    (tmp_path / "key.toml").write_text("timestep = 5\n")
    (tmp_path / "dots.toml").write_text("timesteps = 100.000\n")
    (tmp_path / "faulty.py").write_text("x = 1\ny = z\n")
    code, output, errors = mfq(*arguments)
    assert code != 0 and output == "" and errors.count("\n") == 1 and message in errors
    assert len(list(tmp_path.glob("[!_]*"))) == 4


def test_a_missing_extra_gets_its_install_command(mfq, monkeypatch):
    monkeypatch.setitem(sys.modules, "tensorboard", None)
    assert 'pip install ".[tensorboard]"' in mfq("train", QUADRATIC, "--tensorboard")[2]
