"""From the ablation's raw figures to the manual's table."""

import statistics

import raw
from ablation import FIGURES, PROBLEMS
from learning_tables import figure
from switches import SWITCHES


def blocks() -> dict[str, str]:
    gaps: dict[str, dict[str, list[float]]] = {off: {} for off in SWITCHES}
    for row in raw.read(FIGURES):
        gaps[row["off"]].setdefault(row["problem"], []).append(row["gap"])
    whole = gaps["nothing"]
    lines = [["Without", *PROBLEMS, "Elsewhere"]]
    for off, found in gaps.items():
        cells = {name: _cell(own, whole[name]) for name, own in found.items()}
        others = [
            f"{name}: {cell} against {_cell(whole[name], whole[name])}"
            for name, cell in cells.items()
            if name not in PROBLEMS and off != "nothing"
        ]
        lines.append([off, *(cells.get(name, "") for name in PROBLEMS), "; ".join(others)])
    return {"ablation": raw.markdown(lines)}


def _cell(gaps: list[float], whole: list[float]) -> str:
    """Bold where the median rises by more than the range of the whole learner's seeds."""
    median = statistics.median(gaps)
    if gaps is whole:
        return f"{figure(median)} ({figure(min(gaps))} to {figure(max(gaps))})"
    earns = median - statistics.median(whole) > max(whole) - min(whole)
    return f"**{figure(median)}**" if earns else figure(median)
