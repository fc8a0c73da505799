"""The report, from results that are made up so that its figures are known."""

import shutil
import subprocess

import numpy as np
import pytest

from mf_agents.experiments.report.files import write_report
from mf_agents.experiments.report.results import TaskResults, TrialResult
from mf_agents.experiments.report.summary import share_left, summary_table
from mf_agents.experiments.report.tasks import task_table
from mf_agents.experiments.spread import explain_spread, spread
from mf_agents.experiments.tables import Table
from mf_agents.experiments.trial import IDLE


def outcome(algo, seed, gap, transitions=1000, **extras):
    if gap == "failed":
        return TrialResult(algo, seed, {"error": "no luck"})
    point = {"regret": gap and 2 * gap, "exploitability": gap, "reward": -1.0, "includes_entropy": algo != IDLE}
    point |= {"stderr": 0.001, "exploitability_stderr": 0.001, "transitions": transitions, "seconds": 2.0}
    return TrialResult(algo, seed, {"final": point, "curve": [point]} | extras)


def task(env, idle, objective="mfg", **gaps):
    outcomes = [outcome(algo, seed, gap) for algo, each in gaps.items() for seed, gap in enumerate(each)]
    return TaskResults(env, objective, [*outcomes, outcome(IDLE, 0, idle)])


@pytest.mark.parametrize(
    ("values", "text"),
    [
        ([3.0, 1.2, 4418.0], "3.0 (1.2 to 4,418.0)"),
        ([0.0123, -0.0001, 0.02], "0.012 (0.000 to 0.020)"),
        ([0.0996], "0.10"),
        ([1e-12], "0"),
        ([-0.02, 0.0, 0.03], "0.000 (-0.020 to 0.030)"),
        ([1.0, None], "-"),
        # The sign test's tables: all of 8 values, the 2nd to the 8th of 9, and the 6th to the 15th of 20.
        (range(11, 19), "14 (11 to 18)"),
        (range(11, 20), "15 (12 to 18)"),
        (range(11, 31), "20 (16 to 25)"),
    ],
)
def test_a_figure_and_its_range_have_the_same_digits(values, text):
    assert spread(list(values)) == text


def test_the_brackets_are_explained():
    assert explain_spread([1]) == [] and "3 seeds, with their range" in explain_spread([1, 3])[0]
    assert "95%" in explain_spread([9])[0] and "range" in explain_spread([3, 9])[0]


@pytest.mark.parametrize(("objective", "first", "text"), [("mfg", "exploitability", "0.20"), ("mfc", "regret", "0.40")])
def test_a_table_leads_with_what_its_objective_is_judged_by(objective, first, text):
    table = task_table(task("A", 1.0, objective, q=[0.1, 0.2, 0.9]))
    assert table.header[1] == first and table.rows[0][1].startswith(f"{text} (")


def test_unequal_budgets_and_the_planners_handicap_are_stated():
    def notes(transitions, **extras):
        outcomes = [outcome("q", 0, 0.1, 49_600), outcome("ppo", 0, 0.1, transitions, **extras), outcome(IDLE, 0, 1.0)]
        tasks = [TaskResults(env, "mfc", outcomes) for env in "AB"]
        return [" ".join(table.notes) for table in (task_table(tasks[0]), summary_table(tasks))]

    assert all("q 49,600; ppo 44,800" in text and "4 for ppo" in text for text in notes(44_800, planners_cohort=4))
    assert not any("differ" in text or "cohort" in text for text in notes(49_000))


def test_notes_that_differ_only_in_their_figures_stand_once_and_doubts_come_first():
    said = {
        ("q", 0): ["After 1,024 episodes the error is 9.5.", "Do not trust this agent yet: it could gain 2e-05."],
        ("q", 1): ["After 1,024 episodes the error is 1,200.", "Do not trust this agent yet: it could gain -0.5."],
        ("ppo", 1): ["After 1,024 episodes the error is 10.", "psi_1 is lost in torch 2.3.1"],
        ("ppo", 2): ["psi_2 is lost in torch 2.3.1", "psi_2 is lost in torch 2.4.1"],
    }
    outcomes = [outcome(algo, seed, 0.1, notes=notes) for (algo, seed), notes in said.items()]
    assert task_table(TaskResults("A", "mfg", outcomes)).notes[1:] == (
        "q, seeds 0, 1: Do not trust this agent yet: it could gain -0.5 to 2e-05.",
        "q, seeds 0, 1; ppo, seed 1: After 1,024 episodes the error is 9.5 to 1,200.",
        "ppo, seed 1: psi_1 is lost in torch 2.3.1",
        "ppo, seed 2: psi_2 is lost in torch 2.3.1",
        "ppo, seed 2: psi_2 is lost in torch 2.4.1",
    )


def test_the_summary_is_the_share_of_each_tasks_own_gap_and_names_who_wins():
    tasks = [
        task(env, idle, q=[0.1 * idle] * 3, ppo=[0.3 * idle] * 3) for env, idle in zip("ABC", (1, 10, 300), strict=True)
    ]
    tasks += [task("D", 1.0, q=[0.1] * 3, ppo=[0.05] * 3)]
    tasks += [task("Solved by idling", 0.002, q=[0.1] * 3, ppo=[0.1] * 3), task("Unknown", None, q=[None], ppo=[None])]
    table = summary_table(tasks)
    assert [row[1:4] for row in table.rows] == [["10 (10 to 10)", "10", "3 of 4"], ["30 (5 to 30)", "30", "1 of 4"]]
    assert "ppo is best on: D, game." in table.notes and "idling, game; Unknown, game" in table.notes[-1]
    assert summary_table(tasks[:1]) is None


def test_a_failed_run_does_not_flatter_its_algorithm():
    tasks = [task(env, 1.0, q=[0.01, "failed", "failed"], ppo=[0.5, 0.5, 3.0]) for env in "AB"]
    assert share_left(tasks, "q")[0] > 2 and summary_table(tasks).rows[0][3] == "0 of 2"


def test_the_interval_covers_what_other_problems_would_give():
    """Problems differ far more than seeds do, so an interval over seeds alone would seldom cover."""
    rng, covered = np.random.default_rng(0), 0
    for _ in range(10):
        tasks = [task(str(env), 1.0, q=rng.normal(0.5, 0.1) + rng.normal(0, 0.005, 3)) for env in range(10)]
        _, low, high = share_left(tasks, "q")
        covered += low < 0.5 < high < low + 0.25
    assert covered >= 8


def test_latex_aligns_figures_at_their_points_and_explains_its_brackets(tmp_path):
    write_report([task("A_1 & 5%", 10.0, q=[-0.1, -0.25, 0.3])], tmp_path, "mfq compare 'a\nb'")
    text = (tmp_path / "table.tex").read_text()
    assert "{lr@{}l" in text and "q & $-$0 & .10 &" in text and "do nothing & 10 &  &" in text
    assert text.startswith("% Made by: mfq compare 'a b'\n") and "with their range in brackets" in text
    if shutil.which("pdflatex"):
        page = r"\documentclass{article}\begin{document}\input{table}\end{document}"
        done = subprocess.run(["pdflatex", "-halt-on-error", page], cwd=tmp_path, capture_output=True, text=True)
        assert done.returncode == 0 and "Overfull" not in done.stdout, done.stdout


def test_names_stay_text_in_every_format():
    table = Table("t", ["name"], [["a_b|<i>\\x & 5%"]])
    assert r"a\_b\|\<i\>\\x \& 5%" in table.markdown()
    assert r"a\_b\textbar{}\textless{}i\textgreater{}\textbackslash{}x \& 5\%" in table.latex()
    assert "&lt;i&gt;" in table.html()
