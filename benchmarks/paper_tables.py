"""From the raw figures of `mfq reproduce`, and of the closed form, to the manual's tables."""

import re
import statistics

import raw
from raw import Row

from mf_agents.experiments.paper.tables import paper_tables
from mf_agents.experiments.spread import bracketed


def blocks() -> dict[str, str]:
    names = ("paper's parameters", "paper's sweep", "paper's crowd")
    tables = paper_tables(paper_runs())
    return {name: table.markdown_body() for name, table in zip(names, tables, strict=True)} | {
        "crowd's seeds": _crowds_seeds(),
        "crowd's readings": _crowds_readings(),
        "closed form": _closed_form(),
    }


def paper_runs() -> list[Row]:
    rows = sorted(raw.read(raw.RESULTS / "paper.jsonl"), key=lambda row: row.get("seed", 0))
    return [{"experiment": re.sub(r"(-seed\d+)?/.*", "", row["file"])} | row for row in rows]


def _crowds_seeds() -> str:
    lines = [["Objective", "Seed", "Reward", "Regret", "Exploitability", "Episode of the best checkpoint"]]
    for run in sorted(paper_runs(), key=lambda run: run["experiment"]):
        if "best_round" in run:
            figures = (f"{figure:.1f}" for figure in (run["crowd"][0], run["regret"], run["exploitability"]))
            lines.append([run["objective"].upper(), str(run["seed"]), *figures, f"{run['best_round']:,}"])
    return raw.markdown(lines)


def _crowds_readings() -> str:
    """The entropy bonus is what the reward has beyond its three costs."""
    preset = [run | {"reading": "the preset"} for run in paper_runs() if "best_round" in run]
    groups: dict[tuple[str, str], list[list[float]]] = {}
    for run in preset + raw.read(raw.RESULTS / "paper_crowd.jsonl"):
        groups.setdefault((run["objective"].upper(), run["reading"]), []).append(run["crowd"])
    lines = [["Objective", "Start", "Reward, seeds 0 to 2", "Entropy bonus", "Crowd cost", "Effort cost"]]
    for (objective, reading), runs in sorted(groups.items(), key=lambda group: group[0][0]):
        columns = zip(*((run[0] + sum(run[2:5]), *run[3:5]) for run in runs), strict=True)
        rewards = ", ".join(f"{run[0]:.1f}" for run in runs)
        lines.append([objective, reading, rewards, *(f"{statistics.median(each):.1f}" for each in columns)])
    return raw.markdown(lines)


def _closed_form() -> str:
    groups: dict[str, list[Row]] = {}
    for row in raw.read(raw.RESULTS / "portfolio.jsonl"):
        market = ", ".join(f"`{name}={value}`" for name, value in row["market"].items())
        groups.setdefault(market or "the paper's", []).append(row)
    lines = [["Market", "Seeds", "E_theta", "E_psi", "Value RMSE", "Seconds"]]
    for market, rows in groups.items():
        columns = ([row[name] for row in rows] for name in ("E_theta", "E_psi", "value_rmse"))
        errors = (bracketed(statistics.median(each), min(each), max(each)) for each in columns)
        lines.append([market, str(len(rows)), *errors, f"{statistics.median(row['seconds'] for row in rows):.0f}"])
    return raw.markdown(lines)
