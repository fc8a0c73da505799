"""From the search's raw figures to the manual's table."""

import math

import raw
import search

from mf_agents.experiments.spread import spread


def blocks() -> dict[str, str]:
    return {"search": _search()}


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
