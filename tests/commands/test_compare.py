import contextlib
import json
import os
import shutil
import subprocess
import sys
import threading
import time

import pytest
from conftest import MFQ, QUADRATIC, ROOT

from mf_envs.user_code import source_digest

JOB = [
    "compare",
    QUADRATIC,
    "--set",
    "steps=4",
    "--timesteps",
    "2e3",
    "--episodes",
    "256",
    "--objective",
    "mfg",
    "--json",
]
ALGORITHMS = """
import os, pathlib, time
from own_algorithm import random_search

def broken(env, objective, timesteps, seed):
    if pathlib.Path("mended").exists():
        return random_search(env, objective, timesteps, seed)
    if seed == 0:
        raise RuntimeError("<b>no luck</b>")
    os._exit(1)

def stalling(env, objective, timesteps, seed):
    flag = pathlib.Path(os.environ.get("STALL_FLAG", "."))
    if seed == 0 and not flag.exists():
        flag.with_suffix(".draft").write_text(str(os.getpid()))
        flag.with_suffix(".draft").rename(flag)
        time.sleep(600)
    return random_search(env, objective, timesteps, seed)
"""
PROBLEM = """
import os
import pathlib
import mf_envs
from prizes import prize

print("importing")

class Own(mf_envs.Problem):
    state_dim = action_dim = 2  # too many for the solver, which these tests need not wait for

    def initial_states(self, count, rng):
        return rng.normal(0, 1, (count, 2))

    def terminal_rewards(self, states, population):
        bonus = float(pathlib.Path("bonus.txt").read_text().split()[0])
        return {"prize": prize(states) + bonus}

def rest(env, objective, timesteps, seed):
    print("training")
    os.write(1, b"as compiled code would")
    return lambda observations: 0 * observations[:, 1:]

mf_envs.register("Own-v0", Own)
"""


def write_algorithms(folder, name):
    shutil.copy(ROOT / "examples" / "own_algorithm.py", folder)
    (folder / f"{name}.py").write_text(ALGORITHMS)


def test_failures_are_reported_the_rest_go_on_and_a_second_call_does_only_what_is_missing(mfq, tmp_path):
    write_algorithms(tmp_path, "flaky")
    arguments, out = (
        [*JOB, "--algos", "flaky:broken,td3", "--seeds", "2", "--out", "out", "--workers", "1"],
        tmp_path / "out",
    )
    code, output, errors = mfq(*arguments)
    assert "flaky:broken, mfg, seed 0 failed" in errors and "5 of 5" in errors
    assert code == 1 and [bool(row["error"]) for row in json.loads(output)] == [True, True, False, False, False]
    page = (out / "report.html").read_text()
    assert "<span>--algos</span> <span>flaky:broken,td3</span>" in page and "stable-baselines3 2." in page
    assert "&lt;b&gt;no luck" in page and "data:image/png" in page and "http" not in page.split("base64")[0]
    assert all(
        word in (out / "table.md").read_text()
        for word in ("reference", "do nothing", "td3 (no density)", "2 seeds", "0 of 2")
    )
    assert len((out / "results.csv").read_text().splitlines()) == 6 and "tabular" in (out / "table.tex").read_text()

    assert all(1980 <= row["transitions"] <= 2000 for row in json.loads(output)[2:4])

    (tmp_path / "mended").touch()
    done = {path: path.stat().st_mtime_ns for path in (out / "trials").iterdir()}
    code, output, _ = mfq(*arguments)
    assert code == 0 and json.loads(output)[0]["transitions"] == 1536
    assert len(done) == 3 and all(path.stat().st_mtime_ns == when for path, when in done.items())


def in_a_terminal(folder, *arguments):
    variables = os.environ | {"PYTHONDONTWRITEBYTECODE": "1"}  # Python's own cache can miss an edit of one digit
    done = subprocess.run([*MFQ, *arguments], cwd=folder, env=variables, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout), done.stderr


def test_trials_run_again_when_the_users_code_changes_and_nothing_that_it_prints_is_in_the_json(tmp_path):
    (tmp_path / "own.py").write_text(PROBLEM)
    (tmp_path / "prizes.py").write_text("def prize(states):\n    return 1.0 + 0 * states[:, 0]\n")
    (tmp_path / "bonus.txt").write_text("0 1")
    job = ["compare", "./own.py:Own-v0", *JOB[2:], "--algos", "./own.py:rest", "--seeds", "1", "--workers", "1"]

    def after(name, old, new):
        (tmp_path / name).write_text((tmp_path / name).read_text().replace(old, new))
        rows, errors = in_a_terminal(tmp_path, *job)
        return [row["reward"] for row in rows], "training" in errors

    assert after("own.py", "", "") == ([1, 1], True)
    assert after("own.py", "import os", "import os  # a comment") == ([1, 1], False)
    assert after("prizes.py", "1.0", "2.0") == ([2, 2], True)
    assert after("bonus.txt", "1", "2") == ([2, 2], True)  # which no short play could notice
    assert len(list((tmp_path / "runs/compare/trials/outdated").iterdir())) == 4


def test_an_edit_that_no_short_play_would_meet_changes_the_fingerprint(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    (tmp_path / "pack").mkdir()
    (tmp_path / "pack" / "__init__.py").touch()
    (tmp_path / "pack" / "own.py").write_text("def reward(x):\n    from . import walls\n")
    digests = set()
    for wall in (50, 60):
        (tmp_path / "pack" / "walls.py").write_text(f"WALL = {wall}")
        digests.add(source_digest(("pack.own",)))
    assert len(digests) == 2


def test_stored_trials_of_built_in_code_stay_and_the_table_says_what_qualifies_them(mfq, in_this_process, tmp_path):
    (tmp_path / "out" / "results.csv").mkdir(parents=True)  # as if a spreadsheet held it
    job = [*JOB[:4], "--timesteps", "100", *JOB[6:-1], "--algos", "sac", "--seeds", "1", "--out", "out"]
    code, output, errors = mfq(*job)
    assert code == 0 and "sac, seed 0: The budget held only" in output and "results.csv" in errors
    (path,) = (tmp_path / "out" / "trials").glob("*sac*")
    released = {name: value for name, value in json.loads(path.read_text()).items() if name not in ("code", "notes")}
    path.write_text(json.dumps(released | {"versions": {"torch": "2.3"}}))
    assert "different versions of torch (" in mfq(*job)[1]


def test_a_stored_trial_of_the_earlier_q_learner_stays_and_is_marked(mfq, in_this_process, tmp_path):
    job = [*JOB[:4], "--timesteps", "600", *JOB[6:-1], "--algos", "q", "--seeds", "1", "--out", "out"]
    assert "earlier release" not in mfq(*job)[1]
    (path,) = (path for path in (tmp_path / "out" / "trials").iterdir() if '"algo": "q"' in path.read_text())
    path.write_text(json.dumps(json.loads(path.read_text()) | {"format": 1}))
    assert "An earlier release's q-learner" in mfq(*job)[1]


@pytest.fixture
def dask(tmp_path):
    """A scheduler on this machine's loopback: its address, and a function that starts a worker."""
    address_file, elsewhere = tmp_path / "scheduler.json", tmp_path / "elsewhere"
    elsewhere.mkdir()
    with contextlib.ExitStack() as stack:

        def start(*arguments):
            local = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
            variables = os.environ | {"PYTHONPATH": str(tmp_path), "STALL_FLAG": str(tmp_path / "stalled")}
            command = [sys.executable, "-m", "dask", *arguments, *local]
            process = stack.enter_context(
                subprocess.Popen(command, cwd=elsewhere, env=variables, stderr=subprocess.DEVNULL)
            )
            stack.callback(process.kill)
            return process

        scheduler = start("scheduler", "--port", "0", "--scheduler-file", address_file)
        while not (address_file.exists() and address_file.read_text().endswith("}")):
            assert scheduler.poll() is None
            time.sleep(0.05)
        address = json.loads(address_file.read_text())["address"]
        yield address, lambda: start("worker", address, "--no-nanny", "--nthreads", "1")


def test_a_cluster_without_workers_is_reported_and_a_workers_own_versions_and_code_count(dask, tmp_path):
    address, start_worker = dask
    (tmp_path / "own.py").write_text(PROBLEM)
    (tmp_path / "prizes.py").write_text("def prize(states):\n    return 1.0 + 0 * states[:, 0]\n")
    for folder in (tmp_path, tmp_path / "elsewhere"):
        (folder / "bonus.txt").write_text("0")
    (tmp_path / "elsewhere" / "numpy-0.5.dist-info").mkdir()  # so that the worker alone reports that version
    (tmp_path / "elsewhere" / "numpy-0.5.dist-info" / "METADATA").write_text("Name: numpy\nVersion: 0.5\n")
    job = [*MFQ, "compare", "own:Own-v0", *JOB[2:], "--algos", "own:rest", "--seeds", "1", "--scheduler", address]
    with subprocess.Popen(job, cwd=tmp_path, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as client:
        try:
            assert any("has no workers" in line for line in client.stderr)
            start_worker()
            assert [row["reward"] for row in json.loads(client.communicate()[0])] == [1, 1]
        finally:
            client.kill()
    stored = [json.loads(path.read_text()) for path in (tmp_path / "runs/compare/trials").iterdir()]
    assert [trial["versions"]["numpy"] for trial in stored] == ["0.5", "0.5"]

    (tmp_path / "own.py").write_text(PROBLEM.replace("prize(states) +", "prize(states) * 3 +"))
    rows = json.loads(subprocess.run(job, cwd=tmp_path, capture_output=True).stdout)
    assert ["another version of your code" in row["error"] for row in rows] == [True, True]


def test_a_dask_cluster_gives_the_same_results_though_a_worker_dies(mfq, dask, tmp_path):
    write_algorithms(tmp_path, "slow")
    (address, start_worker), flag = dask, tmp_path / "stalled"
    workers = {process.pid: process for process in (start_worker() for _ in range(2))}

    def end_the_stalled_worker():
        while not flag.exists():
            time.sleep(0.05)
        workers[int(flag.read_text())].kill()

    threading.Thread(target=end_the_stalled_worker, daemon=True).start()
    job = [*JOB, "--algos", "q,ppo,slow:stalling", "--seeds", "2"]
    code, remote, errors = mfq(*job, "--scheduler", address, "--out", "remote")
    assert code == 0, errors
    assert sorted(worker.poll() is None for worker in workers.values()) == [False, True]
    local = mfq(*job, "--out", "local")[1]
    assert [row | {"seconds": 0} for row in json.loads(remote)] == [row | {"seconds": 0} for row in json.loads(local)]
    assert not list((tmp_path / "elsewhere").rglob("*.json"))
