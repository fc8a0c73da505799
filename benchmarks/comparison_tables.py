"""From the raw figures of `mfq compare` to the manual's tables and pictures."""

import dataclasses
import statistics
from pathlib import Path

import raw

from mf_agents.common.diagnostics import DISTRUST
from mf_agents.experiments.report.results import TaskResults, TrialResult
from mf_agents.experiments.report.summary import leader, summary_table
from mf_agents.experiments.report.tasks import fairness_notes, score_curves
from mf_agents.experiments.spread import spread
from mf_agents.experiments.trial import CURVE_SHARES, IDLE
from mf_agents.pictures.comparison import COSTS, tasks_figure
from mf_envs.registry import problem_ids

_ORDER = ("q", "ppo", "sac")
_GAP = 0.01


def tasks(name: str) -> list[TaskResults]:
    """A trial that failed has no line, so it is known by its absence."""
    rows = {
        tuple(row["trial"][key] for key in ("env", "objective", "algo", "seed")): row | {"final": row["curve"][-1]}
        for row in raw.read(raw.RESULTS / f"{name}.jsonl")
    }
    envs, _, algos, seeds = (set(column) for column in zip(*rows, strict=True))
    runs = [(algo, seed) for algo in _ORDER if algo in algos for seed in sorted(seeds)]
    return [
        TaskResults(
            env,
            objective,
            [TrialResult(*run, rows.get((env, objective, *run), {"error": "It has no result."})) for run in runs]
            + [TrialResult(IDLE, 0, rows[env, "mfg", IDLE, 0])],
        )
        for env in problem_ids()
        if env in envs
        for objective in ("mfg", "mfc")
    ]


def blocks() -> dict[str, str]:
    every = tasks("comparison")
    summary = summary_table(every)
    assert summary
    return {
        "summary": summary.markdown_body(),
        "short summary": dataclasses.replace(summary, notes=summary.notes[1:]).markdown_body(),
        "each task": _tasks(every),
        "early leads": _early_leads(every),
        "time to a gap": _times_to_gap(every),
        "longer crowd": _tasks(tasks("crowd")),
    }


def _title(task: TaskResults) -> str:
    return task.title.replace("-v0", "")


def _tasks(tasks: list[TaskResults]) -> str:
    lines, spent = [["Task", *tasks[0].learners(), "Doing nothing", "Largest error", "Seconds"]], []
    for task in tasks:
        cells, seconds, errors = [], [], []
        ahead = leader(task)
        for algo, results in task.learners().items():
            finals = [result["final"] for result in results]
            text = spread([final[task.measure] for final in finals])
            warned = sum(any(note.startswith(DISTRUST) for note in result["notes"]) for result in results)
            cells.append((f"**{text}**" if algo == ahead else text) + f", {warned} warned" * bool(warned))
            seconds.append(f"{statistics.median(final['seconds'] for final in finals):.0f}" if finals else "-")
            errors += map(task.error, finals)
            spent += [final["transitions"] for final in finals]
        idle = spread([(task.idle() or {})[task.measure]])
        lines.append([_title(task), *cells, idle, spread([max(errors)], 1), ", ".join(seconds)])
    notes = [f"Every run played from {min(spent):,} to {max(spent):,} transitions.", *fairness_notes(tasks)]
    return f"{raw.markdown(lines)}\n{' '.join(notes)}\n"


def _early_leads(tasks: list[TaskResults]) -> str:
    """Where a baseline's median is the best, at each point of the curves."""
    lines = [["Share of the run", "A baseline leads in", "Where"]]
    for index, share in enumerate((*CURVE_SHARES, 1)):
        leads = []
        for task in tasks:
            medians = {
                algo: statistics.median(result["curve"][index][task.measure] for result in results)
                for algo, results in task.learners().items()
            }
            if (ahead := min(medians, key=medians.__getitem__)) != "q":
                leads.append(f"{_title(task)} ({ahead})")
        lines.append([f"{share:.0%}", f"{len(leads)} of {len(tasks)}", "; ".join(leads)])
    return f"{raw.markdown(lines)}\n{' '.join(fairness_notes(tasks))}\n"


def _times_to_gap(tasks: list[TaskResults]) -> str:
    """The seconds of the first point of the curves from which the median stays within the gap."""
    lines = [["Task", *tasks[0].learners()]]
    for task in tasks:
        cells = []
        for results in task.learners().values():
            points, cell = zip(*(result["curve"] for result in results), strict=True), "-"
            for seeds in reversed(list(points)):
                if statistics.median(point[task.measure] for point in seeds) > _GAP:
                    break
                cell = f"{statistics.median(point['seconds'] for point in seeds):.0f}"
            cells.append(cell)
        if set(cells) != {"-"}:
            lines.append([_title(task), *cells])
    return raw.markdown(lines)


def draw(folder: Path) -> None:
    curves = [score_curves(task)._replace(title=_title(task)) for task in tasks("comparison")]
    for cost in COSTS:
        tasks_figure(curves, cost).savefig(folder / f"against-{cost}.png", dpi=80)
