"""From a task's results to the scores that its picture shows."""

import numpy as np

from mf_agents.experiments.report.results import Point, TaskResults
from mf_agents.experiments.trial import IDLE
from mf_agents.pictures.comparison import COSTS, ScoreCurves

LEGEND = (
    "Lines are medians, and bands span the seeds. All points but the last are from within the same runs, on fewer "
    "episodes. On a log scale, a score below its own standard error is drawn at that error."
)
_FLOOR = 1e-6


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
