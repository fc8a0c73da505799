"""From the learner's raw figures to the manual's tables."""

import statistics

import raw
from raw import Row

OBJECTIVES = {"mfg": "game", "mfc": "planner"}


def blocks() -> dict[str, str]:
    rows = raw.read(raw.RESULTS / "learning.jsonl")
    rows.sort(key=lambda row: (row["case"], row["seed"], row["budget"] or 0))
    return {"full runs": raw.markdown(_full_runs(rows)), "short runs": raw.markdown(_short_runs(rows))}


def figure(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 100 else f"{float(f'{value:.2g}'):.6f}".rstrip("0").rstrip(".")


def _gap(row: Row) -> str:
    return figure(row["gap"]) + " (warned)" * row["warned"] + " (diverged)" * row.get("diverged", False)


def _groups(rows: list[Row], short: bool) -> list[tuple[list[str], list[Row]]]:
    groups: dict[tuple[str, str], list[Row]] = {}
    for row in rows:
        if ("start" in row) == short:
            name = row["case"] + (f", {row['budget']:,} transitions" if row["budget"] and not short else "")
            groups.setdefault((name, OBJECTIVES[row["objective"]]), []).append(row)
    return [(list(key), group) for key, group in sorted(groups.items())]


def _full_runs(rows: list[Row]) -> list[list[str]]:
    lines = [["Problem", "Objective", "Median", "Target", "Each seed, from 0", "Largest error", "Seconds"]]
    for names, group in _groups(rows, short=False):
        median, target = statistics.median(row["gap"] for row in group), group[0]["target"]
        errors = [row["stderr"] for row in group if row["stderr"] is not None]
        lines.append(
            [
                *names,
                f"**{figure(median)}**",
                figure(target) + ", missed" * (median > target),
                ", ".join(map(_gap, group)),
                figure(max(errors)) if errors else "",
                f"{statistics.median(row['seconds'] for row in group):.0f}",
            ]
        )
    return lines


def _short_runs(rows: list[Row]) -> list[list[str]]:
    lines = [["Problem", "Objective", "Before learning", "After so many transitions"]]
    for names, group in _groups(rows, short=True):
        ends = "; ".join(f"{row['budget']:,}: {_gap(row)}" for row in group)
        lines.append([*names, figure(group[0]["start"]), ends])
    return lines
