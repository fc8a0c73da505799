"""From the search's raw figures, and the defaults that it chose, to the manual's tables."""

import math

import raw
import search

from mf_agents.baselines.settings import default_settings, unused_settings
from mf_agents.experiments.spread import spread

_MEANINGS = {
    "cohort_size": ", in a game",
    "action_scale": ": the first policy's deviation",
    "action_noise": ", in units of `action_scale`",
}


def blocks() -> dict[str, str]:
    return {"search": _search(), "baselines' settings": _settings()}


def _search() -> str:
    lines = [
        [
            "Algorithm",
            "Trials",
            "Stopped early",
            "Hours",
            "The best first guess",
            "The winner",
            "The winner, played again",
        ]
    ]
    for algo in search.TRIALS:
        rows, winner = search.trials(algo), search.winner(algo)
        guessed = min(rows[: len(search.first_guesses(algo))], key=lambda row: search.loss(algo, row["shares"]))
        losses = (search.loss(algo, row["shares"]) for row in (guessed, rows[winner["trial"]], winner))
        shares = (f"{spread([100 * math.exp(loss)])}%" for loss in losses)
        stopped = sum(not search.is_whole(row) for row in rows)
        hours = sum(row["seconds"] for row in rows + search.trials(algo, seed=search.FINALS_SEED)) / 3600
        lines.append([algo, str(len(rows)), str(stopped), f"{hours:.1f}", *shares])
    return raw.markdown(lines)


def _defaults(algo: str) -> dict[str, float]:
    left_out = {*unused_settings(algo), "action_unit", "action_range"}
    return {name: value for name, value in vars(default_settings(algo, "mfg")).items() if name not in left_out}


def _settings() -> str:
    columns = [_defaults(algo) for algo in search.TRIALS]
    lines = [["Setting", *map(str.upper, search.TRIALS)]]
    for name in dict.fromkeys(name for column in columns for name in column):
        values = (f"{column[name]:,}" if name in column else "" for column in columns)
        lines.append([f"`{name}`{_MEANINGS.get(name, '')}", *values])
        if name == "cohort_size":
            sizes = (str(default_settings(algo, "mfc").cohort_size) for algo in search.TRIALS)
            lines.append(["the same, for a planner", *sizes])
    return raw.markdown(lines)
