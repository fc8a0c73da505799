"""The wrappers between a learner and its problem, and what can be known of them before a step."""

import copy
import functools
import re
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.spaces import Box
from gymnasium.vector import AsyncVectorEnv, SyncVectorEnv, VectorActionWrapper

from mf_agents.common.action_units import ActionMap
from mf_envs.definition.record import PublicRecord
from mf_envs.interface import Array

_ADDED_BY_MAKE = ("PassiveEnvChecker", "OrderEnforcing")
# They are checked like any other, and only left out when a message names the suspects.
_WATCHERS = ("RecordEpisodeStatistics", "RecordVideo", "RenderCollection", "HumanRendering", "Monitor")


def is_vector(env: Any) -> bool:
    return hasattr(env, "num_envs")


def space(env: Any, kind: str) -> Any:
    """One agent's `"observation"` or `"action"` space."""
    return getattr(env, f"single_{kind}_space" if is_vector(env) else f"{kind}_space", None)


def ask_views(env: Any, name: str) -> list[Any] | None:
    """An attribute, or a method's result, from each environment beneath the wrappers. None if they lack it."""
    core = getattr(env, "unwrapped", env)
    if isinstance(core, SyncVectorEnv | AsyncVectorEnv):
        return list(core.call(name)) if all(core.call("has_wrapper_attr", name)) else None
    found = getattr(core, name, None)
    return None if found is None else [found() if callable(found) else found]


def public_record(env: Any) -> PublicRecord:
    records = [env.public_record] if hasattr(env, "public_record") else ask_views(env, "public_record")
    if not records:
        raise ValueError(
            "This environment has no public_record. Use one of mf_envs, or register a Problem of your own."
        )
    if any(record != records[0] for record in records):
        raise ValueError(
            "These environments differ in their horizon, steps, discount or temperature. Make them all alike."
        )
    return records[0]


class Wrappers:
    def __init__(self, env: Any) -> None:
        self._env, self._core = env, getattr(env, "unwrapped", env)

    @functools.cached_property
    def names(self) -> list[str]:
        """Outermost first, without those that `gym.make` always adds."""
        names = [type(layer).__name__ for layer in layers_of(self._env)[:-1]]
        if isinstance(self._core, SyncVectorEnv):
            names += [type(layer).__name__ for env in self._core.envs for layer in layers_of(env)[:-1]]
        elif isinstance(self._core, AsyncVectorEnv):
            for text in self._core.call("__str__"):
                names += names_in(text)
        return [name for name in dict.fromkeys(names) if name not in _ADDED_BY_MAKE]

    @property
    def has_suspects(self) -> bool:
        return bool(set(self.names) - set(_WATCHERS))

    @functools.cached_property
    def suspects(self) -> str:
        names = [name for name in self.names if name not in _WATCHERS] or self.names
        return " or ".join(names) or "This environment"

    @functools.cached_property
    def layers(self) -> list[Any]:
        """From the outermost wrapper to the view beneath them all, through the first of several environments."""
        layers = layers_of(self._env)
        if isinstance(self._core, SyncVectorEnv):
            return layers[:-1] + layers_of(self._core.envs[0])
        if isinstance(self._core, AsyncVectorEnv) and self.has_suspects:
            twin = self._core.env_fns[0]()  # the workers' own are out of reach
            twin.close()
            return layers[:-1] + layers_of(twin)
        return layers

    def action_map(self) -> ActionMap | None:
        """It is None if a wrapper does more than rescale and clip."""
        bare = space(self.layers[-1], "action")
        found: ActionMap | None = ActionMap.unchanged(bare.low, bare.high)
        for layer, inner in zip(self.layers[-2::-1], self.layers[:0:-1], strict=True):
            box = space(layer, "action")
            if found is None or not isinstance(box, Box) or box.shape != bare.shape:
                return None
            if isinstance(layer, gym.ActionWrapper):
                found = found.through(layer.action, box.low, box.high)
            elif isinstance(layer, VectorActionWrapper):
                found = found.through(functools.partial(_for_one_agent, layer), box.low, box.high)
            elif box != space(inner, "action") and box.is_bounded():
                found = found.stretched_over(box.low, box.high)  # a guess, which every step then checks
        return found


def names_in(text: str, watchers: bool = True) -> list[str]:
    """The wrappers in a text such as <ClipAction<MeanFieldEnv<id>>>, which crosses a pipe where they may not."""
    names = re.findall(r"<(\w+)(?=<[^<>]*<|<\w+ instance)", text)
    return [name for name in names if name not in _ADDED_BY_MAKE and (watchers or name not in _WATCHERS)]


def without_watchers(env: Any) -> Any:
    """A copy to try out, which leaves no trace in the original's episode, files or processes."""
    copies: dict[int, Any] = {}
    *outer, core = layers_of(env)
    try:
        if isinstance(core, AsyncVectorEnv):
            copies[id(core)] = SyncVectorEnv(core.env_fns, autoreset_mode=core.autoreset_mode)
        inner = [layer for part in getattr(core, "envs", ()) for layer in layers_of(part)]
        for layer in reversed(outer + inner):
            if type(layer).__name__ in _WATCHERS:
                copies[id(layer)] = copy.deepcopy(layer.env, copies)
        return copy.deepcopy(env, copies)
    except Exception as error:  # a user's wrapper may hold anything
        raise ValueError(
            f"{Wrappers(env).suspects} cannot be copied, to try out what it does ({error}). If it only watches, pass "
            "the environment without it as env=."
        ) from error


def _for_one_agent(layer: Any, action: Array) -> Array:
    return np.asarray(layer.actions(np.tile(action, (layer.num_envs, 1))))[0]


def layers_of(env: Any) -> list[Any]:
    layers, core = [env], getattr(env, "unwrapped", env)
    while layers[-1] is not core:
        layers.append(getattr(layers[-1], "env", core))
    return layers
