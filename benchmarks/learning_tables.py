"""From the learner's raw figures to the manual's tables."""

import json
import re
import statistics
from pathlib import Path
from typing import Any

ROOT = Path(__file__).resolve().parent.parent
FIGURES, MANUAL = ROOT / "benchmarks" / "results" / "learning.jsonl", ROOT / "docs" / "results.md"
OBJECTIVES = {"mfg": "game", "mfc": "planner"}
Row = dict[str, Any]


def read(path: Path) -> list[Row]:
    return [json.loads(line) for line in path.read_text().splitlines()] if path.exists() else []


def filled(page: str) -> str:
    """The page, with each table between its marks made anew."""
    rows = sorted(read(FIGURES), key=lambda row: (row["case"], row["seed"], row["budget"] or 0))
    for name, table in {"full runs": _full_runs, "short runs": _short_runs}.items():
        lines = "".join(f"| {' | '.join(cells)} |\n" for cells in table(rows))
        page = re.sub(f"(?s)(?<=<!-- {name} -->\n).*?(?=<!-- end -->)", f"\n{lines}\n", page, count=1)
    return page


def _figure(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 100 else f"{float(f'{value:.2g}'):.6f}".rstrip("0").rstrip(".")


def _gap(row: Row) -> str:
    return _figure(row["gap"]) + " (warned)" * row["warned"] + " (diverged)" * row.get("diverged", False)


def _groups(rows: list[Row], short: bool) -> list[tuple[list[str], list[Row]]]:
    groups: dict[tuple[str, str], list[Row]] = {}
    for row in rows:
        if bool(row["budget"]) == short:
            groups.setdefault((row["case"], OBJECTIVES[row["objective"]]), []).append(row)
    return [(list(key), group) for key, group in sorted(groups.items())]


def _full_runs(rows: list[Row]) -> list[list[str]]:
    lines = [["Problem", "Objective", "Median", "Target", "Each seed, from 0", "Largest error", "Seconds"], ["---"] * 7]
    for names, group in _groups(rows, short=False):
        median, target = statistics.median(row["gap"] for row in group), group[0]["target"]
        errors = [row["stderr"] for row in group if row["stderr"] is not None]
        lines.append(
            [
                *names,
                f"**{_figure(median)}**",
                _figure(target) + ", missed" * (median > target),
                ", ".join(map(_gap, group)),
                _figure(max(errors)) if errors else "",
                f"{statistics.median(row['seconds'] for row in group):.0f}",
            ]
        )
    return lines


def _short_runs(rows: list[Row]) -> list[list[str]]:
    lines = [["Problem", "Objective", "Before learning", "After so many transitions"], ["---"] * 4]
    for names, group in _groups(rows, short=True):
        ends = "; ".join(f"{row['budget']:,}: {_gap(row)}" for row in group)
        lines.append([*names, _figure(group[0]["start"]), ends])
    return lines
