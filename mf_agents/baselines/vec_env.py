"""A cohort environment as a Stable-Baselines3 `VecEnv`."""

from typing import Any

import gymnasium as gym
import numpy as np
from stable_baselines3.common.vec_env import VecEnv
from stable_baselines3.common.vec_env.base_vec_env import VecEnvIndices, VecEnvStepReturn

from mf_agents.common.environments import final_step
from mf_agents.common.wrappers import is_vector, public_record
from mf_envs.checks import as_objective
from mf_envs.interface import Array


class CohortVecEnv(VecEnv):
    """A vector environment as a Stable-Baselines3 `VecEnv`, so that one shared policy plays every agent.

    An episode's last step also begins the next, as Stable-Baselines3 expects.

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

    def reset(self) -> Array:
        # The agents share one simulator, so the first of their seeds is the only one.
        observations, _ = self.env.reset(seed=self._seeds[0])
        self._reset_seeds()
        self._reset_options()
        return observations

    def step_async(self, actions: Array) -> None:
        self._actions = actions

    def step_wait(self) -> VecEnvStepReturn:
        observations, rewards, ended, cut, info = self.env.step(self._actions)
        if self._planner:
            rewards = self.share(rewards)
        done = ended | cut
        infos: list[dict[str, Any]]
        if not done.any():
            infos = [{} for _ in range(self.num_envs)]  # callers write into them, so each needs its own
        elif done.all():
            final, _, restarted = final_step(observations, info)
            infos = [
                {"terminal_observation": row, "TimeLimit.truncated": not terminated}
                for row, terminated in zip(np.array(final), ended, strict=True)
            ]
            if not restarted:
                observations, _ = self.env.reset()
        else:
            raise ValueError("Some agents' episodes ended before the others'. Give them all the same time limit.")
        return observations, rewards.astype(np.float32), done, infos

    def share(self, values: Array) -> Array:
        """Each agent's cohort's mean."""
        size = self.public_record.cohort_size
        return values.reshape(-1, size).mean(axis=1).repeat(size)

    def close(self) -> None:
        self.env.close()

    def get_images(self) -> list[Array | None]:
        return list(self.env.render() or [None])

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        owner = self.env if hasattr(self.env, attr_name) else self.env.unwrapped
        return [getattr(owner, attr_name)] * self._count(indices)

    def set_attr(self, attr_name: str, value: Any, indices: VecEnvIndices = None) -> None:
        self._check_all(indices)
        setattr(self.env, attr_name, value)

    def env_method(self, method_name: str, *args: Any, indices: VecEnvIndices = None, **kwargs: Any) -> list[Any]:
        self._check_all(indices)
        return [self.get_attr(method_name)[0](*args, **kwargs)] * self.num_envs

    def env_is_wrapped(
        self, wrapper_class: type[gym.Wrapper[Any, Any, Any, Any]], indices: VecEnvIndices = None
    ) -> list[bool]:
        return [False] * self._count(indices)

    def _count(self, indices: VecEnvIndices) -> int:
        return len(list(self._get_indices(indices)))

    def _check_all(self, indices: VecEnvIndices) -> None:
        if self._count(indices) != self.num_envs:
            raise ValueError("The agents share one simulator, so a change applies to all of them. Drop indices.")
