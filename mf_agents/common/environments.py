"""A learner's whole view of an environment: its spaces, `reset`, `step` and the public record.

The learner always works in the problem's units. Wrappers that rescale actions are undone here, and every step of
a wrapped environment is held against what the agents beneath really did and saw.
"""

import contextlib
import dataclasses
from typing import Any

import numpy as np
from gymnasium.spaces import Box

from mf_agents.common.action_units import ActionMap
from mf_agents.common.errors import DivergenceError
from mf_agents.common.learner import EnvSpaces
from mf_agents.common.wrappers import Wrappers, ask_views, is_vector, public_record, space
from mf_envs.arguments import warn
from mf_envs.interface import Array, NotFiniteError

_CHANGERS_OF_REWARDS = {"TransformReward", "ClipReward"}
_SEE_AS_IT_IS = (
    "The agent needs the problem's own [t, x...], one step at a time, and finds the states' units by itself. "
    "Drop that wrapper."
)
_ACT_AS_IT_IS = (
    "Only a rescaling or a clipping of each coordinate can be undone in a score. Drop that wrapper, or write its "
    "effect into a Problem of your own."
)


def final_step(observations: Array, info: Any) -> tuple[Array, Any, bool]:
    """The observations and info of a vector's last step, and whether it has already begun the next episode."""
    if isinstance(info, list):  # DictInfoToList
        info = {name: [own[name] for own in info] for name in info[0] if all(name in own for own in info)}
        if "final_info" in info:
            info["final_info"] = final_step(observations, info["final_info"])[1]
    if "final_obs" in info:
        return np.stack(info["final_obs"]).reshape(np.shape(observations)), info.get("final_info", {}), True
    return observations, info, False


class LockstepEnv:
    """A single or a vector environment, as `num_envs` agents that start and end together.

    `caveats` gathers what a score of the agent must mention.
    """

    def __init__(self, env: Any) -> None:
        if not (hasattr(env, "reset") and hasattr(env, "step") and hasattr(space(env, "action"), "shape")):
            raise ValueError(f"env must be an id, a Gymnasium Env or a VectorEnv, not {type(env).__name__}.")
        self.env, self._vector, self.wrappers = env, is_vector(env), Wrappers(env)
        self.num_envs: int = env.num_envs if self._vector else 1
        self.public_record = public_record(env)
        self.caveats: list[str] = []
        view, suspects = self.wrappers.layers[-1], self.wrappers.suspects
        shape, bounds = space(view, "observation").shape, space(view, "action")
        if not (isinstance(bounds, Box) and bounds.is_bounded()):
            raise ValueError(f"The agent needs a Box of actions with finite bounds, not {bounds}. Give it bounds.")
        if (shown := space(env, "observation")).shape != shape:
            raise ValueError(f"{suspects} gives observations of shape {shown.shape}, not {shape}. {_SEE_AS_IT_IS}")
        action_map = self.wrappers.action_map()
        if action_map is None:
            raise ValueError(f"{suspects} changes the actions. {_ACT_AS_IT_IS}")
        self.action_map, self.narrowed = action_map, not action_map.reaches(bounds.low, bounds.high)
        low, high = action_map.reach if self.narrowed else (bounds.low, bounds.high)
        self.task = EnvSpaces(self.public_record, shape[0] - 1, tuple(low.tolist()), tuple(high.tolist()))
        self._wrapped, self._step, self._told_of_rewards = bool(self.wrappers.names), 0, False
        self._is_monitored = "Monitor" in self.wrappers.names  # which may refuse a reset before an episode's end
        self._minds_rewards = True
        self._next_start: Array | None = None
        self.begin(ActionMap.unchanged(low, high))

    def begin(self, learner_map: ActionMap) -> None:
        """Serve a learner that acts in these units."""
        self.task = dataclasses.replace(self.task, action_low=learner_map.low, action_high=learner_map.high)
        self.learner_map = learner_map
        self._converts = self.narrowed or learner_map != self.action_map
        self._action_room = 1e-4 * np.ptp(learner_map.reach, axis=0)
        # The user may have played in the meantime, so an episode that has begun is kept only where it must be.
        if self._next_start is not None:
            beneath = self._is_monitored and self._beneath()
            if not (beneath and np.array_equal(beneath[0], self._next_start)):
                self._next_start = None

    def reset(self, seed: int | None = None) -> tuple[Array, dict[str, Any]]:
        """An episode in which nobody has moved serves again."""
        if self._next_start is None or (seed is not None and not self._is_monitored):
            self._next_start = self._rows(self.env.reset(seed=seed)[0])
        observations, self._step = self._next_start, 0
        self._check_clock(observations)
        if self._wrapped and (beneath := self._beneath()):
            self._check_observations(observations, beneath[0])
        return observations, {}

    def check_an_episode(self, rewards: bool = True) -> None:
        """Raise if the wrappers change what agents see or do, or with `rewards` what they earn."""
        if not self._wrapped:
            return
        low, high, rng = np.array(self.task.action_low), np.array(self.task.action_high), np.random.default_rng(0)
        idle, self._minds_rewards = np.clip(0, low, high), rewards
        self.reset()
        with contextlib.suppress(DivergenceError, NotFiniteError):  # made-up actions may upset a sound problem
            for _ in range(self.public_record.steps):
                bold = rng.uniform(low, high, (self.num_envs, len(low)))
                self.step((idle + rng.random() ** 3 * (bold - idle)).astype(np.float32))

    def step(self, actions: Array) -> tuple[Array, Array, Array, Array, dict[str, Any]]:
        """As a vector environment's, with no autoreset. The last step's info holds `terminal_reward`."""
        if not np.vdot(actions, actions) < np.inf:
            raise DivergenceError("the policy's actions are no longer finite")
        sent = actions
        if self._wrapped or self._converts:
            actions = self.learner_map.to_problem(self.task.clip(actions))
            # A copy, since some wrappers write into it.
            sent = self.action_map.from_problem(actions).astype(sent.dtype) if self._converts else sent.copy()
        try:
            shown, rewards, ended, cut, info = self.env.step(sent if self._vector else sent[0])
        except NotFiniteError as error:
            if error.ran_away:
                raise DivergenceError("the states ran away") from error
            raise
        self._step, self._next_start = self._step + 1, None
        last = self._step == self.public_record.steps
        observations = shown = self._rows(shown)
        rewards = np.asarray(rewards).reshape(self.num_envs)
        if last:
            observations, info, restarted = final_step(shown, info)
            self._next_start = shown if restarted else None
        elif (ended.any() or cut.any()) if self._vector else (ended or cut):
            raise ValueError(
                f"{self.wrappers.suspects} ended an episode after {self._step} of its {self.public_record.steps} "
                "steps. The agent learns from whole episodes. Drop the limit (max_episode_steps), or shorten the "
                "problem itself, with horizon and steps."
            )
        self._check_clock(observations)
        terminal = info.get("terminal_reward", 0.0) if last else 0.0
        if self._wrapped and (beneath := self._beneath()):
            self._check_observations(shown, beneath[0])
            self._check_actions(actions, beneath[1])
            terminal = beneath[3] if last else 0.0
            rewards = self._rewards_to_learn(rewards, beneath[2], terminal) if self._minds_rewards else rewards
        info = {"terminal_reward": np.broadcast_to(terminal, self.num_envs)} if last else {}
        return observations, rewards, np.full(self.num_envs, last), np.zeros(self.num_envs, bool), info

    def _rows(self, observations: Any) -> Array:
        rows = np.asarray(observations) if self._vector else np.asarray(observations)[None]
        if rows.shape != (self.num_envs, 1 + self.task.state_dim):
            raise ValueError(f"{self.wrappers.suspects} changes the observations' shape. {_SEE_AS_IT_IS}")
        return rows

    def _beneath(self) -> list[Any] | None:
        """The fields of the views' `last_step`, for all agents."""
        steps = ask_views(self.env, "last_step")
        if steps is None:
            return None
        return [None if any(x is None for x in rows) else np.concatenate(rows) for rows in zip(*steps, strict=True)]

    def _check_clock(self, observations: Array) -> None:
        dt, shown = self.public_record.dt, float(self.public_record.split(observations[0])[0])
        if not abs(shown - self._step * dt) < dt / 4:
            raise ValueError(
                f"{self.wrappers.suspects} changes the observations or skips steps: the time reads {shown:.4g} where "
                f"it should be {self._step * dt:.4g}. {_SEE_AS_IT_IS}"
            )

    def _check_observations(self, shown: Array, real: Array) -> None:
        if not np.array_equal(shown, real) and not np.allclose(shown, real, rtol=1e-6, atol=0, equal_nan=True):
            raise ValueError(f"{self.wrappers.suspects} changes the observations. {_SEE_AS_IT_IS}")

    def _check_actions(self, meant: Array, applied: Array | None) -> None:
        if applied is None or (np.abs(applied - meant) > self._action_room).any():
            raise ValueError(f"{self.wrappers.suspects} changes the actions. {_ACT_AS_IT_IS}")

    def _rewards_to_learn(self, given: Array, rates: Array, terminal: Any) -> Array:
        record, suspects = self.public_record, self.wrappers.suspects
        own = rates * record.dt + record.discount * terminal
        normalised = "NormalizeReward" in self.wrappers.names  # only a change of units, and one that drifts
        if not self._told_of_rewards and (np.abs(given - own) > 1e-6 * np.abs(own).max() + 1e-30).any():
            if not normalised or _CHANGERS_OF_REWARDS & set(self.wrappers.names):
                raise ValueError(
                    f"{suspects} changes the rewards, so the agent would learn another problem than it is scored on, "
                    "at another temperature. Drop that wrapper, or write the change into a Problem of your own."
                )
            self._told_of_rewards = True
            warn(
                f"{suspects} changes the rewards, and is passed over. The agent learns from the problem's own, "
                "since the temperature and the learning curve are in their units. Drop that wrapper."
            )
        return own if normalised else given
