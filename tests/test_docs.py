"""The examples and the manual's Python run as they are written, and give the figures that the manual shows."""

import functools
import json
import re
import runpy
import sys
import types

import gymnasium as gym
import pytest
from conftest import ROOT

import mf_agents
import mf_envs
from mf_agents import Agent
from mf_envs.registry import BUILT_IN

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
# Python, and then any output that the page shows for it before its next heading or its next code.
CELL = re.compile(r"```python\n(.*?)```(?:(?:(?!```|\n#).)*?(?:<!-- within (\S+) -->\n)?```text\n(.*?)```)?", re.DOTALL)
NUMBER = re.compile(r"-?\d+\.\d+")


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
        pytest.param("own_problem", r"exploitability (\S+)", 0, 0.1, marks=pytest.mark.slow),
        ("own_returns", r"regret (\S+)", 0, 0.05),
        pytest.param("stock_ppo", r"exploitability (\S+)", -0.03, 0.1, marks=pytest.mark.slow),
    ],
)
def test_an_example_learns(name, pattern, low, high, capsys):
    runpy.run_path(str(ROOT / "examples" / f"{name}.py"), run_name="__main__")
    assert low <= float(re.search(pattern, capsys.readouterr().out)[1]) <= high


def differences(printed, shown, within=""):
    """Without `within`, a figure may be off by one in its last digit."""
    if NUMBER.sub("#", printed).split() != NUMBER.sub("#", shown).split():
        return [(printed, shown)]
    return [
        (ours, theirs)
        for ours, theirs in zip(NUMBER.findall(printed), NUMBER.findall(shown), strict=True)
        if abs(float(ours) - float(theirs)) > 1.001 * float(within or 10 ** -len(theirs.partition(".")[2]))
    ]


def test_a_wrong_figure_or_word_would_be_found():
    assert not differences("reward -0.000 of 1.24", "reward 0.000 of 1.23")
    assert differences("reward 1.25", "reward 1.23") and differences("regret 1.23", "reward 1.23")
    assert differences("reward 1.4", "reward 1.2", "0.1") and not differences("reward 1.3", "reward 1.2", "0.1")


@pytest.mark.parametrize(
    "page", [page for page in PAGES if "```python" in page.read_text()], ids=lambda page: page.name
)
def test_a_pages_python_prints_what_the_page_shows(page, small_pictures, monkeypatch, tmp_path, capsys):
    cells, learn, module = CELL.findall(page.read_text()), Agent.learn, types.ModuleType("page")
    assert sum(bool(shown) for *_, shown in cells) == page.read_text().count("```text")
    module.__file__ = str(tmp_path / "page.py")
    (tmp_path / "page.py").write_text("\n".join(code for code, *_ in cells))
    monkeypatch.setitem(sys.modules, "page", module)
    for code, within, shown in cells:
        with monkeypatch.context() as quick:
            if not shown:  # no figure depends on it, so a small budget will do
                quick.setattr(Agent, "learn", lambda self, total_timesteps=None, *a, **k: learn(self, 5000, *a, **k))
                quick.setattr(mf_envs, "evaluate", functools.partial(mf_envs.evaluate, episodes=1024))
            exec(code, vars(module))
        printed = capsys.readouterr().out
        assert not shown or not differences(printed, shown, within)


def test_the_table_of_reference_values_is_what_solve_gives():
    rows = [json.loads(line) for line in (ROOT / "benchmarks/results/references.jsonl").read_text().splitlines()]
    assert {row["problem"] for row in rows} == set(BUILT_IN)
    for row in rows:
        found = mf_envs.solve(row["problem"], row["objective"])
        assert [found.reward, found.exploitability] == pytest.approx([row["reward"], row["exploitability"]], 1e-4, 1e-4)
        assert found.statistics == pytest.approx(row["statistics"], 1e-4, 1e-4)


def test_the_figures_in_the_problems_notes():
    flock = mf_envs.solve("Flocking-v0", range_decay=0)
    assert f"both earn {flock.reward:.4f}" in " ".join(flock.problem.__doc__.split())
    longest = float(re.search(r"horizon of about (\d\.\d+)", (ROOT / "docs/problems/PriceImpact-v0.md").read_text())[1])
    unlimited = {"action_bound": 1e4, "steps": 1000}
    assert mf_envs.solve("PriceImpact-v0", "mfc", horizon=longest - 0.05, **unlimited).reward > 0
    with pytest.raises(mf_envs.NoSolutionError):
        mf_envs.solve("PriceImpact-v0", "mfc", horizon=longest + 0.05, **unlimited)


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
