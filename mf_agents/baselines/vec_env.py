"""A cohort environment as a Stable-Baselines3 `VecEnv`."""

from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AsyncVectorEnv, SyncVectorEnv
from stable_baselines3.common.vec_env import VecEnv
from stable_baselines3.common.vec_env.base_vec_env import VecEnvIndices, VecEnvStepReturn

from mf_agents.common.environments import final_step
from mf_agents.common.wrappers import Wrappers, is_vector, layers_of, public_record
from mf_envs.arguments import as_objective
from mf_envs.interface import Array

Infos = list[dict[str, Any]]


class CohortVecEnv(VecEnv):
    """A vector environment as a Stable-Baselines3 `VecEnv`, so that one shared policy plays every agent.

    An episode's last step also begins the next, as Stable-Baselines3 expects. The agents share one simulator, so
    seeds, options, attributes and methods are those of all of them.

    Args:
        env: From `gym.make_vec(id, ...)`, in any autoreset mode.
        objective: With `"mfc"`, each agent gets its cohort's mean reward in place of its own.
    """

    def __init__(self, env: Any, objective: str = "mfg") -> None:
        if not is_vector(env):
            raise ValueError("CohortVecEnv wraps a vector environment: gym.make_vec(id, num_envs=...).")
        self.env, self.public_record = env, public_record(env)
        self._planner = as_objective(objective) == "mfc"
        if self._planner and self.public_record.cohort_size == 1:
            raise ValueError("The planner's reward is a cohort's mean. Use gym.make_vec with cohort_size of 2 or more.")
        super().__init__(env.num_envs, env.single_observation_space, env.single_action_space)
        self.metadata = getattr(env, "metadata", {}) | self.metadata  # a video takes its speed from there

    def reset(self) -> Array:
        options, seed = self._options[0], self._seeds[0]
        self._reset_seeds()
        self._reset_options()
        return self._reset(seed=seed, **({"options": options} if options else {}))

    def _reset(self, **arguments: Any) -> Array:
        observations, info = self.env.reset(**arguments)
        self.reset_infos = _by_agent(info, self.num_envs)
        return np.array(observations)

    def set_options(self, options: list[dict[str, Any]] | dict[str, Any] | None = None) -> None:
        if isinstance(options, list) and any(repr(own) != repr(options[0]) for own in options):
            raise ValueError("The agents reset together, so they take the same options. Pass one dict.")
        super().set_options(options)

    def step_async(self, actions: Array) -> None:
        self._actions = actions

    def step_wait(self) -> VecEnvStepReturn:
        observations, rewards, ended, cut, info = self.env.step(self._actions)
        # Copies, since an environment may reuse its buffers, and Stable-Baselines3 keeps what it is given.
        observations, ended, done = np.array(observations), np.array(ended), ended | cut
        rewards = (self.share(rewards) if self._planner else rewards).astype(np.float32)
        if done.any() and not done.all():
            raise ValueError("Some agents' episodes ended before the others'. Give them all the same time limit.")
        infos = _by_agent(info, self.num_envs, {"TimeLimit.truncated": False})
        if done.all():
            final, _, restarted = final_step(observations, info)
            for own, row, terminated in zip(infos, final, ended, strict=True):
                own.pop("final_obs", None)
                own |= own.pop("final_info", {}) | {"terminal_observation": row, "TimeLimit.truncated": not terminated}
            if not restarted:
                observations = self._reset()
        return observations, rewards, done, infos

    def share(self, values: Array) -> Array:
        """Each agent's cohort's mean."""
        size = self.public_record.cohort_size
        return values.reshape(-1, size).mean(axis=1).repeat(size)

    def close(self) -> None:
        self.env.close()

    def get_images(self) -> list[Array | None]:
        return list(self.env.render() or [None])

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        owner = self._owner(attr_name)
        values = self._parts().get_attr(attr_name) if owner is None else [getattr(owner, attr_name)] * self.num_envs
        return [values[index] for index in self._get_indices(indices)]

    def set_attr(self, attr_name: str, value: Any, indices: VecEnvIndices = None) -> None:
        self._check_all(indices)
        if (owner := self._owner(attr_name)) is not None:
            setattr(owner, attr_name, value)
        elif self.has_attr(attr_name):
            self._parts().set_attr(attr_name, [value] * self.num_envs)
        else:
            raise AttributeError(
                f"Neither this environment nor a wrapper has {attr_name!r}, so setting it would do nothing. A "
                "problem's keywords are fixed: pass them to gym.make_vec."
            )

    def has_attr(self, attr_name: str) -> bool:
        try:
            return self._owner(attr_name) is not None or all(self._parts().call("has_wrapper_attr", attr_name))
        except AttributeError:
            return False

    def env_method(self, method_name: str, *args: Any, indices: VecEnvIndices = None, **kwargs: Any) -> list[Any]:
        self._check_all(indices)
        if (owner := self._owner(method_name)) is None:
            return list(self._parts().call(method_name, *args, **kwargs))
        return [getattr(owner, method_name)(*args, **kwargs)] * self.num_envs

    def env_is_wrapped(
        self, wrapper_class: type[gym.Wrapper[Any, Any, Any, Any]], indices: VecEnvIndices = None
    ) -> list[bool]:
        wrappers = Wrappers(self.env)
        is_wrapped = wrapper_class.__name__ in wrappers.names
        is_wrapped = is_wrapped or any(isinstance(layer, wrapper_class) for layer in wrappers.layers[:-1])
        return [is_wrapped for _ in self._get_indices(indices)]

    def _owner(self, name: str) -> Any:
        """The outermost layer that has this attribute, or None."""
        return next((layer for layer in layers_of(self.env) if hasattr(layer, name)), None)

    def _parts(self) -> SyncVectorEnv | AsyncVectorEnv:
        if not isinstance(core := layers_of(self.env)[-1], SyncVectorEnv | AsyncVectorEnv):
            raise AttributeError("Neither this environment nor a wrapper has such an attribute.")
        return core

    def _check_all(self, indices: VecEnvIndices) -> None:
        if len(list(self._get_indices(indices))) != self.num_envs:
            raise ValueError("The agents share one simulator, so a change applies to all of them. Drop indices.")


def _by_agent(info: Any, count: int, shared: dict[str, Any] | None = None) -> Infos:
    """A fresh dict for each agent, from Gymnasium's arrays and their masks, or from a list of dicts."""
    if isinstance(info, list):
        return [(shared or {}) | own for own in info]
    infos = [dict(shared or ()) for _ in range(count)]
    for name, values in info.items():
        if name.startswith("_") and name[1:] in info:
            continue
        if isinstance(values, dict):
            rows: Any = _by_agent(values, count)
        else:
            rows = np.array(values) if np.ndim(values) else [values] * count
        for own, row, has_it in zip(infos, rows, info.get(f"_{name}", [True] * count), strict=True):
            if has_it:
                own[name] = row
    return infos
