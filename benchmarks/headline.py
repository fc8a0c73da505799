"""The README's first table, from the same raw figures as the manual's."""

import statistics

import raw
from paper_tables import paper_runs

from mf_agents.experiments.paper.tables import PRINTED_ERRORS
from mf_agents.experiments.spread import spread

_GROUPS = {
    "Congestion": ("Congestion",),
    "The four linear-quadratic problems": ("MeanVariancePortfolio", "LinearQuadratic", "PriceImpact", "SystemicRisk"),
    "The four other problems": ("Kuramoto", "Tournament", "Flocking", "Savings"),
}


def blocks() -> dict[str, str]:
    return {"headline": raw.markdown([["", "Here", "For scale"], _portfolio(), *_networks()])}


def _median(rows: list[raw.Row], name: str) -> float:
    return statistics.median(row[name] for row in rows)


def _portfolio() -> list[str]:
    rows = [row for row in raw.read(raw.RESULTS / "portfolio.jsonl") if not row["market"]]
    ours = (spread([_median(rows, name)]) for name in ("E_theta", "E_psi"))
    label = "The paper's portfolio, in closed form: relative error of theta, psi"
    return [label, ", ".join(ours), f"the paper: {', '.join(PRINTED_ERRORS[20][:2])}"]


def _networks() -> list[list[str]]:
    learnt, lines = raw.read(raw.RESULTS / "learning.jsonl"), []

    def gap(problem: str, objective: str) -> float:
        key = problem, objective, None
        return _median([row for row in learnt if (row["case"], row["objective"], row["budget"]) == key], "gap")

    for objective, whose, measure in (("mfg", "game", "exploitability"), ("mfc", "planner", "regret")):
        preset = _median([run for run in paper_runs() if run["experiment"] == f"crowd-{objective}"], measure)
        ours, scale = spread([gap("CrowdAversion", objective)]), f"the paper's networks, run here: {spread([preset])}"
        lines.append([f"The crowd: the {whose}'s {measure}", ours, scale])
    for label, problems in _GROUPS.items():
        worst = max(gap(problem, objective) for problem in problems for objective in ("mfg", "mfc"))
        start = min(row["start"] for row in learnt if row["case"] in problems and row["budget"])
        scale = f"before learning: {spread([start])} or more"
        lines.append([f"{label}, both objectives", f"{spread([worst])} or less", scale])
    return lines
