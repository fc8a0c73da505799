"""From a run's state in an earlier format to today's. Each step works on arrays alone, so no later code changes it."""

import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from mf_agents.runs.config import CUSTOM
from mf_envs.interface import Array

State = dict[str, Any]

_RENAMED_IN_2 = {
    "value_network": "critic.network",
    "value_frame": "critic.frame",
    "policy_network": "gibbs.network",
    "action_frame": "gibbs.frame",
    "state_frame": "inputs.frame",
}
_HUMP_LOGITS_IN_2 = (0, -1, -2)  # equal humps of equal weight could never part


def _to_format_2(state: State) -> State:
    """Format 2 has other default networks, keeps what the loop needs to undo a round, and rescales SAC and TD3."""
    config, learner = state["config"], state["learner"]
    if config["algo"] in ("sac", "td3"):  # their networks took the whole reach for their unit, and had one rate
        config["settings"] |= {"action_unit": 1.0, "actor_learning_rate": config["settings"]["learning_rate"]}
    if config["algo"] != "q":
        return state
    good, best, update = learner.pop("good"), learner["best"], learner["update"]
    if config["model"] == "neural":
        dims = state["task"]["state_dim"], len(state["task"]["action_low"])
        # Only training goes back to the good parameters, and it never clips.
        for policy, confined in ((learner, False), (best, False), (good, True)):
            if policy:
                policy["model"] = _widened_networks(policy["model"], *dims) | {"gibbs.confined": np.array(confined)}
        if config["update"] != CUSTOM:  # its moments have the old networks' shapes
            update = {}
    if update and config["update"] == "adam":
        update |= {"pace": {"limit": 0.5, "caution": 1.0}, "last_move": None}
    learner |= {
        "update": update,
        "safeguard": {"good": good, "earlier": [], "counts": [0, 0.0, None, 0, 0, 0]},
        "average": {"count": 0, "mean": np.zeros(1)},
        "peak": {"parameters": {}, "returned_to": False, "levels": [0.0, 0.0, 0.0], "late": []},
        "memory": {},
    }
    return state


def _widened_networks(old: dict[str, Array], dim: int, action_dim: int) -> dict[str, Array]:
    """The same J and policy: no weight on a circle's waves, three humps that coincide, and no shear.

    The regressions for the drift and for the effect on others have no counterpart. The step model learns them anew.
    """
    new = {}
    for name, array in old.items():
        part, rest = name.split(".", 1)
        if part in _RENAMED_IN_2:
            new[f"{_RENAMED_IN_2[part]}.{rest}"] = array
    for name in (f"{part}.network.{layer}.weight" for part in ("critic", "gibbs") for layer in ("first", "direct")):
        new[name] = np.pad(new[name], ((0, 0), (0, 2 * dim)))
    added = len(_HUMP_LOGITS_IN_2) * (2 * action_dim + 1)
    for layer in ("gibbs.network.last", "gibbs.network.direct"):
        new[f"{layer}.weight"] = np.pad(new[f"{layer}.weight"], ((0, added), (0, 0)))
        new[f"{layer}.bias"] = np.pad(new[f"{layer}.bias"], (0, added))
    new["gibbs.network.last.bias"][-len(_HUMP_LOGITS_IN_2) :] = _HUMP_LOGITS_IN_2
    # The policy's reach was about the frame, and is now about the recent data.
    new["inputs.frame.recent"] = np.stack([new["inputs.frame.centre"], np.log(new["inputs.frame.scale"])])
    if action_dim > 1:
        new["gibbs.shear"] = np.zeros((action_dim, action_dim), np.float32)
    return new | {
        "inputs.circles.ends": np.array([[np.inf] * dim, [-np.inf] * dim], np.float32),
        "inputs.circles.tallies": np.zeros((5, dim), np.float32),
        "inputs.circles.periods": np.zeros(dim, np.float32),
    }


_STEPS: tuple[Callable[[State], State], ...] = (_to_format_2,)
FORMAT = 1 + len(_STEPS)


def migrated(state: State) -> State:
    for step in _STEPS[state["format"] - 1 :]:
        state = step(state)
    return state | {"format": FORMAT}


# Under the file that marks each kind of folder: how its other files began, before their digests were kept.
_BEGINNINGS = {
    "checkpoint.npz": {
        "run.json": rb'\{\n  "format"',
        "config.toml": rb"(env|algo) = ",
        "result.json": rb'\{\n  "env"',
        "curve.csv": rb"round,transitions,|\n",
        "diagnostics.png": rb"\x89PNG.*Matplotlib",
        "parameters.png": rb"\x89PNG.*Matplotlib",
    },
    "trials": {
        "results.csv": rb"env,objective,algo,seed,",
        "curves.csv": rb"env,objective,algo,seed,|\n",
        "table.md": rb"Made by: mfq compare|### \S+-v\d",
        "table.tex": rb"% Made by: mfq compare|\\begin\{table\}.*\\caption\{\S+-v\d",
        "report.html": rb"<!doctype html>.*<title>Comparison</title>",
    },
    "crowd-no-control": {
        "results.json": rb'[\[{]\s*[{\s]*"(command|experiment)"',
        "tables.md": rb"### The portfolio's parameters",
        "tables.tex": rb"\\begin\{table\}.*\\caption\{The portfolio",
    },
}


def written_before_digests(folder: Path) -> list[Path]:
    """The files that an earlier release wrote there, as far as their first bytes tell."""
    found = []
    for marker, beginnings in _BEGINNINGS.items():
        for name, beginning in beginnings.items() if (folder / marker).exists() else ():
            if (path := folder / name).is_file() and re.match(beginning, path.read_bytes()[:400], re.DOTALL):
                found.append(path)
    return found
