"""A comparison's tidy CSV files, its tables, and its self-contained HTML report."""

import base64
import dataclasses
import html
import io
from pathlib import Path
from typing import Any

from mf_agents.experiments.report.results import TaskResults, versions_seen
from mf_agents.experiments.report.summary import summary_table
from mf_agents.experiments.report.tasks import LEGEND, score_curves, shown_measure, task_table
from mf_agents.experiments.spread import explain_spread
from mf_agents.experiments.tables import Table, markdown_text
from mf_agents.pictures.comparison import task_figure
from mf_agents.runs.files import going_on_without, write_csv, write_text

FILES = ("results.csv", "curves.csv", "table.md", "table.tex", "report.html")
_METHOD = (
    "A game is judged by its exploitability: what one agent could gain by playing otherwise. A planner is judged by "
    "its regret: how far its reward is below the optimum. Lower is better, and chance can take either below zero. "
    "Doing nothing plays zero, or the limit nearest to it, with no entropy. "
    "Seconds are wall time of training on one thread, without scoring."
)
_STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; color: #1c1c1c; background: white;
  max-width: 72rem; margin: 2rem auto; padding: 0 1rem }
h2 { margin: 2.2rem 0 .5rem; font-size: 1.15rem } img { max-width: 100% } .wide { overflow-x: auto }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; white-space: nowrap; margin-bottom: .5rem }
th, td { padding: .25rem 0 .25rem 1.2rem; text-align: right; border-bottom: 1px solid #ddd }
th:first-child, td:first-child { text-align: left; padding-left: 0 } th[colspan] { text-align: center }
td.range { padding-left: .4rem; text-align: left; color: #555; font-size: .85rem }
.note { color: #555; margin: .3rem 0; font-size: .9rem } nav { columns: 15rem } nav a { display: block }
pre { white-space: pre-wrap; background: #f4f4f4; padding: .6rem; margin: .5rem 0 }
pre span { display: inline-block; max-width: 100%; overflow-wrap: anywhere }
"""


def write_report(tasks: list[TaskResults], out: Path, command: str) -> tuple[list[Table], list[dict[str, Any]]]:
    rows: list[dict[str, Any]] = []
    curves: list[dict[str, Any]] = []
    for task in tasks:
        for algo, seed, result in task.outcomes:
            names = {"env": task.env, "objective": task.objective, "algo": algo, "seed": seed}
            rows.append(names | result.get("final", {}) | {"error": result.get("error")})
            curves.extend(names | point for point in result.get("curve", ()))
    tables, summaries = [task_table(task) for task in tasks], list(filter(None, [summary_table(tasks)]))
    brackets = explain_spread(len(found) for task in tasks for found in task.learners().values())
    versions = f"The trials ran on {_versions(tasks) or 'no known versions'}."
    # A table in a paper or a terminal stands alone, so it explains its own brackets.
    alone = [*(dataclasses.replace(table, notes=(*brackets, *table.notes)) for table in tables), *summaries]
    opening = [markdown_text(line) + "\n" for line in (f"Made by: {command}", versions, " ".join([_METHOD, *brackets]))]
    comments = [f"% {' '.join(line.split())}" for line in (f"Made by: {command}", versions)]
    contents: list[Any] = [
        rows,
        curves,
        "\n".join([*opening, *(table.markdown() for table in (*summaries, *tables))]),
        "\n".join([*comments, *(table.latex() for table in alone)]),
        _page(command, versions, summaries, brackets, list(zip(tasks, tables, strict=True))),
    ]
    for name, content in zip(FILES, contents, strict=True):
        with going_on_without(out / name):
            (write_csv if name.endswith(".csv") else write_text)(out / name, content)
    return alone, rows


def _versions(tasks: list[TaskResults]) -> str:
    seen = versions_seen(outcome for task in tasks for outcome in task.outcomes)
    return ", ".join(f"{library} {' and '.join(versions)}" for library, versions in seen.items())


def _page(
    command: str, versions: str, summaries: list[Table], brackets: list[str], tasks: list[tuple[TaskResults, Table]]
) -> str:
    links = [f"<a href='#task-{index}'>{html.escape(task.title)}</a>" for index, (task, _) in enumerate(tasks)]
    words = " ".join(f"<span>{html.escape(word)}</span>" for word in command.split(" "))  # a flag stays on one line
    body = [
        f"<h1>Comparison</h1><pre>{words}</pre><p class='note'>{html.escape(versions)}</p>",
        f"<p>{_METHOD}</p>",
        *(table.html() for table in summaries),
        f"<h2>Each task</h2><p>{' '.join([*brackets, LEGEND])}</p>",
        f"<nav>{''.join(links)}</nav>" * (len(tasks) > 2),
        *(
            f"<section id='task-{index}'>{table.html()}{_image(task)}</section>"
            for index, (task, table) in enumerate(tasks)
        ),
    ]
    head = "<meta charset='utf-8'><meta name='viewport' content='width=device-width'><title>Comparison</title>"
    start = f"<!doctype html><html lang='en'><head>{head}<style>{_STYLE}</style></head><body>"
    return "\n".join([start, *body, "</body></html>\n"])


def _image(task: TaskResults) -> str:
    image = io.BytesIO()
    task_figure(score_curves(task)).savefig(image, format="png", dpi=110)
    description = html.escape(f"{task.title}: {shown_measure(task)} against transitions, and against seconds.")
    return f"<img alt='{description}' src='data:image/png;base64,{base64.b64encode(image.getvalue()).decode()}'>"
