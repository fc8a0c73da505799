"""From the raw figures of `mfq compare` to the manual's tables and pictures."""

import dataclasses
import statistics
from pathlib import Path

import raw

from mf_agents.common.diagnostics import DISTRUST
from mf_agents.experiments.report.curves import score_curves
from mf_agents.experiments.report.panels import Outcome, Panel
from mf_agents.experiments.report.summary import leader, summary_table
from mf_agents.experiments.report.tasks import fairness_notes
from mf_agents.experiments.spread import spread
from mf_agents.experiments.trial import CURVE_SHARES, IDLE
from mf_agents.pictures.comparison import COSTS, tasks_figure
from mf_envs.registry import problem_ids

_ORDER = ("q", "ppo", "sac")


def panels(name: str) -> list[Panel]:
    """A trial that failed has no line, so it is known by its absence."""
    rows = {
        tuple(row["trial"][key] for key in ("env", "objective", "algo", "seed")): row | {"final": row["curve"][-1]}
        for row in raw.read(raw.RESULTS / f"{name}.jsonl")
    }
    envs, _, algos, seeds = (set(column) for column in zip(*rows, strict=True))
    runs = [(algo, seed) for algo in _ORDER if algo in algos for seed in sorted(seeds)]
    return [
        Panel(
            env,
            objective,
            [Outcome(*run, rows.get((env, objective, *run), {"error": "It has no result."})) for run in runs]
            + [Outcome(IDLE, 0, rows[env, "mfg", IDLE, 0])],
        )
        for env in problem_ids()
        if env in envs
        for objective in ("mfg", "mfc")
    ]


def blocks() -> dict[str, str]:
    every = panels("comparison")
    summary = summary_table(every)
    assert summary
    return {
        "summary": summary.markdown_body(),
        "short summary": dataclasses.replace(summary, notes=summary.notes[1:]).markdown_body(),
        "each task": _tasks(every),
        "early leads": _early_leads(every),
        "longer crowd": _tasks(panels("crowd")),
    }


def _title(panel: Panel) -> str:
    return panel.title.replace("-v0", "")


def _tasks(tasks: list[Panel]) -> str:
    lines, spent = [["Task", *tasks[0].learners(), "Doing nothing", "Largest error", "Seconds"]], []
    for panel in tasks:
        cells, seconds, errors = [], [], []
        ahead = leader(panel)
        for algo, results in panel.learners().items():
            finals = [result["final"] for result in results]
            text = spread([final[panel.measure] for final in finals])
            warned = sum(any(note.startswith(DISTRUST) for note in result["notes"]) for result in results)
            cells.append((f"**{text}**" if algo == ahead else text) + f", {warned} warned" * bool(warned))
            seconds.append(f"{statistics.median(final['seconds'] for final in finals):.0f}" if finals else "-")
            errors += map(panel.error, finals)
            spent += [final["transitions"] for final in finals]
        idle = spread([(panel.idle() or {})[panel.measure]])
        lines.append([_title(panel), *cells, idle, spread([max(errors)], 1), ", ".join(seconds)])
    notes = [f"Every run played from {min(spent):,} to {max(spent):,} transitions.", *fairness_notes(tasks)]
    return f"{raw.markdown(lines)}\n{' '.join(notes)}\n"


def _early_leads(tasks: list[Panel]) -> str:
    """Where a baseline's median is the best, at each point of the curves."""
    lines = [["Share of the run", "A baseline leads in", "Where"]]
    for index, share in enumerate((*CURVE_SHARES, 1)):
        leads = []
        for panel in tasks:
            medians = {
                algo: statistics.median(result["curve"][index][panel.measure] for result in results)
                for algo, results in panel.learners().items()
            }
            if (ahead := min(medians, key=medians.__getitem__)) != "q":
                leads.append(f"{_title(panel)} ({ahead})")
        lines.append([f"{share:.0%}", f"{len(leads)} of {len(tasks)}", "; ".join(leads)])
    return f"{raw.markdown(lines)}\n{' '.join(fairness_notes(tasks))}\n"


def draw(folder: Path) -> None:
    tasks = [score_curves(panel)._replace(title=_title(panel)) for panel in panels("comparison")]
    for cost in COSTS:
        tasks_figure(tasks, cost).savefig(folder / f"against-{cost}.png", dpi=80)
