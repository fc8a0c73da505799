"""From the search's raw figures, and the defaults that it chose, to the manual's tables."""

import dataclasses
import math

import raw
import search

from mf_agents.baselines.settings import default_settings, unused_settings
from mf_agents.experiments.spread import spread

_ORDER = ("ppo", "sac", "a2c", "td3")
_MEANINGS = {
    "cohort_size": ", in a game",
    "action_scale": ": the first policy's deviation",
    "action_noise": ", in units of `action_scale`",
}


def blocks() -> dict[str, str]:
    return {"search": _search(), "baselines' settings": _settings()}


def _search() -> str:
    lines = [["Algorithm", "Trials", "Stopped early", "Hours of training", "Left by hand, %", "Left by the best, %"]]
    for algo in _ORDER:
        rows = search.trials(algo)
        by_hand = min(search.loss(row["shares"]) for row in rows[: len(search.first_guesses(algo))])
        shares = (spread([100 * math.exp(loss)]) for loss in (by_hand, search.loss(search.best(rows)["shares"])))
        stopped = sum(len(row["shares"]) < len(search.TASKS) for row in rows)
        hours = sum(row["seconds"] for row in rows) / 3600
        lines.append([algo, str(len(rows)), str(stopped), f"{hours:.1f}", *shares])
    return raw.markdown(lines)


def _settings() -> str:
    columns = [
        {name: value for name, value in dataclasses.asdict(default_settings(algo, "mfg")).items() if name not in unused}
        for algo, unused in zip(_ORDER, map(unused_settings, _ORDER), strict=True)
    ]
    names = dict.fromkeys(name for column in columns for name in column if name not in ("action_unit", "action_range"))
    lines = [["Setting", *map(str.upper, _ORDER)]]
    for name in names:
        values = (f"{column[name]:,}" if name in column else "" for column in columns)
        lines.append([f"`{name}`{_MEANINGS.get(name, '')}", *values])
        if name == "cohort_size":
            lines.append(["the same, for a planner", *(str(default_settings(a, "mfc").cohort_size) for a in _ORDER)])
    return raw.markdown(lines)
