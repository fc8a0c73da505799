import contextlib
import json
import os
import shutil
import subprocess
import sys
import threading
import time

from conftest import QUADRATIC, ROOT

from mf_agents.experiments import reproduce
from mf_agents.experiments.tables import Table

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


def write_algorithms(folder, name):
    shutil.copy(ROOT / "examples" / "own_algorithm.py", folder)
    (folder / f"{name}.py").write_text(ALGORITHMS)


def test_failures_are_reported_the_rest_go_on_and_a_second_call_does_only_what_is_missing(mfq, tmp_path):
    write_algorithms(tmp_path, "flaky")
    arguments, out = (
        [*JOB, "--algos", "flaky:broken,td3", "--seeds", "2", "--out", "out", "--workers", "1"],
        tmp_path / "out",
    )
    code, output, _ = mfq(*arguments)
    assert code == 1 and [bool(row["error"]) for row in json.loads(output)] == [True, True, False, False, False]
    page = (out / "report.html").read_text()
    assert "&lt;b&gt;no luck" in page and "data:image/png" in page and "http" not in page.split("base64")[0]
    assert all(
        word in (out / "table.md").read_text() for word in ("truth", "do nothing", "td3 (no density)", "±", "0 of 2")
    )
    assert len((out / "results.csv").read_text().splitlines()) == 6 and "tabular" in (out / "table.tex").read_text()

    (tmp_path / "mended").touch()
    done = {path: path.stat().st_mtime_ns for path in (out / "trials").iterdir()}
    code, output, _ = mfq(*arguments)
    assert code == 0 and json.loads(output)[0]["transitions"] == 1536
    assert len(done) == 3 and all(path.stat().st_mtime_ns == when for path, when in done.items())


def test_a_dask_cluster_gives_the_same_results_though_a_worker_dies(mfq, tmp_path):
    write_algorithms(tmp_path, "slow")
    address_file, flag, elsewhere = tmp_path / "scheduler.json", tmp_path / "stalled", tmp_path / "elsewhere"
    elsewhere.mkdir()
    with contextlib.ExitStack() as stack:

        def start(*arguments):
            command = [
                sys.executable,
                "-m",
                "dask",
                *arguments,
                "--host",
                "127.0.0.1",
                "--no-dashboard",
                "--dashboard-address",
                "127.0.0.1:0",
            ]
            variables = os.environ | {"PYTHONPATH": str(tmp_path), "STALL_FLAG": str(flag)}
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
        workers = {
            process.pid: process
            for process in (start("worker", address, "--no-nanny", "--nthreads", "1") for _ in range(2))
        }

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
    assert not list(elsewhere.rglob("*.json"))


def test_reproduce_sets_the_papers_numbers_beside_ours(mfq, tmp_path, monkeypatch):
    monkeypatch.setattr(reproduce, "_QUICK_SHARE", 2e-4)
    monkeypatch.setattr(reproduce, "plot_run", lambda agent, path: None)
    monkeypatch.setattr(reproduce, "_crowd_figures", lambda policy: [-1.0] * 5)
    monkeypatch.setattr(reproduce, "_diagnostic_gain", lambda policy: 0.0)
    monkeypatch.setattr(reproduce, "run_jobs", lambda function, jobs, *_: ((job, function(job)) for job in jobs))
    code, output, _ = mfq("reproduce", "--quick")
    assert code == 0 and all(figure in output for figure in ("0.0336", "0.0935", "-160.06", "ours", "quick look"))
    assert (tmp_path / "runs/paper-quick/portfolio-M40/parameters.png").exists()
    assert mfq("reproduce", "--quick")[1] == output
    assert "another seed" in mfq("reproduce", "--quick", "--seed", "1")[2]


def test_names_stay_text_in_every_format():
    table = Table("t", ["name"], [["a_b|<i>\\x & 5%"]])
    assert r"a\_b\|\<i\>\\x \& 5%" in table.markdown()
    assert r"a\_b\textbar{}\textless{}i\textgreater{}\textbackslash{}x \& 5\%" in table.latex()
    assert "&lt;i&gt;" in table.html()
