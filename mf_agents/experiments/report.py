"""A comparison's tables, its tidy CSV file, and its self-contained HTML report."""

import base64
import html
import io
import math
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter
from scipy.special import stdtrit

from mf_agents.experiments.tables import Table, number
from mf_agents.experiments.trial import IDLE
from mf_agents.runs.folder import going_on_without, write_csv, write_text
from mf_envs import Solution

_MEASURES = ("regret", "exploitability", "reward")
_METHOD = (
    "Means over seeds, with 95% Student intervals. A game is judged by exploitability, and a planner by regret; "
    "lower is better. Seconds are wall time of training on one thread, without scoring."
)
_STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; color: #1c1c1c; background: white;
  max-width: 62rem; margin: 2rem auto; padding: 0 1rem }
h2 { margin: 2.2rem 0 .5rem; font-size: 1.15rem } img { max-width: 100% } .wide { overflow-x: auto }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; white-space: nowrap }
th, td { padding: .25rem .8rem; text-align: right; border-bottom: 1px solid #ddd }
th:first-child, td:first-child { text-align: left } .note { color: #555; margin: .3rem 0; font-size: .9rem }
"""


class Outcome(NamedTuple):
    algo: str
    seed: int
    result: dict[str, Any]  # "final" and "curve", or "error"


class Panel(NamedTuple):
    env: str
    objective: str
    truth: Solution | None
    truths_regret: float | None
    outcomes: list[Outcome]

    def finished(self) -> dict[str, list[dict[str, Any]]]:
        results: dict[str, list[dict[str, Any]]] = {outcome.algo: [] for outcome in self.outcomes}
        for outcome in self.outcomes:
            if "final" in outcome.result:
                results[outcome.algo].append(outcome.result)
        return results


def write_report(panels: list[Panel], out: Path) -> tuple[list[Table], list[dict[str, Any]]]:
    tables, rows = [_table(panel) for panel in panels], []
    curves: list[dict[str, Any]] = []
    for panel in panels:
        for algo, seed, result in panel.outcomes:
            names = {"env": panel.env, "objective": panel.objective, "algo": algo, "seed": seed}
            rows.append(names | result.get("final", {}) | {"error": result.get("error")})
            curves.extend(names | point for point in result.get("curve", ()))
    sections = "".join(table.html() + _curves(panel) for table, panel in zip(tables, panels, strict=True))
    head = "<meta charset='utf-8'><meta name='viewport' content='width=device-width'><title>Comparison</title>"
    page = f"<!doctype html><html lang='en'><head>{head}<style>{_STYLE}</style></head>"
    files: dict[str, Any] = {
        "results.csv": rows,
        "curves.csv": curves,
        "table.md": "\n".join([_METHOD + "\n", *(table.markdown() for table in tables)]),
        "table.tex": "\n".join(table.latex() for table in tables),
        "report.html": f"{page}<body><h1>Comparison</h1><p>{_METHOD}</p>{sections}</body></html>\n",
    }
    for name, content in files.items():
        with going_on_without(out / name):
            (write_csv if name.endswith(".csv") else write_text)(out / name, content)
    return tables, rows


def _interval(values: list[float | None]) -> str:
    if not values or None in values:
        return "-"
    array = np.array(values, dtype=float)
    if len(array) == 1:
        return number(array[0])
    half = stdtrit(len(array) - 1, 0.975) * array.std(ddof=1) / math.sqrt(len(array))
    return f"{number(array.mean())} ± {number(half, 2)}"


def _table(panel: Panel) -> Table:
    rows, notes = [], []
    if panel.truth:
        figures = panel.truths_regret, panel.truth.exploitability, panel.truth.reward
        rows.append(["truth", *map(number, figures), "-", "-", "-"])
        if (panel.truth.error or 0) >= 1e-5:
            notes.append(f"The solver puts the error of its reward at {number(panel.truth.error, 2)}.")
    for algo, results in panel.finished().items():
        finals = [result["final"] for result in results]
        label = algo if all(final["includes_entropy"] for final in finals) else f"{algo} (no density)"
        costs = [
            number(np.mean([final[name] for final in finals]), 3) if finals else "-"
            for name in ("transitions", "seconds")
        ]
        seeds = f"{len(finals)} of {sum(outcome.algo == algo for outcome in panel.outcomes)}"
        figures_text = [_interval([final[name] for final in finals]) for name in _MEASURES]
        rows.append([label, *figures_text, *(["-"] * 3 if algo == IDLE else [*costs, seeds])])
    for algo, seed, result in panel.outcomes:
        if "error" in result:
            notes.append(f"Failed: {algo}, seed {seed}. {result['error']}")
    if any("(no density)" in row[0] and not row[0].startswith(IDLE) for row in rows):
        notes.append("A policy with no density earns no entropy bonus, while the truth does.")
    notes += _trials_notes(panel)
    title = f"{panel.env}, {'game (MFG)' if panel.objective == 'mfg' else 'planner (MFC)'}"
    return Table(title, ["algorithm", *_MEASURES, "transitions", "seconds", "seeds"], rows, tuple(notes))


def _trials_notes(panel: Panel) -> list[str]:
    """What the trials' scores and training had to say, and whether they ran on the same libraries."""
    seeds: dict[tuple[str, str], list[str]] = {}
    versions: dict[str, set[str]] = {}
    for algo, seed, result in panel.outcomes:
        for note in result.get("notes", ()):
            seeds.setdefault((algo, note), []).append(str(seed))
        for library, version in result.get("versions", {}).items():
            versions.setdefault(library, set()).add(version)
    # What every algorithm's score says is about the problem or its truth.
    algos = [algo for algo, results in panel.finished().items() if results]
    common = [note for _, note in seeds if len(algos) > 1 and all((algo, note) in seeds for algo in algos)]
    notes = list(dict.fromkeys([*(panel.truth.notes if panel.truth else ()), *common]))
    notes += [
        f"{algo}, seed{'s' * (len(ours) > 1)} {', '.join(ours)}: {note}"
        for (algo, note), ours in seeds.items()
        if note not in notes
    ]
    if mixed := [f"{library} ({', '.join(sorted(seen))})" for library, seen in versions.items() if len(seen) > 1]:
        notes.append(f"These trials ran on different versions of {' and '.join(mixed)}. For one set, use a new --out.")
    return notes


def _curves(panel: Panel) -> str:
    results = {algo: found for algo, found in panel.finished().items() if found}
    measure = "exploitability" if panel.objective == "mfg" else "regret"
    if any(result["final"][measure] is None for found in results.values() for result in found):
        measure = "reward"
    figure = Figure(figsize=(9.5, 3.2), layout="constrained")
    for axes, cost in zip(figure.subplots(1, 2, sharey=True), ("transitions", "seconds"), strict=True):
        for index, (algo, found) in enumerate(results.items()):
            if algo == IDLE:
                axes.axhline(found[0]["final"][measure], color="grey", linestyle=":", label=IDLE)
                continue
            length = min(len(result["curve"]) for result in found)
            points = np.array([[(row[cost], row[measure]) for row in result["curve"][-length:]] for result in found])
            # Noise can take a small gap below zero, which a log scale cannot show.
            values = points[..., 1] if measure == "reward" else np.maximum(points[..., 1], 1e-4)
            costs = points[..., 0].mean(axis=0)
            axes.plot(
                costs,
                values.mean(axis=0),
                "o-",
                markersize=3,
                color=f"C{index}",
                label=algo.replace("$", r"\$"),
            )
            axes.fill_between(costs, values.min(axis=0), values.max(axis=0), color=f"C{index}", alpha=0.15)
        axes.set(xlabel=cost, yscale="linear" if measure == "reward" else "log")
    figure.axes[0].xaxis.set_major_formatter(EngFormatter(sep=""))
    figure.axes[0].set_ylabel(measure)
    if results:
        figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside right upper")
    image = io.BytesIO()
    figure.savefig(image, format="png", dpi=100)
    description = html.escape(
        f"{measure.capitalize()} on {panel.env} against transitions and seconds. Bands span the seeds."
    )
    source = "data:image/png;base64," + base64.b64encode(image.getvalue()).decode()
    return f"<img alt='{description}' src='{source}'><p class='note'>{description}</p>"
