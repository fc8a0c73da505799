"""Run the paper's experiments, and write its three tables with its numbers beside ours."""

import dataclasses
import json
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import mf_envs
from mf_agents.agents.loading import load
from mf_agents.agents.presets import CROWD, PORTFOLIO
from mf_agents.experiments import training
from mf_agents.experiments.paper import crowd
from mf_agents.experiments.paper.tables import NO_CONTROL, TEST_POLICIES, paper_tables
from mf_agents.experiments.scheduling import announced, run_jobs, warnings_as_notes
from mf_agents.experiments.tables import Table
from mf_agents.pictures.files import save_papers
from mf_agents.runs.config import RunConfig
from mf_agents.runs.files import claim, going_on_without, write_json, write_text
from mf_agents.runs.folder import RESULT, RunFolder, library_versions
from mf_agents.runs.locks import locked


@dataclass(frozen=True)
class Size:
    """Episodes are the paper's: one for each test policy."""

    seeds: int = 3
    portfolio_episodes: int = 20_000
    portfolio_steps: int = 500
    crowd_episodes: int = 5000
    scored_episodes: int = 8192
    note: str = ""


FULL = Size()
QUICK = Size(
    seeds=1,
    portfolio_episodes=10_000,
    portfolio_steps=20,
    crowd_episodes=100,
    scored_episodes=4096,
    note="A quick look: the portfolio has half the paper's episodes, of 20 steps for its 500, "
    "and the crowd has 100 episodes for its 5,000.",
)
_CROWD_TRANSITIONS = 20 * 100  # in an episode


@dataclass(frozen=True)
class _Job:
    experiment: str
    config: RunConfig
    folder: Path
    scored_episodes: int


def reproduce(
    out: Path,
    quick: bool,
    seed: int,
    workers: int | None = None,
    seeds: int | None = None,
    command: str = "",
    overwrite: bool = False,
) -> list[Table]:
    """Run, or resume, whatever `out` lacks. The seeds count up from `seed`."""
    size = QUICK if quick else FULL
    jobs = [
        _Job(name, config, out / (name if each == seed else f"{name}-seed{each}"), size.scored_episodes)
        for each in range(seed, seed + (seeds or size.seeds))
        for name, config in _experiments(size, each).items()
    ]
    with locked(out):
        claim((out / name for name in ("results.json", "tables.md", "tables.tex")), overwrite)
        results = {job.folder: found for job in jobs if (found := _stored_result(job))}
        missing = sorted((job for job in jobs if job.folder not in results), key=lambda job: job.config.env != CROWD)
        failures = []
        for job, result in announced(run_jobs(_run, missing, workers, None), len(missing), lambda job: job.folder.name):
            if isinstance(result, BaseException):
                failures.append(f"Failed: {job.folder.name}. {result}")
            else:
                results[job.folder] = result
        rows = [{"experiment": job.experiment} | results[job.folder] for job in jobs if job.folder in results]
        rows.append({"experiment": NO_CONTROL} | _no_control(out / NO_CONTROL, size.scored_episodes))
        notes = (*failures, *filter(None, [size.note]))
        tables = [
            dataclasses.replace(table, notes=(*notes, *table.notes))
            for table in paper_tables(rows, size.portfolio_steps)
        ]
        with going_on_without(out / "results.json"):
            write_json(out / "results.json", {"command": command, "runs": rows})
        for name, form in (("tables.md", Table.markdown), ("tables.tex", Table.latex)):
            with going_on_without(out / name):
                write_text(out / name, "\n".join(map(form, tables)))
    return tables


def _experiments(size: Size, seed: int) -> dict[str, RunConfig]:
    crowds = {
        f"crowd-{objective}": RunConfig(
            CROWD, objective=objective, preset="paper", seed=seed, timesteps=size.crowd_episodes * _CROWD_TRANSITIONS
        )
        for objective in ("mfc", "mfg")
    }
    return crowds | {
        f"portfolio-M{count}": RunConfig(
            PORTFOLIO,
            preset="paper",
            seed=seed,
            timesteps=size.portfolio_episodes * count * size.portfolio_steps,
            parameters={"steps": size.portfolio_steps},
            settings={"test_policies": count},
        )
        for count in TEST_POLICIES
    }


def _stored_result(job: _Job) -> dict[str, Any] | None:
    """None if the job has yet to finish. A folder that holds another run is refused."""
    if done := _finished(job.folder):
        stored = {name: done.get(name) for name in ("env", "objective", "seed")}
        stored["timesteps"] = done.get("transitions")
    elif RunFolder(job.folder).is_taken():
        config = RunFolder(job.folder).read()["config"]
        stored = {name: config.get(name) for name in ("env", "objective", "preset", "seed", "timesteps")}
    else:
        return None
    if any(value != getattr(job.config, name) for name, value in stored.items()):
        raise ValueError(f"{job.folder} holds a run with another seed or size. Choose another --out.")
    return done


def _finished(folder: Path) -> dict[str, Any] | None:
    """A result that is missing or damaged is made again from the checkpoint."""
    try:
        result = json.loads((folder / RESULT).read_bytes())
    except (OSError, ValueError):
        return None
    return result if isinstance(result, dict) and result.get("reproduced") else None


def _no_control(folder: Path, episodes: int) -> dict[str, Any]:
    if not (result := _finished(folder)):
        score = mf_envs.evaluate(CROWD, crowd.no_control, episodes=episodes)
        result = crowd.crowd_figures(score) | {"reproduced": True}
        folder.mkdir(exist_ok=True)
        RunFolder(folder).write_result(result)
    return result


def _run(job: _Job) -> dict[str, Any]:
    options = training.Options(score=False, curves=job.config.env != CROWD)  # the crowd gets its pictures below
    with warnings_as_notes() as notes:
        warnings.filterwarnings("ignore", "An estimate that averages")  # it is the paper's choice, not the user's
        if RunFolder(job.folder).is_taken():
            result = training.resume(job.folder, options)
        else:
            result = training.train(job.config, job.folder, False, options)
        agent = load(job.folder)
        result |= {name: agent.history[-1].get(name) for name in ("clipped_share", "last_clipped_round")}
        if job.config.env == CROWD:
            score = agent.evaluate(episodes=job.scored_episodes)
            result |= crowd.crowd_figures(score)
            result["crowd"].append(crowd.diagnostic_gain(agent, job.scored_episodes // 4))
            validated = [row for row in agent.history if "validation_reward" in row]
            result["best_round"] = max(validated, key=lambda row: row["validation_reward"], default={}).get("round")
            save_papers(agent, RunFolder(job.folder))
    result |= {"notes": notes, "versions": library_versions(), "reproduced": True}
    RunFolder(job.folder).write_result(result)
    return result
