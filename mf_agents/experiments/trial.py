"""One cell of a comparison: train one algorithm with one seed, and score it on the way and at the end."""

import dataclasses
import hashlib
import json
import re
import time
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np

import mf_envs
from mf_agents.baselines.settings import DEFAULT_BUDGETS, agents_that_fill, default_settings
from mf_agents.experiments import data_files
from mf_agents.experiments.fingerprint import fingerprint
from mf_agents.experiments.scheduling import warnings_as_notes
from mf_agents.runs.config import RunConfig
from mf_agents.runs.folder import library_versions
from mf_envs.registry import make_problem
from mf_envs.scoring.score import NO_DENSITY
from mf_envs.user_code import import_user_module

IDLE = "do nothing"
CURVE_SHARES = (0.1, 0.25, 0.5)
_CURVE_EPISODES = 2048
_OWN_ENVS, _OWN_COHORT = 128, 64
_SCORING_SEED = 1_000_000


@dataclass(frozen=True)
class Trial:
    """`algo` is a built-in name, `IDLE`, or a user's `module:function`. `imports` register users' problems."""

    env: str
    objective: str
    algo: str
    seed: int
    timesteps: int
    episodes: int | None = None
    parameters: dict[str, Any] = field(default_factory=dict)
    imports: tuple[str, ...] = ()

    def __str__(self) -> str:
        return f"{self.env}, {self.algo}" + f", {self.objective}, seed {self.seed}" * (self.algo != IDLE)

    @property
    def name(self) -> str:
        """A file's name, which changes with anything that would change the result."""
        content = json.dumps(dataclasses.asdict(self) | {"imports": None}, sort_keys=True)
        words = re.sub(r"[^A-Za-z0-9]+", "-", f"{self.env} {self.objective} {self.algo} {self.seed}")
        return f"{words[:120]}-{hashlib.sha256(content.encode()).hexdigest()[:8]}"


def find_algorithm(name: str) -> Any:
    module, _, function = name.rpartition(":")
    try:
        return getattr(import_user_module(module), function)
    except (ImportError, AttributeError, TypeError, ValueError) as error:
        raise ValueError(
            f"Cannot find the algorithm {name!r}: {error}. Write module:function, or path.py:function."
        ) from None


def run_trial(trial: Trial) -> dict[str, Any]:
    """Its results, with the code and the libraries that this process ran it on."""
    data_files.watch_reads()
    for module in trial.imports:
        import_user_module(module)
    code = fingerprint(trial.env, trial.parameters, trial.algo, in_worker=True)
    # A compiled reader opens its file unseen, but a keyword usually names it.
    for value in vars(make_problem(trial.env, **trial.parameters)).values():
        if isinstance(value, str | Path):
            data_files.note_read(value)
    with warnings_as_notes() as warned:
        curve, notes = _play(trial)
    notes += warned
    is_handicapped = trial.algo in DEFAULT_BUDGETS and trial.objective == "mfc"
    return ({"planners_cohort": default_settings(trial.algo, "mfc").cohort_size} if is_handicapped else {}) | {
        "versions": library_versions(),
        "code": code,
        "data": data_files.files_read() if code else {},
        "notes": [note for note in dict.fromkeys(notes) if note != NO_DENSITY],  # the table marks those rows
        "final": curve[-1],
        "curve": curve,
    }


def _play(trial: Trial) -> tuple[list[dict[str, Any]], list[str]]:
    """The curve, which ends with the final score, and that score's notes."""
    # Only a worker needs torch, so the process that hands out trials starts without it.
    from mf_agents.agents.base import Progress
    from mf_agents.agents.loading import build
    from mf_agents.common.learner import one_thread

    curve: list[dict[str, Any]] = []
    notes: list[str] = []

    def point(policy: Any, transitions: int, seconds: float, episodes: int | None) -> dict[str, Any]:
        score = mf_envs.evaluate(
            trial.env, policy, seed=_SCORING_SEED + trial.seed, episodes=episodes, **trial.parameters
        )
        notes[:] = score.notes
        names = ("reward", "stderr", "regret", "exploitability", "exploitability_stderr", "includes_entropy")
        return {"transitions": transitions, "seconds": seconds} | {name: getattr(score, name) for name in names}

    def on_the_way(progress: Progress) -> None:
        reached = sum(progress.transitions >= share * trial.timesteps for share in CURVE_SHARES)
        if reached > sum(curve[-1]["transitions"] >= share * trial.timesteps for share in CURVE_SHARES if curve):
            curve.append(point(progress.agent, progress.transitions, progress.seconds, _CURVE_EPISODES))

    with one_thread():
        if trial.algo == IDLE:
            space: Any = gym.make(trial.env, **trial.parameters).action_space
            final = point(lambda observations: np.zeros((len(observations), *space.shape)), 0, 0.0, trial.episodes)
        elif ":" in trial.algo:
            final = point(*_train_users(trial), trial.episodes)
        else:
            agent = build(_config(trial)).resume(on_the_way)
            final = point(agent, agent.transitions, agent.seconds, trial.episodes)
    return [*(row for row in curve if row["transitions"] < final["transitions"]), final], notes


def _config(trial: Trial) -> RunConfig:
    config = RunConfig(
        trial.env, trial.algo, trial.objective, seed=trial.seed, timesteps=trial.timesteps, parameters=trial.parameters
    )
    if trial.algo == "q":  # the closed form is told the answer's shape, so a fair comparison takes the networks
        return dataclasses.replace(config, model="neural")
    episodes = trial.timesteps / make_problem(trial.env, **trial.parameters).steps
    settings = agents_that_fill(default_settings(trial.algo, trial.objective), trial.objective, episodes)
    return dataclasses.replace(config, settings=settings)


class _Metered(gym.vector.VectorWrapper):
    """Counts what a user's algorithm spends, so that the table shows it."""

    transitions = 0

    def step(self, actions: Any) -> Any:
        result = self.env.step(actions)
        self.transitions += self.num_envs * ("reward_rate" in result[4])
        return result


def _train_users(trial: Trial) -> tuple[Any, int, float]:
    algorithm = find_algorithm(trial.algo)
    env = _Metered(gym.make_vec(trial.env, _OWN_ENVS, cohort_size=_OWN_COHORT, **trial.parameters))
    began = time.perf_counter()
    policy = algorithm(env, trial.objective, trial.timesteps, trial.seed)
    return policy, env.transitions, time.perf_counter() - began
