import json
import signal
import subprocess
import time

import pytest
from conftest import MFQ, PORTFOLIO

JOB = ["train", PORTFOLIO, "--preset", "paper", "--set", "steps=5", "--timesteps", "1e4", "--checkpoint-every", "0"]


def transitions(folder):
    try:
        return json.loads((folder / "result.json").read_text())["transitions"]
    except FileNotFoundError:
        return 0


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL])
def test_a_run_that_a_signal_stops_resumes_to_the_same_numbers(mfq, tmp_path, number):
    folder = tmp_path / "stopped"
    with subprocess.Popen([*MFQ, *JOB, "--out", folder], stderr=subprocess.PIPE, text=True) as process:
        while not transitions(folder):
            assert process.poll() is None
            time.sleep(0.01)
        process.send_signal(signal.SIGSTOP)  # so that it cannot finish while a second writer is turned away
        refusal = mfq("train", "--resume", folder)[2]
        process.send_signal(number)
        process.send_signal(signal.SIGCONT)
        message = process.communicate()[1]
    assert "Another process" in refusal and transitions(folder) < 10_000
    if number != signal.SIGKILL:
        assert process.returncode == 128 + number and "mfq train --resume" in message and message.count("\n") == 1
    resumed = json.loads(mfq("train", "--resume", folder, "--json")[1])
    assert resumed["parameters"] == json.loads(mfq(*JOB[:-2], "--json")[1])["parameters"]
