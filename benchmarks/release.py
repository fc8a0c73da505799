"""The seconds of a default run, over those of the first release. It needs the repository's history."""

import itertools
import os
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from timing import Row

_ROOT, _RELEASE = Path(__file__).resolve().parent.parent, "eb29071"
_PROBLEMS = ("CrowdAversion-v0", "LinearQuadratic-v0", "PriceImpact-v0", "SystemicRisk-v0")
_TRAIN = "import sys, mf_agents; print(mf_agents.QLearning(*sys.argv[1:], seed=0).learn().seconds)"


def _seconds(env_id: str, objective: str, source: Path) -> float:
    variables = os.environ | {"PYTHONPATH": str(source), "OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    return float(subprocess.check_output([sys.executable, "-c", _TRAIN, env_id, objective], cwd=source, env=variables))


def measure() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder, ThreadPoolExecutor(2) as pool:
        packed, released = Path(folder, "release.tar"), Path(folder, "source")
        subprocess.run(["git", "-C", _ROOT, "archive", "--output", packed, _RELEASE], check=True)
        with tarfile.open(packed) as archive:
            archive.extractall(released, filter="data")
        runs = {
            task: [pool.submit(_seconds, *task, source) for source in (_ROOT, released)]
            for task in itertools.product(_PROBLEMS, ("mfg", "mfc"))
        }
        for (env_id, objective), (now, then) in runs.items():
            yield f"{env_id}, {objective}: a default run over {_RELEASE}'s", now.result() / then.result(), "2 or less"
