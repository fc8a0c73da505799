"""The results of one problem and objective, as the tables and the curves read them."""

from collections.abc import Iterable
from typing import Any, NamedTuple

from mf_agents.experiments.trial import IDLE
from mf_envs import Solution

Point = dict[str, Any]  # a score, with the transitions and the seconds spent by then


class TrialResult(NamedTuple):
    algo: str
    seed: int
    result: dict[str, Any]  # "final" and "curve", or "error"


def versions_seen(outcomes: Iterable[TrialResult]) -> dict[str, list[str]]:
    """For each library, every version that any of these ran on."""
    seen: dict[str, set[str]] = {}
    for outcome in outcomes:
        for library, version in outcome.result.get("versions", {}).items():
            seen.setdefault(library, set()).add(version)
    return {library: sorted(versions) for library, versions in seen.items()}


class TaskResults(NamedTuple):
    env: str
    objective: str
    outcomes: list[TrialResult]
    reference: Solution | None = None
    solutions_regret: float | None = None

    @property
    def title(self) -> str:
        return f"{self.env}, {'game' if self.objective == 'mfg' else 'planner'}"

    @property
    def measure(self) -> str:
        """What the objective is judged by."""
        return "exploitability" if self.objective == "mfg" else "regret"

    def error(self, point: Point) -> float:
        """The standard error of that measure."""
        return point["exploitability_stderr" if self.objective == "mfg" else "stderr"] or 0.0

    def finished(self) -> dict[str, list[dict[str, Any]]]:
        results: dict[str, list[dict[str, Any]]] = {outcome.algo: [] for outcome in self.outcomes}
        for outcome in self.outcomes:
            if "final" in outcome.result:
                results[outcome.algo].append(outcome.result)
        return results

    def learners(self) -> dict[str, list[dict[str, Any]]]:
        return {algo: results for algo, results in self.finished().items() if algo != IDLE}

    def idle(self) -> Point | None:
        return next((result["final"] for result in self.finished().get(IDLE, ())), None)

    def seeds(self, algo: str) -> int:
        return sum(outcome.algo == algo for outcome in self.outcomes)
