"""The tables of `run.py` and of `learnt_values.py`, from their raw figures."""

from collections.abc import Callable
from typing import Any

import raw

from mf_agents.experiments.spread import spread

_WHOSE = {"mfg": "game", "mfc": "planner"}


def blocks() -> dict[str, str]:
    tables = {
        "speed": _speed(),
        "general solver": _general_solver(),
        "reference values": _references(),
        "time step": _time_step(),
        "other libraries": _libraries(),
        "learnt values": _learnt_values(),
    }
    return {name: raw.markdown(lines) for name, lines in tables.items()}


def _rows(*names: str) -> list[raw.Row]:
    return [row for name in names for row in raw.read(raw.RESULTS / f"{name}.jsonl")]


def _grouped(rows: list[raw.Row], key: Callable[[raw.Row], Any]) -> dict[Any, list[raw.Row]]:
    return {name: [row for row in rows if key(row) == name] for name in map(key, rows)}


def _each(rows: list[raw.Row], name: str, digits: int = 2) -> str:
    return ", ".join(spread([row[name]], digits) for row in sorted(rows, key=lambda row: row["seed"]))


def _speed() -> list[list[str]]:
    lines = [["What", "Measured", "Target"]]
    for what, rows in _grouped(_rows("environments", "training"), lambda row: row["what"]).items():
        figures = (f"{row['case'].removesuffix('-v0')} {_small_too(row['value'])}".strip() for row in rows)
        lines.append([what, ", ".join(figures), rows[0]["target"]])
    return lines


def _small_too(value: float) -> str:
    return spread([value]) if value > 1e-5 else f"{value:.0e}"


def _general_solver() -> list[list[str]]:
    header = ["Problem", "State coordinates", "Seconds: game, planner", "Seconds to score", "Peak GB", "Stated error"]
    lines = [[*header, "From the exact solver"]]
    for row in _rows("general_solver"):
        seconds = ", ".join(spread([row[f"{whose}_seconds"]]) for whose in _WHOSE.values())
        figures = (spread([row[name]]) for name in ("score_seconds", "peak_gb", "stated_error", "from_exact"))
        lines.append([row["problem"].removesuffix("-v0"), str(row["state_dim"]), seconds, *figures])
    return lines


def _references() -> list[list[str]]:
    header = ["Problem", "Game's reward", "Planner's reward", "The optimum's exploitability"]
    lines = [[*header, "Final mean: game; planner"]]
    for env_id, (game, planner) in _grouped(_rows("references"), lambda row: row["problem"]).items():
        places = 2 if game["error"] is None else 3 if game["error"] > 1e-6 else 5  # the crowd's solver states none
        figures = [_decimals(value, places) for value in (game["reward"], planner["reward"], planner["exploitability"])]
        finals = "; ".join(_final(row["statistics"], min(places, 3)) for row in (game, planner))
        lines.append([f"[{env_id}](problems/{env_id}.md)", *figures, finals])
    return lines


def _decimals(value: float, places: int) -> str:
    return f"{round(value, places) + 0.0:.{places}f}"


def _final(statistics: dict[str, float], places: int) -> str:
    if "order" in statistics:  # a circle has no mean
        return f"order {_decimals(statistics['order'], places)}"
    return ", ".join(_decimals(value, places) for name, value in statistics.items() if name.startswith("final_mean"))


def _time_step() -> list[list[str]]:
    lines = [["Problem", "Objective", "`time_step_error()`", "The change at 20,000 steps"]]
    for row in _rows("references"):
        if figures := row.get("time_step_error"):
            names = row["problem"].removesuffix("-v0"), _WHOSE[row["objective"]]
            lines.append([*names, *(spread([figure], 3) for figure in figures)])
    return lines


def _libraries() -> list[list[str]]:
    groups = _grouped(_rows("other_libraries"), lambda row: row["library"])
    lines = [[name, _each(rows, "exploitability"), _each(rows, "seconds")] for name, rows in groups.items()]
    return [["Library", "Exploitability", "Seconds"], *lines]


def _learnt_values() -> list[list[str]]:
    header = ["Environment", "Objective", "Millions of transitions", "Largest error of `value`"]
    lines = [[*header, "Exploitability, or regret", "Final mean"]]
    groups = _grouped(_rows("learnt_values"), lambda row: (row["source"], row["objective"], row["tolerance"] or 0))
    for (source, objective, tolerance), rows in sorted(
        groups.items(), key=lambda item: (item[0][0] != "id", item[0][1] != "mfg", item[0][2])
    ):
        made = "by its id" if source == "id" else "through `adapt`"
        made += f", `tolerance={tolerance}`" if tolerance else ""
        size = ", ".join(f"{row['transitions'] / 1e6:.1f}" for row in sorted(rows, key=lambda row: row["seed"]))
        figures = _each(rows, "value_error"), _each(rows, "gap"), _each(rows, "final_mean", 3)
        lines.append([made, _WHOSE[objective], size, *figures])
    return lines
