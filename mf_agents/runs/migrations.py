"""From a run's state in an earlier format to today's. Each step works on arrays alone, so no later code changes it."""

import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from mf_agents.common.action_units import ActionMap
from mf_agents.runs.config import ALGORITHMS, CUSTOM
from mf_envs.arguments import warn
from mf_envs.interface import Array

State = dict[str, Any]

_RENAMED_IN_2 = {
    "value_network": "critic.network",
    "value_frame": "critic.frame",
    "policy_network": "gibbs.network",
    "action_frame": "gibbs.frame",
    "state_frame": "inputs.frame",
}
_COMPONENT_LOGITS_IN_2 = (0, -1, -2)  # equal components of equal weight could never part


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
    """The same J and policy: no weight on a circle's waves, three components that coincide, and no shear.

    The regressions for the drift and for the externality have no counterpart. The dynamics model learns them anew.
    """
    new = {}
    for name, array in old.items():
        part, rest = name.split(".", 1)
        if part in _RENAMED_IN_2:
            new[f"{_RENAMED_IN_2[part]}.{rest}"] = array
    for name in (f"{part}.network.{layer}.weight" for part in ("critic", "gibbs") for layer in ("first", "direct")):
        new[name] = np.pad(new[name], ((0, 0), (0, 2 * dim)))
    added = len(_COMPONENT_LOGITS_IN_2) * (2 * action_dim + 1)
    for layer in ("gibbs.network.last", "gibbs.network.direct"):
        new[f"{layer}.weight"] = np.pad(new[f"{layer}.weight"], ((0, added), (0, 0)))
        new[f"{layer}.bias"] = np.pad(new[f"{layer}.bias"], (0, added))
    new["gibbs.network.last.bias"][-len(_COMPONENT_LOGITS_IN_2) :] = _COMPONENT_LOGITS_IN_2
    # The policy's reach was about the normalisation, and is now about the recent data.
    new["inputs.frame.recent"] = np.stack([new["inputs.frame.centre"], np.log(new["inputs.frame.scale"])])
    if action_dim > 1:
        new["gibbs.shear"] = np.zeros((action_dim, action_dim), np.float32)
    return new | {
        "inputs.circles.ends": np.array([[np.inf] * dim, [-np.inf] * dim], np.float32),
        "inputs.circles.tallies": np.zeros((5, dim), np.float32),
        "inputs.circles.periods": np.zeros(dim, np.float32),
    }


def _to_format_3(state: State) -> State:
    """Format 3 records the kinds of coordinate, and a baseline's unit."""
    config, learner, task = state["config"], state["learner"], state["task"]
    task["record"]["state_coordinates"] = []
    if config["algo"] != "q":
        learner |= {"unit": _baselines_unit(task, config["settings"]), "updates": learner.get("updates", 0)}
        config["settings"]["action_unit"] = 0
        return state | {"config": migrated_config(config)}
    guard, peak, tally = learner["safeguard"], learner["peak"], learner.pop("clipping", None) or {}
    guard |= zip(("undone", "spread", "level", "age", "failures", "calm_rounds"), guard.pop("counts"), strict=True)
    peak |= zip(("first", "level", "highest"), peak.pop("levels"), strict=True)
    share = tally.get("clipped", 0) / (tally.get("actions") or 1)
    learner["clipped"] = {
        "rounds": learner["round"] * bool(tally),
        "share": share,
        "last_round": tally.get("last_round", 0),
    }
    if config["update"] == "adam" and learner["update"]:
        learner["update"]["trust_region"] = learner["update"].pop("pace")
    if config["model"] == "neural":
        _networks_to_format_3(state)
    return state


def _networks_to_format_3(state: State) -> None:
    config, learner, task, guard = state["config"], state["learner"], state["task"], state["learner"]["safeguard"]
    (lows, _), periods = learner["model"]["inputs.circles.ends"], learner["model"]["inputs.circles.periods"]
    for axis, (low, period) in enumerate(zip(lows.tolist(), periods.tolist(), strict=True)):
        values, name = np.unique(learner["flow"][0][..., axis]).tolist(), f"state {axis + 1}"
        kind = ["Finite", name, values] if 1 < len(values) <= 8 < learner["flow"][0].size else ["Real", name]
        task["record"]["state_coordinates"].append(["Periodic", name, low, low + period] if period else kind)
    if config["update"] == "adam" and not learner["model"]["gibbs.confined"]:
        # Format 1's policy is clipped, and must act so. A level that no round can reach has its next one undone, back
        # to the same weights cut off at the limits. Short steps then keep a planner from sliding towards the game
        # before its new model of the dynamics shows the externality.
        guard["good"] = {"model": learner["model"] | {"gibbs.confined": True}, "flow": learner["flow"]}
        guard |= {"level": 1e12, "spread": max((abs(row["reward"]) for row in state["history"][-1:]), default=1)}
        region = {"limit": 0.5, "caution": 0.1 if config["objective"] == "mfc" else 2.0}
        learner["update"] = _NO_MOMENTS | {"trust_region": region}
    limits = np.array([task["action_low"], task["action_high"]], np.float32)[..., None]
    for kept in filter(
        None, (learner, learner["best"], guard["good"], *guard["earlier"], learner["peak"]["parameters"])
    ):
        weights = kept["model"] = _renamed(kept["model"])
        is_cut = weights.pop("gibbs.confined")
        weights["gibbs.cuts"] = limits if is_cut else np.broadcast_to([[[-1e18]], [[1e18]]], limits.shape).copy()
        weights["gibbs.room"] = np.array(4.0 * bool(is_cut))
    if model := learner["memory"].pop("step_model", None):
        learner["memory"]["dynamics_model"] = model | {"modules": _renamed(model["modules"])}
        for name in ("rewards", "terminal", "moves"):
            model[name]["perturbed"] = model[name].pop("probes")


def _renamed(weights: dict[str, Array]) -> dict[str, Any]:
    return {
        name.replace(".frame.", ".normalised.").replace("line.", "linear."): array
        for name, array in weights.items()
        if ".circles." not in name
    }


def _to_format_4(state: State) -> State:
    """Format 4's default networks have more inputs and outputs, and its average holds whole sets of weights."""
    config, learner = state["config"], state["learner"]
    if config["algo"] != "q":
        return state
    count, flat, guard = learner["average"]["count"], learner["average"]["mean"], learner["safeguard"]
    del learner["peak"], guard["earlier"], guard["calm_rounds"]
    mean = {"model": _with_parameters(learner["model"], flat) if count else {}, "flow": learner["flow"]}
    if config["model"] == "neural":
        kinds = [each[0] for each in state["task"]["record"]["state_coordinates"]]
        circles = np.array([kind == "Periodic" for kind in kinds] or [False] * state["task"]["state_dim"])
        for each in (learner, mean, learner["best"], guard["good"]):
            if each.get("model"):
                each["model"] = _networks_to_format_4(each["model"], each["flow"][0][:, 0], circles)
        if config["update"] != CUSTOM:  # its moments have the old networks' shapes
            learner["update"] = learner["update"] | _NO_MOMENTS if "layers" in learner["update"] else {}
        if model := learner["memory"].get("dynamics_model"):
            _dynamics_to_format_4(model, circles)
            learner["memory"]["gain_left"] |= {"latest": None, "steps": 0.0}
            learner["memory"]["own_value"] = {"rounds": [], "count": 0}
    learner["average"] = {"stage": 0 if count else -1, "count": count, "mean": mean["model"], "earlier": []}
    return state


_NO_MOMENTS = {"steps": 0, "layers": [], "last_move": None}


def _with_parameters(weights: dict[str, Array], flat: Array) -> dict[str, Array]:
    layers = [f"{layer}.{part}" for layer in ("first", "second", "last", "direct") for part in ("weight", "bias")]
    names = [*(f"critic.network.{x}" for x in layers), "gibbs.shear", *(f"gibbs.network.{x}" for x in layers)]
    sizes = {name: weights[name].size for name in names if name in weights}
    parts = zip(sizes, np.split(flat.astype(np.float32), np.cumsum(list(sizes.values()))[:-1]), strict=True)
    return weights | {name: part.reshape(weights[name].shape) for name, part in parts}


def _with_inputs(weights: dict[str, Array], network: str, count: int, circles: Array) -> dict[str, Array]:
    """They have no weight, and come before the sines and cosines. Of those only the circles' were ever more than 0."""
    changed = {}
    for name in (f"{network}.first.weight", f"{network}.direct.weight"):
        leading, waves = np.split(weights[name], [-2 * len(circles)], axis=1)
        changed[name] = np.hstack([np.pad(leading, ((0, 0), (0, count))), waves[:, np.tile(circles, 2)]])
    return weights | changed


def _networks_to_format_4(weights: dict[str, Array], flow: Array, circles: Array) -> dict[str, Array]:
    dim = flow.shape[-1]
    for network in ("critic.network", "gibbs.network"):
        weights = _with_inputs(weights, network, dim + 16, circles) | {f"{network}.gate": np.zeros((1, 7), np.float32)}
    frequencies = np.eye(dim)[np.arange(8) % dim] * 0.75 * np.arange(1, 9)[:, None]
    weights["inputs.frequencies"] = frequencies / weights["inputs.normalised.scale"]
    for name in (f"critic.network.{layer}.{part}" for layer in ("last", "direct") for part in ("weight", "bias")):
        weights[name] = np.concatenate([weights[name], np.zeros((dim, *weights[name].shape[1:]), np.float32)])
    weights["critic.uses_densities"] = np.ones((), np.float32)
    spreads = np.hypot(flow.std(axis=1), 0.1 * weights["inputs.normalised.scale"])
    weights = {name: array for name, array in weights.items() if not name.startswith("critic.own.")}
    return weights | {"inputs.means": flow.mean(axis=1), "inputs.spreads": spreads}


def _dynamics_to_format_4(model: State, circles: Array) -> None:
    for name in ("rewards", "terminal", "moves"):
        weights = _with_inputs(model["modules"], f"{name}.network.features", 0, circles)
        weights = model["modules"] = _with_inputs(weights, f"{name}.network.head", 0, circles)
        model[name]["optimiser"] = _NO_MOMENTS
        if name != "moves":  # its linear model gains the squares, of which it has no sums
            inputs = len(old := weights[f"{name}.linear.weights"]) - 1
            weights[f"{name}.linear.weights"] = np.pad(old, ((0, inputs), (0, 0)))
            weights[f"{name}.linear.sums"] = np.zeros((1 + 2 * inputs, 2 + 2 * inputs))


def _baselines_unit(task: State, settings: dict[str, Any]) -> Array:
    low, high = np.array([task["action_low"], task["action_high"]], np.float32)
    span = (high - low) * settings.get("action_range", 1)
    return (
        span / 2 * settings["action_unit"]
        if settings["action_unit"]
        else np.clip(settings["action_scale"], span / 400, span / 8)
    )


def _with_units(state: State, lockstep: Any) -> State:
    """A run from before wrappers were undone may have learnt in a wrapper's units, of which it holds no record."""
    task, bound = state["task"], state["config"].get("parameters", {}).get("action_bound")
    bounds = task["action_low"], task["action_high"]
    whole = ActionMap.unchanged(*np.outer([-1, 1], np.full(len(bounds[0]), bound))) if bound else None
    if not np.isfinite(bounds).all():  # ClipAction hid the problem's own
        bounds = (
            (whole.low, whole.high)
            if whole
            else (lockstep.task.action_low, lockstep.task.action_high)
            if lockstep
            else bounds
        )
        task["action_low"], task["action_high"] = bounds
    units, clips, warnings = ActionMap.unchanged(*bounds), False, []
    if lockstep and np.allclose(bounds, [lockstep.action_map.low, lockstep.action_map.high]):
        units, clips = lockstep.action_map, lockstep.narrowed
    elif whole and not units.reaches(whole.low, whole.high):
        units, warnings = whole.stretched_over(*bounds), [_RESCALED]
    stored = {"learner": vars(units), "env": vars(units), "clips": clips}
    return state | {"units": stored, "caveats": state["caveats"] + warnings, "warnings": warnings}


_RESCALED = (
    "This run learnt through a wrapper with other bounds on its actions, of which it holds no record. It is taken to "
    "be RescaleAction. If it was not, pass the wrapped environment: load(path, env=env)."
)
_STEPS: tuple[Callable[[State], State], ...] = (_to_format_2, _to_format_3, _to_format_4)
FORMAT = 1 + len(_STEPS)


def migrated(state: State, lockstep: Any) -> State:
    """`lockstep` is the environment that the run is opened with, if any."""
    state = {"caveats": [], "behaviour": [], "warnings": []} | state
    state = state if state.get("units") else _with_units(state, lockstep)
    for step in _STEPS[state["format"] - 1 :]:
        state = step(state)
    return state | {"format": FORMAT}


def migrated_config(config: dict[str, Any]) -> dict[str, Any]:
    """An earlier run's `config.toml` holds settings that nothing reads."""
    if not isinstance(settings := config.get("settings"), dict) or "action_unit" not in settings:
        return config
    if settings["action_unit"]:
        warn("The setting action_unit is gone, and action_scale takes its place. Drop it from the file.")
    unread = {
        "action_unit",
        *{"a2c": ("epochs", "clip_range"), "sac": ("action_noise",)}.get(str(config.get("algo")), ()),
    }
    return config | {"settings": {name: value for name, value in settings.items() if name not in unread}}


def migrated_trial(result: dict[str, Any], algo: str, objective: str) -> dict[str, Any]:
    """A comparison's stored result."""
    if int(result["format"]) > 1 or algo not in ALGORITHMS:
        return result
    maker = "q-learner" if algo == "q" else "settings"
    note = f"An earlier release's {maker} made this stored result. For today's, use a new --out."
    cohort = {"planners_cohort": 4} if algo != "q" and objective == "mfc" else {}
    return result | cohort | {"notes": [*result.get("notes", ()), note]}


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
