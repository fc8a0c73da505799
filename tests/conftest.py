import os
import subprocess
import sys
from pathlib import Path

import pytest
from hypothesis import settings

from mf_agents.cli import main
from mf_envs.registry import BUILT_IN

ROOT = Path(__file__).parent.parent
IDS = list(BUILT_IN)
PORTFOLIO, CROWD, QUADRATIC, IMPACT, SYSTEMIC = IDS
SCALAR_IDS = [PORTFOLIO, QUADRATIC, IMPACT, SYSTEMIC]
MFQ = [sys.executable, "-m", "mf_agents.cli"]

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=20)
settings.load_profile("seeded")


@pytest.fixture(autouse=True, scope="session")
def own_cache_and_one_thread(tmp_path_factory):
    os.environ["MF_ENVS_CACHE"] = str(tmp_path_factory.mktemp("cache"))
    os.environ["OMP_NUM_THREADS"] = "1"
    if "torch" in sys.modules:
        sys.modules["torch"].set_num_threads(1)


@pytest.fixture
def mfq(capsys, tmp_path, monkeypatch):
    """Run the command in this process, in an empty folder. Return its exit code, output and errors."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))

    def run(*arguments):
        code = main([str(argument) for argument in arguments])
        return code, *capsys.readouterr()

    return run


def run_python(*arguments, **options):
    done = subprocess.run([sys.executable, *map(str, arguments)], capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stderr
    return done.stdout
