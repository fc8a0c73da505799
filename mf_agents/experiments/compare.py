"""Algorithms side by side, on equal budgets of transitions."""

import contextlib
import json
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from tqdm import tqdm

import mf_envs
from mf_agents.experiments.report import Outcome, Panel, write_report
from mf_agents.experiments.scheduling import run_jobs
from mf_agents.experiments.tables import Table
from mf_agents.experiments.trial import IDLE, Trial, find_algorithm, run_trial
from mf_agents.runs.config import ALGORITHMS, MAX_TIMESTEPS
from mf_agents.runs.folder import FORMAT, RunError, library_versions, locked, write_json
from mf_envs.checks import as_choice, as_count, as_objective
from mf_envs.registry import make_problem, resolve_id

_MAX_SEEDS = 10_000


@dataclass(frozen=True)
class Comparison:
    envs: list[str]
    algos: list[str]
    objectives: list[str]
    seeds: int
    timesteps: int
    episodes: int | None = None
    parameters: dict[str, Any] = field(default_factory=dict)
    imports: tuple[str, ...] = ()


def compare(
    plan: Comparison, out: Path, workers: int | None = None, scheduler: str | None = None
) -> tuple[list[Table], list[dict[str, Any]]]:
    """Run what `out` lacks, and write the tables and the report. Return the tables and the tidy rows."""
    panels = _trials(plan)
    with locked(out):
        (out / "trials").mkdir(exist_ok=True)
        trials = {trial.name: trial for group in panels.values() for trial in group}
        results = {name: stored for name in trials if (stored := _stored(out / "trials" / f"{name}.json"))}
        # Solving first leaves the solutions in the cache, where the workers find them.
        truths = {key: _truth(*key, plan.parameters) for key in panels}
        missing = [trial for name, trial in trials.items() if name not in results]
        for trial, result in tqdm(
            run_jobs(run_trial, missing, workers, scheduler), total=len(missing), unit=" runs", disable=None
        ):
            if isinstance(result, BaseException):
                results[trial.name] = {"error": " ".join(f"{type(result).__name__}: {result}".split())}
            else:
                results[trial.name] = {
                    "format": FORMAT,
                    "trial": vars(trial),
                    "versions": library_versions(),
                } | result
                write_json(out / "trials" / f"{trial.name}.json", results[trial.name])
        return write_report(
            [
                Panel(*key, *truths[key], [Outcome(t.algo, t.seed, results[t.name]) for t in group])
                for key, group in panels.items()
            ],
            out,
        )


def _trials(plan: Comparison) -> dict[tuple[str, str], list[Trial]]:
    algos = [
        name if ":" in name and find_algorithm(name) else as_choice("algorithm", name, ALGORITHMS)
        for name in plan.algos
    ]
    seeds = as_count("seeds", plan.seeds, maximum=_MAX_SEEDS)
    timesteps = as_count("timesteps", plan.timesteps, maximum=MAX_TIMESTEPS)
    episodes = None if plan.episodes is None else as_count("episodes", plan.episodes, minimum=64)
    panels = {}
    for written in plan.envs:
        env, module = resolve_id(written), written.rpartition(":")[0]
        problem = make_problem(env, **plan.parameters)
        parameters = {name: getattr(problem, name) for name in plan.parameters}
        shared = episodes, parameters, (*plan.imports, module) if module else plan.imports
        for objective in map(as_objective, plan.objectives):
            group = [
                Trial(env, objective, algo, seed, timesteps, *shared)
                for algo in dict.fromkeys(algos)
                for seed in range(seeds)
            ]
            panels[env, str(objective)] = [*group, Trial(env, "mfg", IDLE, 0, 0, *shared)]
    return panels


def _stored(path: Path) -> dict[str, Any] | None:
    """A file that is missing or damaged means only that its trial runs again."""
    try:
        result = json.loads(path.read_bytes())
        version, complete = int(result["format"]), "final" in result and "curve" in result
    except (OSError, ValueError, KeyError, TypeError):
        return None
    if version > FORMAT:
        raise RunError(f"{path} has a later format ({version}) than this release reads. Upgrade mean-field-q.")
    return result if complete else None


def _truth(env: str, objective: str, parameters: dict[str, Any]) -> tuple[mf_envs.Solution | None, float | None]:
    """The objective's solution, and its regret."""
    solution = regret = None
    with contextlib.suppress(mf_envs.NoSolutionError):
        solution = mf_envs.solve(env, objective, **parameters)
        regret = mf_envs.solve(env, "mfc", **parameters).reward - solution.reward
    return solution, regret
