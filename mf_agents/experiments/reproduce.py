"""The paper's three tables and its figures, with its numbers beside ours."""

import dataclasses
import json
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from tqdm import tqdm

import mf_envs
from mf_agents.agents.loading import load
from mf_agents.agents.presets import CROWD, PORTFOLIO
from mf_agents.experiments import training
from mf_agents.experiments.plots import plot_run
from mf_agents.experiments.portfolio_truth import NAMES
from mf_agents.experiments.scheduling import run_jobs
from mf_agents.experiments.tables import Table, number
from mf_agents.runs.config import RunConfig
from mf_agents.runs.folder import RESULT, RunFolder, going_on_without, locked, write_text
from mf_envs.interface import Array, Policy

# As printed in Wei, Yu and Yuan, arXiv:2407.04521.
_PAPERS_PARAMETERS = (0.1277, -0.0974, 0.6669, 0.0336, 0.4950, -0.1214)
_PAPERS_ERRORS = {
    5: (0.3672, 0.2489, 0.065394),
    10: (0.0590, 0.1627, 0.012267),
    20: (0.0935, 0.1092, 0.007223),
    40: (0.0472, 0.1241, 0.013517),
}
_PAPERS_CROWD = {
    "mfc": (-160.06, 2.04, 16.32, 150.83, 25.70, 1.83),
    "mfg": (-162.92, 1.54, 8.79, 167.85, 18.81, 0.0),
    "no control": (-350.34, 4.01, 49.61, 300.60, 0.0, None),
}
_CROWD_ROWS = ("reward", "final distance", "target cost", "crowd cost", "effort cost", "diagnostic gain, %")
_QUICK_SHARE = 0.01
_PERTURBATION = 0.1
_EPISODES = 8192


def reproduce(out: Path, quick: bool, seed: int, workers: int | None = None) -> list[Table]:
    """Run, or resume, whatever `out` lacks. `quick` plays a hundredth of the paper's episodes."""
    share = _QUICK_SHARE if quick else 1
    configs = {
        f"crowd-{objective}": RunConfig(
            CROWD, objective=objective, preset="paper", seed=seed, timesteps=round(10**7 * share)
        )
        for objective in ("mfc", "mfg")
    } | {
        f"portfolio-M{count}": RunConfig(
            PORTFOLIO,
            preset="paper",
            seed=seed,
            timesteps=round(10**7 * share) * count,
            settings={"test_policies": count},
        )
        for count in _PAPERS_ERRORS
    }
    with locked(out):
        jobs = [(config, out / name) for name, config in configs.items()]
        for job in jobs:
            _check_is_ours(*job)
        finished = tqdm(run_jobs(_run, jobs, workers, None), total=len(jobs), unit=" runs", disable=None)
        results = {folder.name: result for (_, folder), result in finished}
        failures = [
            f"Failed: {name}. {result}" for name, result in results.items() if isinstance(result, BaseException)
        ]
        good = {name: result for name, result in results.items() if isinstance(result, dict)}
        notes = (*failures, *["A quick look, at a hundredth of the paper's episodes."] * quick)
        tables = [dataclasses.replace(make(good), notes=notes) for make in (_parameters, _sensitivity, _crowd)]
        for name, form in (("tables.md", Table.markdown), ("tables.tex", Table.latex)):
            with going_on_without(out / name):
                write_text(out / name, "\n".join(map(form, tables)))
    return tables


def _check_is_ours(config: RunConfig, path: Path) -> None:
    if RunFolder(path).is_taken():
        stored = RunFolder(path).read()["config"]
        if any(stored.get(key) != getattr(config, key) for key in ("env", "objective", "preset", "seed", "timesteps")):
            raise ValueError(f"{path} holds a run with another seed or size. Choose another --out.")


def _run(job: tuple[RunConfig, Path]) -> dict[str, Any]:
    (config, path), options = job, training.Options(score=False)
    if (path / RESULT).is_file() and (result := json.loads((path / RESULT).read_bytes())).get("reproduced"):
        return result
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "An estimate that averages")  # it is the paper's choice, not the user's
        result = (
            training.resume(path, options)
            if RunFolder(path).is_taken()
            else training.train(config, path, False, options)
        )
    if config.env == CROWD:
        agent = load(path)
        result["crowd"] = [*_crowd_figures(agent), _diagnostic_gain(agent)]
        plot_run(agent, path)
    RunFolder(path).write_result(result | {"reproduced": True})
    return result


def _crowd_figures(policy: Any) -> list[float]:
    score = mf_envs.evaluate(CROWD, policy, episodes=_EPISODES)
    return [
        score.reward,
        score.statistics["final_distance"],
        *(-score.parts[name] for name in ("target", "crowd", "effort")),
    ]


@dataclasses.dataclass
class _Shifted:
    policy: Policy
    shift: Array

    def sample(self, observations: Array, rng: np.random.Generator) -> tuple[Array, Array | None]:
        actions, log_probs = self.policy.sample(observations, rng)
        return actions + self.shift, log_probs


def _diagnostic_gain(policy: Policy) -> float:
    """The best gain, in percent, when everyone shifts the mean action along one axis."""
    shifts = _PERTURBATION * np.array([[0, 0], [1, 0], [-1, 0], [0, 1], [0, -1]])
    rewards = [mf_envs.evaluate(CROWD, _Shifted(policy, shift), episodes=2048).reward for shift in shifts]
    return 100 * (max(rewards) - rewards[0]) / abs(rewards[0])


def _parameters(results: dict[str, dict[str, Any]]) -> Table:
    rows = [["paper", *map(number, _PAPERS_PARAMETERS)]]
    if result := results.get("portfolio-M20"):
        true, ours = ([*result[key]["theta"], *result[key]["psi"]] for key in ("true_parameters", "parameters"))
        rows = [["true", *map(number, true)], *rows, ["ours", *map(number, ours)]]
    return Table("The portfolio's parameters", ["", *NAMES], rows)


def _sensitivity(results: dict[str, dict[str, Any]]) -> Table:
    names, rows = ("E_theta", "E_psi", "value_rmse"), []
    for count, papers in _PAPERS_ERRORS.items():
        ours = results.get(f"portfolio-M{count}", {}).get("errors", {})
        rows.append(
            [
                str(count),
                *(number(x, 3) for name, paper in zip(names, papers, strict=True) for x in (ours.get(name), paper)),
            ]
        )
    return Table(
        "Sensitivity to the number of test policies",
        ["M", *(cell for name in names for cell in (name, "paper"))],
        rows,
    )


def _crowd(results: dict[str, dict[str, Any]]) -> Table:
    ours = {name: results.get(f"crowd-{name}", {}).get("crowd", [None] * 6) for name in ("mfc", "mfg")}
    ours["no control"] = [*_crowd_figures(lambda observations: np.zeros((len(observations), 2))), None]
    rows = [
        [
            label,
            *(number(column[name][index], 5 if index == 0 else 4) for name in ours for column in (ours, _PAPERS_CROWD)),
        ]
        for index, label in enumerate(_CROWD_ROWS)
    ]
    return Table("The crowd", ["", "MFC", "paper", "MFG", "paper", "no control", "paper"], rows)
