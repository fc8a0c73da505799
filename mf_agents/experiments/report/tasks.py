"""The table and the curves of one problem and objective, and what must be said under them."""

import statistics

import numpy as np

from mf_agents.baselines.settings import planners_handicap
from mf_agents.experiments.report.notes import trials_notes
from mf_agents.experiments.report.results import Point, TaskResults
from mf_agents.experiments.spread import spread
from mf_agents.experiments.tables import Table, number
from mf_agents.experiments.trial import IDLE
from mf_agents.pictures.comparison import COSTS, ScoreCurves

LEGEND = (
    "Lines are medians, and bands span the seeds. All points but the last are from within the same runs, on fewer "
    "episodes. On a log scale, a score below its own standard error is drawn at that error."
)
_FLOOR = 1e-6

SAME_BUDGET = 0.02
_DIGITS = {"exploitability": 2, "regret": 2, "reward": 4}


def task_table(task: TaskResults) -> Table:
    measures = list(dict.fromkeys([task.measure, *_DIGITS]))
    rows, notes = [], []
    if task.reference:
        true = {"regret": task.solutions_regret, "exploitability": task.reference.exploitability}
        figures = true | {"reward": task.reference.reward}
        rows.append(["reference", *(spread([figures[name]], _DIGITS[name]) for name in measures), "-", "-", "-"])
        if (task.reference.error or 0) >= 1e-5:
            notes.append(f"The solver puts the error of its reward at {number(task.reference.error, 2)}.")
    for algo, results in task.finished().items():
        finals = [result["final"] for result in results]
        row = [algo if algo == IDLE or all(final["includes_entropy"] for final in finals) else f"{algo} (no density)"]
        row += [spread([final[name] for final in finals], _DIGITS[name]) for name in measures]
        for name in ("transitions", "seconds"):
            cost = statistics.median(final[name] for final in finals) if finals and algo != IDLE else None
            row.append(spread([cost]))
        rows.append([*row, "-" if algo == IDLE else f"{len(finals)} of {task.seeds(algo)}"])
    if error := max((task.error(each["final"]) for found in task.learners().values() for each in found), default=0):
        notes.append(f"The standard error of one seed's {task.measure} is at most {spread([error])}.")
    notes += [*fairness_notes([task]), *trials_notes(task)]
    return Table(task.title, ["algorithm", *measures, "transitions", "seconds", "seeds"], rows, tuple(notes))


def fairness_notes(tasks: list[TaskResults]) -> list[str]:
    """Runs that failed, budgets and objectives that differ, and the baselines' handicap as planners."""
    notes: list[str] = []
    cohorts: dict[tuple[str, int], None] = {}
    for task in tasks:
        place, spent = f"{task.title}: " * (len(tasks) > 1), {}
        for algo, seed, result in task.outcomes:
            if "error" in result:
                notes.append(f"{place}Failed: {algo}, seed {seed}. {result['error']}")
            elif algo != IDLE:
                spent[algo, result["final"]["transitions"]] = result["final"]["transitions"]
            if "planners_cohort" in result:
                cohorts[algo, result["planners_cohort"]] = None
        if spent and min(spent.values()) < (1 - SAME_BUDGET) * max(spent.values()):
            each = "; ".join(f"{algo} {count:,}" for algo, count in spent)
            notes.append(f"{place}The transitions played differ by more than {SAME_BUDGET:.0%}: {each}.")
    finals = [each["final"] for task in tasks for found in task.learners().values() for each in found]
    if not all(final["includes_entropy"] for final in finals):
        notes.append(
            "A policy with no density is scored with no entropy term, unlike the reference solution, so it can pass it."
        )
    return notes + [planners_handicap(list(cohorts))] * bool(cohorts)


def shown_measure(task: TaskResults) -> str:
    points = [point for found in task.finished().values() for result in found for point in result["curve"]]
    return "reward" if any(point[task.measure] is None for point in points) else task.measure


def score_curves(task: TaskResults) -> ScoreCurves:
    measure, runs = shown_measure(task), {}

    def height(point: Point) -> float:
        return point[measure] if measure == "reward" else max(point[measure], task.error(point), _FLOOR)

    for algo, found in task.learners().items():
        length = min((len(result["curve"]) for result in found), default=0)
        runs[algo] = np.array(
            [[(*(row[cost] for cost in COSTS), height(row)) for row in result["curve"][-length:]] for result in found]
        )
    return ScoreCurves(task.title, measure, runs, {IDLE: height(idle)} if (idle := task.idle()) else {})
