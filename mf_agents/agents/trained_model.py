"""A user's own Stable-Baselines3 model as a policy, if what it saw in training is known, or is told."""

import copy
from typing import Any

import numpy as np
from stable_baselines3.common.on_policy_algorithm import OnPolicyAlgorithm
from stable_baselines3.common.vec_env import (
    DummyVecEnv,
    VecCheckNan,
    VecEnv,
    VecEnvWrapper,
    VecMonitor,
    VecNormalize,
    VecVideoRecorder,
    unwrap_vec_normalize,
)

from mf_agents.agents.env_source import EnvSource, bounds_difference
from mf_agents.agents.units import Units
from mf_agents.baselines.policy import SB3Policy
from mf_agents.baselines.vec_env import CohortVecEnv
from mf_agents.common.action_units import ActionMap
from mf_agents.common.environments import LockstepEnv
from mf_agents.common.wrappers import Wrappers, ask_views, names_in, space, without_watchers
from mf_envs.checking.identity import identify
from mf_envs.definition.problem import Problem
from mf_envs.interface import Array, Policy

_TELL = (
    "If it trained under VecNormalize, pass as_policy(model, VecNormalize.load(path, venv)). If it trained through "
    "other wrappers, pass env=, with them. If it saw the bare problem, pass normalize=False."
)
_OWN_POLICY = "Train it without that wrapper, or score an object of your own with sample(observations, rng)."


def as_policy(model: Any, normalize: Any = None, *, env: Any = None) -> Policy:
    """A Stable-Baselines3 model as a policy with a density, for `mf_envs.evaluate`.

    A model that has just trained is read with its own environment. One that was loaded has kept nothing of that, so it
    needs `normalize` or `env`.

    Args:
        model: A trained PPO, A2C, SAC, TD3 or DDPG model.
        normalize: The `VecNormalize` that it trained under, or False for none.
        env: The environment that it trained on, wrappers and all.

    Raises:
        ValueError: What the model saw is unknown, or is not the problem's own observations and actions.
    """
    if normalize and not hasattr(normalize, "normalize_obs"):
        raise ValueError(f"normalize must be a VecNormalize, not {type(normalize).__name__}. Use VecNormalize.load.")
    if env is None and normalize is None and not _has_its_own_env(model):
        raise ValueError(f"This model was loaded, or given another environment, so what it saw is unknown. {_TELL}")
    return _TrainedModel(model, normalize, env)


def _has_its_own_env(model: Any) -> bool:
    """`learn` gives a model its logger, which is never saved, and its last observation, which `set_env` drops."""
    has_learnt_here = hasattr(model, "_logger") and getattr(model, "_last_obs", None) is not None
    # `set_parameters` leaves the count of steps at zero, but brings the optimiser's state.
    modules = model.policy.modules() if hasattr(model, "policy") else ()
    is_trained = any(getattr(getattr(module, "optimizer", None), "state", None) for module in modules)
    return has_learnt_here or not (is_trained or getattr(model, "num_timesteps", False))


class _TrainedModel:
    def __init__(self, model: Any, normalize: Any, env: Any) -> None:
        is_told = env is not None
        if env is None:
            env = model.get_env() if hasattr(model, "get_env") else None
            env = normalize if env is None and getattr(normalize, "venv", None) else env
        if normalize is None and isinstance(env, VecEnv):
            normalize = unwrap_vec_normalize(env)
        if normalize is None and is_told and _has_its_own_env(model):  # `env` may be the one inside its VecNormalize
            normalize = model.get_vec_normalize_env()
        self._policy, self._observations = SB3Policy(model, normalize or None, 1.0), model.observation_space
        plain = ActionMap.unchanged(model.action_space.low, model.action_space.high)
        self._units, self._source = Units(plain, plain), EnvSource(None, {})
        _check_statistics(model, normalize)
        if isinstance(env, VecEnv):
            _check_vec_wrappers(env)
        parts = _gymnasium_envs(env.unwrapped) if isinstance(env, VecEnv) else [env]
        units = []
        for part in parts:
            if part is not None and (is_told or ask_views(part, "public_record")):
                self._read_env(part, model)
                units.append(self._units)
        if any(other != self._units for other in units):
            raise ValueError("This model's environments rescale its actions in different ways. Pass one as env=.")

    def sample(self, observations: Array, rng: np.random.Generator | None) -> tuple[Array, Array | None]:
        return self._units.in_problem(*self._policy.sample(observations, rng))

    def scoring_caveats(self, env_id: str, problem: Problem) -> list[str]:
        shapes = (1 + problem.state_dim,), (problem.action_dim,)
        if (ours := (self._observations.shape, np.shape(self._units.learner.low))) != shapes:
            raise ValueError(
                f"This model's observations and actions have the shapes {ours}, and those of {env_id} have {shapes}. "
                "Train it on that problem, with no wrapper that changes them."
            )
        if difference := self._source.difference(*identify(env_id, problem)):
            return [f"The model learnt on {difference}. Give evaluate the same id and keywords."]
        difference = bounds_difference(self._units.learner, problem)
        if self._source.env_id:
            return [f"The model learnt on {difference}."] * bool(difference)
        if not (difference or np.isclose(latest := float(self._observations.high[0]), problem.horizon)):
            difference = f"observations whose time goes up to {latest:g} (here horizon={problem.horizon:g})"
        if difference:
            raise ValueError(
                f"The model learnt on {difference}, through a wrapper or on other parameters. Pass the environment "
                "that it trained on: as_policy(model, env=env)."
            )
        return []

    def _read_env(self, env: Any, model: Any) -> None:
        try:
            source = EnvSource.of(env, None)
            # On a copy, since the model may be in the middle of an episode.
            if Wrappers(env).has_suspects:
                LockstepEnv(without_watchers(env)).check_an_episode(rewards=False)
        except ValueError as error:
            raise ValueError(f"This model cannot be scored. {error}") from None
        assert source.lockstep
        if (actions := space(env, "action")) != model.action_space:
            raise ValueError(
                f"env has the actions {actions}, and the model {model.action_space}. Pass the model's own."
            )
        # Stable-Baselines3 clips to its own space, so the map holds within that alone.
        self._units = Units.of_wrapper(source.lockstep)
        self._source = source.without_env()


def _check_statistics(model: Any, normalize: Any) -> None:
    is_new = isinstance(normalize, VecNormalize) and normalize.norm_obs and normalize.obs_rms.count < 2  # type: ignore[attr-defined]
    if is_new and model.num_timesteps:
        raise ValueError(f"This VecNormalize is new, and lacks the model's statistics. {_TELL}")
    # An on-policy model keeps the observation from before normalising only if there was a VecNormalize.
    is_marked = isinstance(model, OnPolicyAlgorithm) and getattr(model, "_last_original_obs", None) is not None
    if is_marked and normalize is None and model.get_vec_normalize_env() is None:
        raise ValueError(f"This model trained under a VecNormalize, and has none of its statistics. {_TELL}")


def _gymnasium_envs(core: VecEnv) -> list[Any]:
    """One of each kind inside a `VecEnv`. Of those in other processes none is needed, unless it is wrapped."""
    if isinstance(core, DummyVecEnv | CohortVecEnv):
        return list({str(env): env for env in core.envs}.values()) if isinstance(core, DummyVecEnv) else [core.env]
    if names := [name for text in core.env_method("__str__") for name in names_in(text, watchers=False)]:
        raise ValueError(
            f"This model learnt through {names[0]}, in another process. Pass one environment like those, with its "
            "wrappers: as_policy(model, env=env)."
        )
    return []


class _Echo(CohortVecEnv):
    """It stands beneath a wrapper, shows it made-up observations, and keeps the actions that come down."""

    def __init__(self, beneath: VecEnv) -> None:
        self._rng, self.env = np.random.default_rng(0), self
        self.render_mode = None
        VecEnv.__init__(self, beneath.num_envs, beneath.observation_space, beneath.action_space)

    def reset(self) -> Array:
        shape = self.num_envs, *(self.observation_space.shape or ())
        self.shown = self._rng.standard_cauchy(shape).astype(np.float32)
        return self.shown.copy()

    def step_wait(self) -> Any:
        self.actions, count = np.array(self._actions), self.num_envs
        return self.reset(), np.zeros(count, np.float32), np.zeros(count, bool), [{} for _ in range(count)]


def _check_vec_wrappers(env: VecEnv) -> None:
    """A copy of each must pass observations and actions through as they are. One `VecNormalize` is undone instead."""
    normalize = unwrap_vec_normalize(env)
    while isinstance(env, VecEnvWrapper):
        if env is not normalize and type(env) not in (VecMonitor, VecCheckNan, VecVideoRecorder) and not _is_clear(env):
            raise ValueError(
                f"This model learnt through {type(env).__name__}, which changes the observations or the actions, or "
                f"cannot be shown not to. {_OWN_POLICY} If it only watches, pass what lies beneath it as env=."
            )
        env = env.venv


def _is_clear(wrapper: VecEnvWrapper) -> bool:
    echo, box = _Echo(wrapper.venv), copy.deepcopy(wrapper.action_space)
    box.seed(0)
    try:
        twin: Any = object.__new__(type(wrapper))  # `copy` would ask it for attributes before it has any
        kept = {id(wrapper.venv): echo, id(wrapper.class_attributes): wrapper.class_attributes}
        vars(twin).update(copy.deepcopy(vars(wrapper), kept))
        is_clear = np.array_equal(twin.reset(), echo.shown)
        for _ in range(64):
            actions = np.stack([box.sample() for _ in range(echo.num_envs)])
            seen = twin.step(actions.copy())[0]
            is_clear &= np.array_equal(seen, echo.shown) and np.array_equal(actions, echo.actions)
    except Exception:  # a user's wrapper may hold or need anything
        return False
    return is_clear
