"""The examples, and the Python in the manual, run as they are written."""

import functools
import re
import runpy
import sys

import gymnasium as gym
import pytest
from conftest import ROOT

import mf_agents
import mf_envs
from mf_agents import Agent

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


@pytest.fixture(autouse=True)
def clean_slate(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", ["example.py"])
    gym.registry.pop("Commute-v0", None)
    before = set(gym.registry)
    yield
    for env_id in set(gym.registry) - before:
        del gym.registry[env_id]


@pytest.mark.parametrize(
    ("name", "pattern", "low", "high"),
    [
        ("own_estimator", r"psi \[ ?(\S+)", 0.65, 0.73),
        ("own_model", r"exploitability (\S+)", 0, 0.05),
        ("own_problem", r"exploitability (\S+)", 0, 0.1),
        ("own_returns", r"regret (\S+)", 0, 0.05),
        ("stock_ppo", r"exploitability (\S+)", -0.03, 0.1),
    ],
)
def test_an_example_learns(name, pattern, low, high, capsys):
    runpy.run_path(str(ROOT / "examples" / f"{name}.py"), run_name="__main__")
    assert low <= float(re.search(pattern, capsys.readouterr().out)[1]) <= high


@pytest.mark.parametrize(
    "page", [page for page in PAGES if "```python" in page.read_text()], ids=lambda page: page.name
)
def test_a_pages_python_runs(page, small_pictures, monkeypatch, tmp_path):
    learn = Agent.learn  # on a small budget, to keep this quick
    monkeypatch.setattr(Agent, "learn", lambda self, total_timesteps=None, *a, **k: learn(self, 5000, *a, **k))
    monkeypatch.setattr(mf_envs, "evaluate", functools.partial(mf_envs.evaluate, episodes=1024))
    (tmp_path / "page.py").write_text("\n".join(re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL)))
    assert "mf_envs" in runpy.run_path("page.py")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_generated_pages_are_those_of_the_code():
    for path, page in runpy.run_path(str(ROOT / "docs" / "make_pages.py"))["pages"]().items():
        assert path.read_text() == page, "Run python docs/make_pages.py"


@pytest.mark.parametrize("package", [mf_envs, mf_agents, mf_agents.pictures], ids=lambda package: package.__name__)
def test_the_reference_has_every_public_name_with_words_of_its_own(package):
    page = (ROOT / "docs" / "reference" / f"{package.__name__.split('.')[-1]}.md").read_text()
    for name in set(package.__all__) - {"pictures"}:
        assert f"::: {package.__name__}.{name}\n" in page
        assert not getattr(package, name).__doc__.startswith(f"{name}(")  # which a dataclass makes up


def test_the_manuals_tables_are_those_of_the_raw_figures(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "benchmarks")
    for path, page in runpy.run_path(str(ROOT / "benchmarks" / "manual.py"))["filled_pages"]().items():
        assert path.read_text() == page, "Run python benchmarks/manual.py"
