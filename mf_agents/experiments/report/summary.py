"""One figure over many tasks: the share of the gap between doing nothing and the reference solution that is left.

The interquartile mean and its bootstrap follow Agarwal et al., "Deep reinforcement learning at the edge of the
statistical precipice" (2021). Problems are resampled too, since the question is how another one would go.
"""

import itertools
import statistics

import numpy as np
from scipy.stats import trim_mean

from mf_agents.experiments.report.results import TaskResults
from mf_agents.experiments.report.tasks import fairness_notes
from mf_agents.experiments.spread import bracketed, spread
from mf_agents.experiments.tables import Table
from mf_envs.interface import Array

_RESAMPLES = 2000
_CLEAR_GAP = 4  # standard errors
_METHOD = (
    "A run's share is its exploitability in a game, or its regret as a planner, over that of doing nothing. Each "
    "figure is the interquartile mean of the runs' shares. In brackets is its 95% bootstrap interval, over "
    "problems and then seeds. The worst task, the best in each, and the seconds go by medians."
)


def with_a_gap(tasks: list[TaskResults]) -> list[TaskResults]:
    """Those where every score has a reference solution, and doing nothing is clearly short of it."""

    def has_gap(task: TaskResults) -> bool:
        known = all(each["final"][task.measure] is not None for found in task.finished().values() for each in found)
        idle = task.idle()
        return known and idle is not None and idle[task.measure] > _CLEAR_GAP * task.error(idle)

    return [task for task in tasks if has_gap(task)]


def shares(task: TaskResults, algo: str) -> Array:
    """One for each seed. A failure must not flatter, so it counts as the worst run there, and at least as idle."""
    whole = (task.idle() or {})[task.measure]
    found = {name: [each["final"][task.measure] / whole for each in runs] for name, runs in task.learners().items()}
    worst = max([1.0, *(share for each in found.values() for share in each)])
    return np.array(found[algo] + [worst] * (task.seeds(algo) - len(found[algo])))


def interquartile_mean(values: Array) -> Array:
    """Of each row."""
    return np.asarray(trim_mean(values, 0.25, axis=-1))


def share_left(tasks: list[TaskResults], algo: str) -> tuple[float, float, float]:
    """The figure, and the ends of its interval."""
    problems: dict[str, list[Array]] = {}
    for task in tasks:
        problems.setdefault(task.env, []).append(shares(task, algo))
    groups, rng = list(problems.values()), np.random.default_rng(0)

    def resampled() -> Array:
        tasks = [task for index in rng.integers(len(groups), size=len(groups)) for task in groups[index]]
        return np.concatenate([task[rng.integers(len(task), size=len(task))] for task in tasks])

    # SciPy takes long over each call, so resamples of one length go to it together.
    by_length = itertools.groupby(sorted((resampled() for _ in range(_RESAMPLES)), key=len), len)
    means = np.concatenate([interquartile_mean(np.array(list(same))) for _, same in by_length])
    low, high = np.quantile(means, [0.025, 0.975])
    whole = interquartile_mean(np.concatenate([task for group in groups for task in group]))
    return float(whole), float(low), float(high)


def leader(task: TaskResults) -> str:
    return min(task.learners(), key=lambda algo: float(np.median(shares(task, algo))))


def summary_table(tasks: list[TaskResults]) -> Table | None:
    """None with fewer than two problems to sum up."""
    counted = with_a_gap(tasks)
    if len({task.env for task in counted}) < 2:
        return None
    groups = {"games": [p for p in counted if p.objective == "mfg"]}
    groups["planners"] = [p for p in counted if p.objective == "mfc"]
    groups = {"all tasks": counted} | (groups if all(groups.values()) else {})
    rows, leads = [], {algo: [p.title for p in counted if leader(p) == algo] for algo in counted[0].learners()}
    for algo, led in leads.items():
        found = (share_left(group, algo) for group in groups.values())
        figures = [bracketed(100 * share, 100 * low, 100 * high) for share, low, high in found]
        worst = max(float(np.median(shares(task, algo))) for task in counted)
        seconds = [result["final"]["seconds"] for task in counted for result in task.learners()[algo]]
        cost = spread([statistics.median(seconds)] if seconds else [])
        rows.append([algo, *figures, spread([100 * worst]), f"{len(led)} of {len(counted)}", cost])
    first = max(leads, key=lambda algo: len(leads[algo]))
    notes = [f"{algo} is best on: {'; '.join(led)}." for algo, led in leads.items() if led and algo != first]
    if any("error" in outcome.result for task in counted for outcome in task.outcomes):
        notes.append("A failed run counts as the worst of its task, and at least as doing nothing.")
    if left_out := [task.title for task in tasks if not any(task is each for each in counted)]:
        notes.append(f"Left out, with no reference solution or no clear gap to it: {'; '.join(left_out)}.")
    header = ["algorithm", *groups, "worst task", "best in", "seconds"]
    return Table("The share of the gap that is left, in %", header, rows, (_METHOD, *notes, *fairness_notes(counted)))
