import contextlib
import copy
import dataclasses
import gc
import os
import subprocess
import sys
import warnings
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import settings

import mf_envs
from mf_agents.cli import main
from mf_envs.registry import BUILT_IN

ROOT = Path(__file__).parent.parent
IDS = list(BUILT_IN)
PORTFOLIO, CROWD, QUADRATIC, IMPACT, SYSTEMIC, CONGESTION, KURAMOTO, TOURNAMENT, FLOCKING, SAVINGS = IDS
SCALAR_IDS = [PORTFOLIO, QUADRATIC, IMPACT, SYSTEMIC]
INHERITED = [field.name for field in dataclasses.fields(mf_envs.Problem)]
MFQ = [sys.executable, "-m", "mf_agents.cli"]

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=20)
settings.load_profile("seeded")


def pytest_configure():
    """Before the workers start: BLAS reads it once, and its spare threads would slow the other worker."""
    os.environ["OMP_NUM_THREADS"] = "1"


@pytest.fixture(autouse=True, scope="session")
def own_cache_and_one_thread(tmp_path_factory):
    os.environ["MF_ENVS_CACHE"] = str(tmp_path_factory.mktemp("cache"))
    if "torch" in sys.modules:
        sys.modules["torch"].set_num_threads(1)


def pytest_collection_finish():
    """By now torch's many objects are there for good, and collecting garbage need not walk them again."""
    gc.freeze()
    gc.set_threshold(20_000)


@pytest.fixture
def in_this_process(monkeypatch):
    """For tests of what jobs give, and not of how they are shared out. A worker takes seconds to start."""
    monkeypatch.setattr("mf_agents.experiments.scheduling._locally", lambda run, jobs, _: ((j, run(j)) for j in jobs))


@pytest.fixture
def small_pictures(monkeypatch):
    """For tests that a picture gets drawn, and not of what it shows."""
    for module in ("sampling", "rewards"):
        monkeypatch.setattr(f"mf_agents.pictures.{module}.COHORT_SIZE", 32)
        monkeypatch.setattr(f"mf_agents.pictures.{module}.COHORTS", 2)
    monkeypatch.setattr("mf_agents.pictures.views.Facet.cells", 12)


@pytest.fixture
def mfq(capsys, tmp_path, monkeypatch):
    """Run the command in this process, in an empty folder. Return its exit code, output and errors."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))

    def run(*arguments):
        code = main([str(argument) for argument in arguments])
        return code, *capsys.readouterr()

    return run


@pytest.fixture
def register():
    """Give a class a new id, for one test."""
    before = set(gym.registry)

    def add(problem):
        env_id = f"Own{len(gym.registry)}-v0"
        mf_envs.register(env_id, problem)
        return env_id

    yield add
    for env_id in set(gym.registry) - before:
        del gym.registry[env_id]


def own_problem(**members):
    """A user's class with these hooks and defaults. Without any, it takes ten steps from N(0, 1)."""
    members = {"steps": 10, "initial_states": lambda self, n, rng: rng.normal(0, 1, (n, self.state_dim))} | members
    fields = {name: type(value) for name, value in members.items() if name in INHERITED}
    return dataclasses.dataclass(frozen=True, kw_only=True)(
        type("Mine", (mf_envs.Problem,), members | {"__annotations__": fields})
    )


@pytest.fixture
def no_solver(monkeypatch):
    """For tests of a reward alone, which need not wait for a solve."""
    monkeypatch.setattr("mf_envs.solvers.choice.MAX_COORDINATES", 0)


@contextlib.contextmanager
def no_warnings():
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        warnings.filterwarnings("ignore", "Do not trust this agent yet: it has had too few rounds")
        yield


def draws(agent):
    observations = np.linspace(0, 1, 8 * (1 + agent._task.state_dim)).reshape(8, -1)
    return agent.sample(observations, np.random.default_rng(0))[0]


def idle(observations):
    return np.zeros((len(observations), 1))


def run_python(*arguments, **options):
    done = subprocess.run([sys.executable, *map(str, arguments)], capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stderr
    return done.stdout


def changed(policy, **arrays):
    """A copy of a linear-quadratic solution's policy, with other intercepts, slopes or variances."""
    other = copy.copy(policy)
    vars(other).update(arrays)
    return other


def effort(self, time, states, actions, population):
    return {"effort": -(actions**2).sum(axis=1) / 2}
