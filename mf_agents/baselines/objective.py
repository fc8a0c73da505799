"""What makes Stable-Baselines3 maximise the problem's objective, in units that suit it."""

from typing import Any

import numpy as np
from gymnasium.spaces import Box
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.vec_env import VecEnvWrapper, VecNormalize
from stable_baselines3.common.vec_env.base_vec_env import VecEnvStepReturn

from mf_agents.baselines.vec_env import CohortVecEnv
from mf_envs.interface import Array
from mf_envs.sampling.clipping import without_clipped_entropy


class ActionUnits(VecEnvWrapper):
    """A Gaussian policy starts with a deviation of one, so one must be a sensible size of action."""

    def __init__(self, venv: CohortVecEnv, unit: Array) -> None:
        space: Any = venv.action_space
        self._unit = unit.astype(np.float32)
        super().__init__(venv, action_space=Box(space.low / self._unit, space.high / self._unit))

    def reset(self) -> Any:
        return self.venv.reset()

    def step_async(self, actions: Array) -> None:
        self.venv.step_async(actions * self._unit)

    def step_wait(self) -> VecEnvStepReturn:
        return self.venv.step_wait()


class EntropyBonus(BaseCallback):
    """Adds `-temperature log pi dt` to PPO's and A2C's rewards, before they enter the rollout buffer."""

    def __init__(self, cohorts: CohortVecEnv, normalize: VecNormalize, unit: Array, planner: bool) -> None:
        super().__init__()
        self._cohorts, self._normalize, self._planner = cohorts, normalize, planner
        self._log_unit = float(np.log(unit).sum())

    def _on_step(self) -> bool:
        record = self._cohorts.public_record
        space: Any = self._normalize.action_space
        log_probs = self.locals["log_probs"].cpu().numpy()
        log_probs = without_clipped_entropy(self.locals["actions"], log_probs, space.low, space.high)
        bonus = -record.temperature * record.dt * (log_probs - self._log_unit)
        self.locals["rewards"] += self._normalize.normalize_reward(
            self._cohorts.share(bonus) if self._planner else bonus
        )
        return True


class Recorder(BaseCallback):
    """Keeps each step's mean reward, and a few observations from which to measure the entropy."""

    def __init__(self, normalize: VecNormalize) -> None:
        super().__init__()
        self._normalize = normalize
        self.rewards: list[float] = []
        self.observations: list[Array] = []

    def _on_step(self) -> bool:
        self.rewards.append(float(self._normalize.old_reward.mean()))
        self.observations.append(np.asarray(self._normalize.old_obs)[:16])
        return True
