"""From the learner's raw figures to the manual's tables."""

import itertools
import math
import statistics

import raw
from raw import Row

OBJECTIVES = {"mfg": "game", "mfc": "planner"}


def blocks() -> dict[str, str]:
    rows = raw.read(raw.RESULTS / "learning.jsonl")
    rows.sort(key=lambda row: (row["case"], row["seed"], row["budget"] or 0))
    tables = {
        "full runs": _full_runs(rows),
        "short runs": _short_runs(rows),
        "verdicts": _verdicts(rows),
        "training time": _training_time(),
    }
    return {name: raw.markdown(lines) for name, lines in tables.items()}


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


def _verdicts(rows: list[Row]) -> list[list[str]]:
    lines = [["`stop_reason`", "Warned", "Runs", "Within target", "Up to 3 times", "Beyond", "The worst, in targets"]]
    for _, same in itertools.groupby(sorted(rows, key=_verdict_order), key=_verdict_order):
        group = list(same)
        ratios = [row["gap"] / row["target"] for row in group]
        counts = [sum(low < ratio <= high for ratio in ratios) for low, high in ((-math.inf, 1), (1, 3), (3, math.inf))]
        worst = group[ratios.index(max(ratios))]
        where = f"{figure(max(ratios))}: {worst['case']}, {OBJECTIVES[worst['objective']]}"
        verdict = worst["stop_reason"], "yes" if worst["warned"] else "no"
        lines.append([*verdict, *map(str, (len(group), *counts)), where])
    return lines


def _verdict_order(row: Row) -> tuple[int, bool]:
    return ("converged", "cap", "budget").index(row["stop_reason"]), row["warned"]


def _training_time() -> list[list[str]]:
    rows = raw.read(raw.RESULTS / "learning_time.jsonl")
    others = {(row["case"], row["objective"]): row for row in rows if row["side"] != "this"}
    pairs = [(row, others[row["case"], row["objective"]]) for row in rows if row["side"] == "this"]
    groups = {
        "all": pairs,
        "those that play fewer transitions": [
            pair for pair in pairs if pair[0]["transitions"] < pair[1]["transitions"]
        ],
        "the others": [pair for pair in pairs if pair[0]["transitions"] >= pair[1]["transitions"]],
    }
    commit = pairs[0][1]["side"]
    lines = [["Runs", "Count", "Seconds", f"At {commit}", "Ratio", "Within target", f"At {commit}"]]
    for name, group in groups.items():
        seconds = [sum(pair[side]["seconds"] for pair in group) for side in (0, 1)]
        within = [sum(pair[side]["gap"] <= pair[0]["target"] for pair in group) for side in (0, 1)]
        ratio = f"{seconds[0] / seconds[1]:.2f}"
        lines.append([name, str(len(group)), *(f"{each:,.0f}" for each in seconds), ratio, *map(str, within)])
    return lines
