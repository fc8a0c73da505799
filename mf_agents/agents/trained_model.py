"""A user's own Stable-Baselines3 model as a policy, with all that can be learnt of how it was trained."""

from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import VectorObservationWrapper
from stable_baselines3.common.off_policy_algorithm import OffPolicyAlgorithm
from stable_baselines3.common.vec_env import DummyVecEnv, VecEnv, VecNormalize, unwrap_vec_normalize

from mf_agents.agents.env_source import EnvSource, bounds_difference
from mf_agents.agents.units import Units
from mf_agents.baselines.policy import SB3Policy
from mf_agents.baselines.vec_env import CohortVecEnv
from mf_agents.common.action_units import ActionMap
from mf_agents.common.wrappers import Wrappers, ask_views, space
from mf_envs.checks import warn
from mf_envs.interface import Array, Policy
from mf_envs.problems.base import Problem
from mf_envs.problems.identity import identify

_PASS_STATISTICS = (
    "Save them with env.save(path), and pass as_policy(model, VecNormalize.load(path, venv)). "
    "If its observations were never normalised, pass normalize=False."
)
_MESHES = np.arange(1, 2001)


def as_policy(model: Any, normalize: Any = None, *, env: Any = None) -> Policy:
    """A Stable-Baselines3 model as a policy with a density, for `mf_envs.evaluate`.

    Args:
        model: A trained PPO, A2C, SAC, TD3 or DDPG model.
        normalize: The `VecNormalize` that it needs, or False if it needs none. By default it is the model's own, which
            a model loses when it is saved.
        env: The environment that it trained on, wrappers and all. By default that too is the model's own.
    """
    if normalize and not hasattr(normalize, "normalize_obs"):
        raise ValueError(f"normalize must be a VecNormalize, not {type(normalize).__name__}. Use VecNormalize.load.")
    return _TrainedModel(model, normalize, env)


class _TrainedModel:
    def __init__(self, model: Any, normalize: Any, env: Any) -> None:
        if not normalize and isinstance(env, VecEnv):
            normalize = unwrap_vec_normalize(env) or normalize
        self._policy, self._observations = SB3Policy(model, normalize, 1.0), model.observation_space
        plain = ActionMap.unchanged(model.action_space.low, model.action_space.high)
        self._units, self._source = Units(plain, plain), EnvSource(None, {})
        # Faults make a score wrong, and doubts may.
        self._faults: list[str] = []
        self._doubts: list[str] = []
        inner = _gymnasium_env(model.get_env() if env is None else env)
        if inner is not None and (env is not None or ask_views(inner, "public_record")):
            self._read_env(inner, model)
        if normalize is not False and not self._faults:
            self._check_statistics(model, normalize or model.get_vec_normalize_env())
        for message in self._faults + self._doubts:
            warn(message)

    def sample(self, observations: Array, rng: np.random.Generator | None) -> tuple[Array, Array | None]:
        return self._units.in_problem(*self._policy.sample(observations, rng))

    def scoring_caveats(self, env_id: str, problem: Problem) -> list[str]:
        if self._faults:
            raise ValueError(self._faults[0])
        shapes = (1 + problem.state_dim,), (problem.action_dim,)
        if (ours := (self._observations.shape, np.shape(self._units.learner.low))) != shapes:
            raise ValueError(
                f"This model's observations and actions have the shapes {ours}, and those of {env_id} have {shapes}. "
                "Train it on that problem, with no wrapper that changes them."
            )
        if difference := self._source.difference(*identify(env_id, problem)):
            return [f"The model learnt on {difference}. Give evaluate the same id and keywords.", *self._doubts]
        difference = bounds_difference(self._units.learner, problem)
        latest = float(self._observations.high[0])
        if not (difference or self._source.env_id or np.isclose(latest, problem.horizon)):
            difference = f"observations whose time goes up to {latest:g} (here horizon={problem.horizon:g})"
        fix = "If a wrapper did that, pass it: as_policy(model, env=env). If not, give evaluate the same keywords."
        return [f"The model learnt on {difference}. {fix}"] * bool(difference) + self._doubts

    def _read_env(self, env: Any, model: Any) -> None:
        try:
            source = EnvSource.of(env, None)
        except ValueError as error:
            self._faults.append(f"This model cannot be scored. {error}")
            return
        assert source.lockstep
        if (actions := space(env, "action")) != model.action_space:
            raise ValueError(
                f"env has the actions {actions}, and the model {model.action_space}. Pass the model's own."
            )
        if changer := _changes_observations(source.lockstep.wrappers):
            self._faults.append(
                f"This model learnt through {changer}, so it cannot be scored on the problem's own observations. "
                "Use VecNormalize in its place, or score an object of your own with sample(observations, rng)."
            )
        # Stable-Baselines3 clips to its own space, so the map holds within that alone.
        self._units = Units.of_wrapper(source.lockstep)
        self._source = source.without_env()

    def _check_statistics(self, model: Any, normalize: Any) -> None:
        if not model.num_timesteps:
            return
        if isinstance(normalize, VecNormalize) and normalize.norm_obs and normalize.obs_rms.count < 2:  # type: ignore[attr-defined]
            self._faults.append(f"This VecNormalize is new, and lacks the model's statistics. {_PASS_STATISTICS}")
        elif normalize is None and (normalised := _was_normalised(model)) is not False:
            verb, messages = ("learnt", self._faults) if normalised else ("seems to have learnt", self._doubts)
            messages.append(
                f"This model {verb} on normalised observations, and a saved model keeps none of VecNormalize's "
                f"statistics. {_PASS_STATISTICS}"
            )


def _gymnasium_env(env: Any) -> Any:
    """What lies inside a `VecEnv`, if that is in this process."""
    if not isinstance(env, VecEnv):
        return env
    core = env.unwrapped
    return core.envs[0] if isinstance(core, DummyVecEnv) else core.env if isinstance(core, CohortVecEnv) else None


def _changes_observations(wrappers: Wrappers) -> str | None:
    for layer in wrappers.layers:
        name = type(layer).__name__
        if name in ("NormalizeObservation", "DelayObservation"):  # these remember what they are shown
            return name
        if isinstance(layer, gym.ObservationWrapper | VectorObservationWrapper):
            shape = layer.env.observation_space.shape or ()
            probe = np.linspace(0.25, 0.75, int(np.prod(shape)), dtype=np.float32).reshape(shape)
            change = layer.observation if isinstance(layer, gym.ObservationWrapper) else layer.observations
            if not np.allclose(change(probe.copy()), probe):
                return name
    return None


def _was_normalised(model: Any) -> bool | None:
    """Read off the time in the last observation that the model kept. None means that it may have been."""
    last, original = model._last_obs, model._last_original_obs  # noqa: SLF001
    off_policy = isinstance(model, OffPolicyAlgorithm)  # these keep an original with or without VecNormalize
    if original is None or last is None:
        return False if original is None or off_policy else None
    time, before, horizon = float(last[0, 0]), float(original[0, 0]), float(model.observation_space.high[0])
    if not 0 <= time <= horizon:
        return True
    # A true time lies on the problem's mesh, whose number of steps the model does not know.
    if off_policy:
        steps = horizon / (time - before) if time > before else 0.5
        on_mesh = time in (0, before) or abs(steps - round(steps)) < 1e-3 + 3e-7 * steps**2
    else:
        taken = model.num_timesteps // model.n_envs - np.array([[0], [1]])  # a callback saves in mid-step
        on_mesh = time == 0 or bool(np.isclose(taken % _MESHES / _MESHES * horizon, time, 3e-7, 0).any())
    return False if on_mesh else None
