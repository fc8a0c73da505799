"""What the trials of one task had to say, with each thing said once."""

import re

from mf_agents.common.diagnostics import DISTRUST
from mf_agents.experiments.report.results import TaskResults, TrialResult, versions_seen
from mf_agents.experiments.trial import IDLE

# A number by itself, and no part of a name or of a version.
_FIGURE = re.compile(r"(?<![\w.-])(-?\d+(?:,\d{3})*(?:\.\d+)?(?:e[+-]?\d+)?)(?!\w|[.,]\d)")


def trials_notes(task: TaskResults) -> list[str]:
    """The notes of their scores and their training, doubts first, and whether they ran on the same libraries."""
    said = [(outcome, note) for outcome in task.outcomes for note in outcome.result.get("notes", ())]
    # What every algorithm's score says is about the problem or its reference solution.
    algos = {algo for algo, results in task.finished().items() if results}
    heard = {(outcome.algo, note) for outcome, note in said}
    common = [note for _, note in said if len(algos) > 1 and all((algo, note) in heard for algo in algos)]
    notes = list(dict.fromkeys([*(task.reference.notes if task.reference else ()), *common]))
    alike: dict[tuple[str, ...], list[tuple[TrialResult, str]]] = {}
    for outcome, note in sorted(said, key=lambda pair: not pair[1].startswith(DISTRUST)):
        if note not in notes:
            alike.setdefault(tuple(_FIGURE.split(note)[::2]), []).append((outcome, note))
    for group in alike.values():
        notes.append(f"{_runs([outcome for outcome, _ in group])}: {_with_ranges([note for _, note in group])}")
    versions = versions_seen(task.outcomes)
    if mixed := [f"{library} ({', '.join(seen)})" for library, seen in versions.items() if len(seen) > 1]:
        notes.append(f"These trials ran on different versions of {' and '.join(mixed)}. For one set, use a new --out.")
    return notes


def _runs(outcomes: list[TrialResult]) -> str:
    seeds: dict[str, dict[str, None]] = {}
    for algo, seed, _ in outcomes:
        seeds.setdefault(algo, {})[str(seed)] = None
    return "; ".join(
        algo if algo == IDLE else f"{algo}, seed{'s' * (len(own) > 1)} {', '.join(own)}" for algo, own in seeds.items()
    )


def _with_ranges(notes: list[str]) -> str:
    """One note for several that differ only in their figures."""
    pieces = []
    for variants in zip(*map(_FIGURE.split, notes), strict=True):
        if len(set(variants)) == 1:
            pieces.append(variants[0])
        else:
            ordered = sorted(variants, key=lambda figure: float(figure.replace(",", "")))
            pieces.append(f"{ordered[0]} to {ordered[-1]}")
    return "".join(pieces)
