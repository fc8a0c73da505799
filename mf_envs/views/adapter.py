"""`adapt`: from a Gymnasium or a PettingZoo environment to one of our vector environments."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces
from gymnasium.vector.utils import concatenate, create_empty_array

from mf_envs.arguments import MAX_AGENTS, as_array, as_count
from mf_envs.black_box import BlackBox
from mf_envs.definition.coordinates import Coordinate, Finite, Real, numbered
from mf_envs.interface import Array
from mf_envs.views.vector import MeanFieldVectorEnv

_AGENTS, _MOST_COHORTS = 512, 64


def adapt(
    env: Any,
    *,
    horizon: float,
    steps: int,
    temperature: float = 0.1,
    discount_rate: float = 0.0,
    cohorts: int | None = None,
    state_coordinates: Sequence[Coordinate] | None = None,
) -> MeanFieldVectorEnv:
    """A simulator of your own as one of our vector environments, for the agents, `evaluate` and `simulate`.

    Its observation is the agent's own state, to which the time is added. Its reward is that of a whole step, with any
    terminal reward in the last one's.

    Args:
        env: A Gymnasium `Env`, which is a lone agent. Or a `VectorEnv` or a PettingZoo `ParallelEnv`, whose agents are
            one cohort. Or a function that makes one of those.
        horizon: The length of an episode, in your units of time.
        steps: The steps in an episode.
        temperature: The weight of the policy's entropy, for each unit of time.
        discount_rate: The rate at which later rewards count for less.
        cohorts: How many to make, if `env` is a function. By default about 512 agents, in 2 to 64 cohorts.
        state_coordinates: Names and kinds for the observation's numbers. By default they follow from its space.
    """
    if is_maker := isinstance(env, type) or (callable(env) and not hasattr(env, "step")):
        instances = [_Instance(env(), steps)]
        cohorts = int(np.clip(_AGENTS // instances[0].size, 2, _MOST_COHORTS)) if cohorts is None else cohorts
        instances += [_Instance(env(), steps) for _ in range(as_count("cohorts", cohorts, maximum=MAX_AGENTS) - 1)]
    first, *rest = instances if is_maker else [_Instance(env, steps)]
    if cohorts not in (None, 1 + len(rest)) or len({id(instance.env) for instance in (first, *rest)}) <= len(rest):
        raise ValueError("Each cohort needs a simulator of its own. Pass a function that makes a new one each time.")
    if any((instance.size, instance.spaces) != (first.size, first.spaces) for instance in rest):
        raise ValueError("The function made simulators that differ in their agents or spaces. Make them all alike.")
    seen, played = first.spaces
    if not (isinstance(played, spaces.Box) and played.is_bounded()):
        raise ValueError(f"adapt needs a Box of actions with finite bounds, not {played}. Give it bounds.")
    states = list(_coordinates(seen, "state"))
    if state_coordinates is not None and len(state_coordinates) != len(states):
        raise ValueError(f"An observation has {len(states)} numbers, so state_coordinates needs as many.")
    limits = numbered("action", played.low.size), played.low.ravel().tolist(), played.high.ravel().tolist()
    box = BlackBox(
        name=first.name,
        instances=[first, *rest],
        cohort_size=first.size,
        states=list(state_coordinates or states),
        actions=list(map(Real, *limits)),
        horizon=horizon,
        steps=steps,
        temperature=temperature,
        discount_rate=discount_rate,
    )
    return MeanFieldVectorEnv(box, box.count, cohort_size=box.cohort_size)


class _Instance:
    """The three interfaces, as rows of arrays."""

    def __init__(self, env: Any, steps: int) -> None:
        self.env, self.name, self._steps, self._step = env, type(getattr(env, "unwrapped", env)).__name__, steps, 0
        self._agents = list(getattr(env, "possible_agents", ()))
        if isinstance(env, gym.vector.VectorEnv):
            self.size, self.spaces = env.num_envs, (env.single_observation_space, env.single_action_space)
        elif isinstance(env, gym.Env):
            self.size, self.spaces = 1, (env.observation_space, env.action_space)
        elif self._agents and not hasattr(env, "agent_iter"):
            each = [(env.observation_space(agent), env.action_space(agent)) for agent in self._agents]
            self.size, self.spaces = len(each), each[0]
            if any(other != each[0] for other in each):
                raise ValueError(f"The agents of {self.name} have different spaces. One policy plays them all.")
        else:
            raise ValueError(
                "adapt takes a Gymnasium Env or VectorEnv, a PettingZoo ParallelEnv, or a function that makes one, "
                f"not {type(env).__name__}."
            )

    def reset(self, seed: int | None) -> Array:
        self._step = 0
        return self._states(self.env.reset(seed=seed)[0])

    def step(self, actions: Array, is_last: bool) -> tuple[Array, Array]:
        space: Any = self.spaces[1]
        self._step += 1
        given: Any = actions.reshape(self.size, *space.shape).astype(space.dtype)
        if not isinstance(self.env, gym.vector.VectorEnv):
            given = dict(zip(self._agents, given, strict=True)) if self._agents else given[0]
        seen, rewards, ended, cut, info = self.env.step(given)
        if not is_last and (np.any(self._each(ended)) or np.any(self._each(cut))):
            raise ValueError(
                f"{self.name} ended an agent's episode after {self._step} steps, and adapt was given steps="
                f"{self._steps}. Every episode must last that long. Give its own number, and its horizon."
            )
        if "final_obs" in info:  # it has begun the next episode already
            seen = self._stacked(info["final_obs"])
        return self._states(seen), as_array(f"The rewards of {self.name}", np.ravel(self._each(rewards)), (self.size,))

    def close(self) -> None:
        self.env.close()

    def _each(self, values: Any) -> Any:
        return [values[agent] for agent in self._agents] if self._agents else values

    def _stacked(self, rows: Any) -> Any:
        empty: Any = create_empty_array(self.spaces[0], self.size)
        return concatenate(self.spaces[0], rows, empty)

    def _states(self, seen: Any) -> Array:
        if not isinstance(self.env, gym.vector.VectorEnv):
            seen = self._stacked(self._each(seen) if self._agents else [seen])
        return np.column_stack([np.reshape(block, (self.size, -1)) for block in _blocks(self.spaces[0], seen)]).astype(
            float
        )


def _members(space: Any) -> list[tuple[Any, Any]]:
    return list(
        space.items() if isinstance(space, spaces.Dict) else enumerate(space) if isinstance(space, spaces.Tuple) else ()
    )


def _blocks(space: Any, batch: Any) -> list[Array]:
    return [block for key, member in _members(space) for block in _blocks(member, batch[key])] or [batch]


def _coordinates(space: Any, name: str) -> Iterator[Coordinate]:
    if members := _members(space):
        for key, member in members:
            yield from _coordinates(member, key if isinstance(key, str) and name == "state" else f"{name} {key}")
    elif isinstance(space, spaces.Box):  # its bounds are often loose, or not kept, so they make no range
        yield from map(Real, numbered(name, math.prod(space.shape)))
    elif isinstance(space, spaces.Discrete | spaces.MultiDiscrete):
        starts, sizes = np.ravel(space.start), np.ravel(space.n if isinstance(space, spaces.Discrete) else space.nvec)
        yield from map(Finite, numbered(name, len(sizes)), map(range, starts, starts + sizes))
    else:
        raise ValueError(
            f"adapt takes observations of Box and Discrete spaces, or Dicts and Tuples of them, not {space}."
        )
