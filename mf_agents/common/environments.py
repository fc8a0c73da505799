"""A learner's whole view of an environment: its spaces, `reset`, `step` and the public record."""

from typing import Any

from mf_agents.common.learner import Task
from mf_envs.interface import Array, PublicRecord


def read_task(env: Any) -> Task:
    if not (hasattr(env, "reset") and hasattr(env, "step")):
        raise ValueError(f"env must be an id, a Gymnasium Env or a VectorEnv, not {type(env).__name__}.")
    prefix = "single_" if hasattr(env, "num_envs") else ""
    observations, actions = getattr(env, prefix + "observation_space"), getattr(env, prefix + "action_space")
    record = _public_record(env)
    return Task(record, observations.shape[0] - 1, tuple(actions.low.tolist()), tuple(actions.high.tolist()))


def _public_record(env: Any) -> PublicRecord:
    if hasattr(env, "public_record"):
        return env.public_record
    inner = getattr(env, "unwrapped", None)
    if inner is not None and hasattr(inner, "public_record"):
        return inner.public_record
    if inner is not None and hasattr(inner, "get_attr") and inner.call("has_wrapper_attr", "public_record")[0]:
        return inner.get_attr("public_record")[0]
    raise ValueError("This environment has no public_record. Use one of mf_envs, or register a Problem of your own.")


class Lanes:
    """A single or a vector environment, as `count` agents that start and end together."""

    def __init__(self, env: Any) -> None:
        self._env, self._vector = env, hasattr(env, "num_envs")
        self.count: int = env.num_envs if self._vector else 1

    def reset(self, seed: int | None) -> Array:
        observations, _ = self._env.reset(seed=seed)
        return observations if self._vector else observations[None]

    def step(self, actions: Array) -> tuple[Array, Any, dict[str, Any]]:
        """Observations `[count, 1 + d]`, then rewards and info that broadcast against `[count]`."""
        observations, rewards, _, _, info = self._env.step(actions if self._vector else actions[0])
        return observations if self._vector else observations[None], rewards, info
