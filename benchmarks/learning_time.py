"""The default runs' time beside that of another commit: `python benchmarks/learning_time.py COMMIT`.

It takes seed 0 of every default run that both have, and about forty minutes on two cores. The two commits' runs
alternate, two at a time, so that a busy machine slows both alike. A stopped measurement goes on where it was.
"""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import raw

FIGURES = raw.RESULTS / "learning_time.jsonl"
_KEYS = "import json, learning_cases; print(json.dumps([run.key for run in learning_cases.full_runs()]))"


def _python(source: Path, *arguments: str) -> str:
    variables = os.environ | {"PYTHONPATH": str(source)}
    return subprocess.check_output([sys.executable, *arguments], cwd=source / "benchmarks", env=variables, text=True)


def measure(job: tuple[Path, str, raw.Row]) -> raw.Row:
    source, side, key = job
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "run.jsonl")
        _python(source, "learning.py", "--figures", str(path), "--only", json.dumps(key), "--jobs", "1")
        return {"side": side} | raw.read(path)[0]


def main(commit: str) -> None:
    with raw.checkout(commit) as other:
        sides, done = {"this": raw.ROOT, commit: other}, raw.read(FIGURES)
        ours, theirs = (json.loads(_python(source, "-c", _KEYS)) for source in sides.values())
        keys = [key for key in ours if key in theirs and key["seed"] == 0]
        jobs = [(source, side, key) for key in keys for side, source in sides.items()]
        jobs = [job for job in jobs if not raw.holds(done, job[2] | {"side": job[1]})]
        for row in raw.measured(FIGURES, measure, jobs, 2, f"python benchmarks/learning_time.py {commit}"):
            print(f"{row['side']}: {row['case']}, {row['objective']}: {row['seconds']:.0f} s", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
