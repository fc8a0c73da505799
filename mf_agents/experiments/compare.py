"""Algorithms side by side, on equal budgets of transitions."""

import contextlib
import functools
import json
import secrets
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import mf_envs
from mf_agents.common.errors import RunError
from mf_agents.experiments.data_files import have_changed
from mf_agents.experiments.fingerprint import Fingerprint, fingerprint, same_code
from mf_agents.experiments.report.files import FILES, write_report
from mf_agents.experiments.report.results import TaskResults, TrialResult
from mf_agents.experiments.scheduling import MAX_SEEDS, announced, run_jobs
from mf_agents.experiments.tables import Table
from mf_agents.experiments.trial import IDLE, Trial, find_algorithm, run_trial
from mf_agents.runs.config import ALGORITHMS, MAX_TIMESTEPS
from mf_agents.runs.files import claim, going_on_without, json_text, replacing
from mf_agents.runs.locks import locked
from mf_agents.runs.migrations import FORMAT, migrated_trial
from mf_envs.arguments import MAX_EPISODES, as_choice, as_count, as_objective, warn
from mf_envs.definition.keywords import plain
from mf_envs.registry import make_problem, resolve_id
from mf_envs.user_code import portable_name

_OTHER_CODE = "Its worker ran another version of your code. Give every worker today's files, restart it, and run again."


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
    command: str = ""


def compare(
    plan: Comparison, out: Path, workers: int | None = None, scheduler: str | None = None, overwrite: bool = False
) -> tuple[list[Table], list[dict[str, Any]]]:
    """Run what `out` lacks, and write the tables and the report. Return the tables and the tidy rows."""
    tasks = _trials(plan)
    with locked(out):
        claim((out / name for name in FILES), overwrite)
        (out / "trials").mkdir(exist_ok=True)
        trials = {trial.name: trial for group in tasks.values() for trial in group}
        current = functools.cache(lambda env, algo: fingerprint(env, plan.parameters, algo))
        results = _still_valid(trials, out / "trials", current)
        # Solving first leaves the solutions in the cache, where the workers find them.
        references = {key: _reference(*key, plan.parameters) for key in tasks}
        missing = [trial for name, trial in trials.items() if name not in results]
        for trial, result in announced(run_jobs(run_trial, missing, workers, scheduler), len(missing), str):
            if isinstance(result, BaseException):
                results[trial.name] = {"error": " ".join(f"{type(result).__name__}: {result}".split())}
            elif scheduler and not _is_current(result, current(trial.env, trial.algo)):
                results[trial.name] = {"error": _OTHER_CODE}
            else:
                results[trial.name] = {"format": FORMAT, "trial": vars(trial)} | result
                with going_on_without(path := out / "trials" / f"{trial.name}.json"), replacing(path) as file:
                    file.write(json_text(results[trial.name]).encode())
        _refuse_mixtures(trials, results)
        return write_report(
            [
                TaskResults(*key, [TrialResult(t.algo, t.seed, results[t.name]) for t in group], *references[key])
                for key, group in tasks.items()
            ],
            out,
            plan.command,
        )


def _trials(plan: Comparison) -> dict[tuple[str, str], list[Trial]]:
    algos = [
        name if ":" in name and find_algorithm(name) else as_choice("algorithm", name, ALGORITHMS)
        for name in plan.algos
    ]
    seeds = as_count("seeds", plan.seeds, maximum=MAX_SEEDS)
    timesteps = as_count("timesteps", plan.timesteps, maximum=MAX_TIMESTEPS)
    episodes = None if plan.episodes is None else as_count("episodes", plan.episodes, minimum=64, maximum=MAX_EPISODES)
    tasks = {}
    for written in plan.envs:
        env, module = resolve_id(written), written.rpartition(":")[0]
        problem = make_problem(env, **plan.parameters)
        parameters = {name: plain(getattr(problem, name)) for name in plan.parameters}
        shared = episodes, parameters, tuple(portable_name(name) for name in (*plan.imports, module) if name)
        for objective in map(as_objective, plan.objectives):
            group = [
                Trial(env, objective, algo, seed, timesteps, *shared)
                for algo in dict.fromkeys(algos)
                for seed in range(seeds)
            ]
            tasks[env, str(objective)] = [*group, Trial(env, "mfg", IDLE, 0, 0, *shared)]
    return tasks


def _still_valid(
    trials: dict[str, Trial], folder: Path, current: Callable[[str, str], Fingerprint]
) -> dict[str, dict[str, Any]]:
    """The stored results of today's code. Those of other code move aside, and are not lost."""
    results, outdated = {}, 0
    for name, trial in trials.items():
        if not (stored := _stored(path := folder / f"{name}.json")):
            continue
        if _is_current(stored, current(trial.env, trial.algo)):
            results[name] = migrated_trial(stored, trial.algo, trial.objective)
        else:
            outdated += 1
            (folder / "outdated").mkdir(exist_ok=True)
            path.replace(folder / "outdated" / f"{name}-{secrets.token_hex(4)}.json")
    if outdated:
        warn(
            f"{outdated} stored trials ran another version of your problem, algorithm or data, or do not say which, "
            f"so they run again. The old results are in {folder / 'outdated'}."
        )
    return results


def _is_current(result: dict[str, Any], code: Fingerprint) -> bool:
    has_same_data = code is None or ("data" in result and not have_changed(result["data"]))
    return has_same_data and same_code(result.get("code"), code)


def _refuse_mixtures(trials: dict[str, Trial], results: dict[str, dict[str, Any]]) -> None:
    """A file may be edited while a comparison runs, and a worker that starts after that imports the new one."""
    first: dict[tuple[str, str], Fingerprint] = {}
    changed = {"error": "Your code or its data changed while the comparison ran. Run it again."}
    for name, result in results.items():
        if "final" in result:
            trial, code = trials[name], result.get("code")
            if not _is_current(result, first.setdefault((trial.env, trial.algo * (":" in trial.algo)), code)):
                results[name] = changed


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


def _reference(env: str, objective: str, parameters: dict[str, Any]) -> tuple[mf_envs.Solution | None, float | None]:
    """The objective's solution, and its regret."""
    solution = regret = None
    with contextlib.suppress(mf_envs.NoSolutionError):
        solution = mf_envs.solve(env, objective, **parameters)
        regret = mf_envs.solve(env, "mfc", **parameters).reward - solution.reward
    return solution, regret
