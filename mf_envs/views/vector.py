import re
from collections.abc import Iterator
from typing import Any

import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from mf_envs.arguments import unknown_name
from mf_envs.black_box import BlackBox
from mf_envs.definition.problem import Problem
from mf_envs.interface import Array, PolicyLike
from mf_envs.registry import build_problem
from mf_envs.views.episode import RENDER_METADATA, Episode, UnderWrappers, action_space, observation_space
from mf_envs.views.single import VIEW_KEYWORDS


class _Frames(tuple[Array, ...]):
    """One picture of all the agents.

    Gymnasium's wrappers count and index a frame for each agent, so the picture stands in every place. Iterating
    gives it once, so that `(frame,) = env.render()` works for any number of agents.
    """

    def __iter__(self) -> Iterator[Array]:
        return iter(self[:1])

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.array(self[:], dtype)


def _as_mode(mode: object) -> AutoresetMode:
    """Also from a name, such as Gymnasium's `"SameStep"`, or `"same-step"`."""
    if isinstance(mode, AutoresetMode):
        return mode
    modes = {known.value.lower(): known for known in AutoresetMode}
    if (spelling := re.sub(r"[-_ ]", "", str(mode).lower())) not in modes:
        raise ValueError(unknown_name("autoreset_mode", mode, [known.value for known in AutoresetMode]))
    return modes[spelling]


class MeanFieldVectorEnv(UnderWrappers, VectorEnv[Array, Array, Array]):
    """What `gym.make_vec` gives: agents that begin and end together, in cohorts whose members meet each other.

    Args:
        problem: It comes from the id.
        num_envs: The number of agents.
        cohort_size: The consecutive agents in each cohort. By default all of them, or 1 if `population` is given. An
            agent in a cohort of one is a lone agent, as from `gym.make`.
        population: Whom a lone agent meets: `"mfg"` or `"mfc"` for that solution's population, or a policy for hidden
            agents to play. By default it meets its own last episodes.
        population_size: How many of those episodes (64), or of those hidden agents (8,192).
        render_mode: `"rgb_array"`, for `render()` to give a picture.
        autoreset_mode: What begins the next episode: the step after the last (`"NextStep"`), the last step itself
            (`"SameStep"`), or only `reset` (`"Disabled"`).
        parameters: The problem's keywords.
    """

    metadata = {**RENDER_METADATA, "autoreset_mode": AutoresetMode.NEXT_STEP}  # noqa: RUF012

    def __init__(
        self,
        problem: type[Problem] | str | BlackBox,
        num_envs: int = 1,
        *,
        cohort_size: int | None = None,
        population: PolicyLike | str | None = None,
        population_size: int | None = None,
        render_mode: str | None = None,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        **parameters: Any,
    ) -> None:
        # Gymnasium's wrappers read the mode from the metadata, and TorchRL from the attribute.
        self.autoreset_mode = _as_mode(autoreset_mode)
        self.metadata = {**RENDER_METADATA, "autoreset_mode": self.autoreset_mode}
        keywords = "num_envs", "cohort_size", "autoreset_mode", *VIEW_KEYWORDS
        self.black_box = problem if isinstance(problem, BlackBox) else None
        instance = problem if isinstance(problem, BlackBox) else build_problem(problem, parameters, keywords)
        if cohort_size is None:
            cohort_size = num_envs if population is None else 1
        self._episode = Episode(instance, num_envs, cohort_size, population, population_size, render_mode)
        self.num_envs = self._episode.simulator.count
        self.public_record = self._episode.public_record
        self.render_mode = render_mode
        self.single_observation_space = observation_space(instance)
        self.single_action_space = action_space(instance)
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)
        self.action_space = batch_space(self.single_action_space, self.num_envs)
        self._action_shape = (self.num_envs, instance.action_dim)
        self._everyone = np.ones(self.num_envs, bool)

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Array, dict[str, Any]]:
        if options is not None and not np.all(options.get("reset_mask", True)):
            raise ValueError("The agents share one clock, so they reset together. Drop reset_mask.")
        if np.ndim(seed) > 0:  # type: ignore[arg-type]
            raise ValueError("The agents share one simulator, so reset takes one integer seed, not a list.")
        super().reset(seed=seed)
        return self._episode.reset(self.np_random, forget=seed is not None), {}

    def step(self, actions: Array) -> tuple[Array, Array, Array, Array, dict[str, Any]]:
        simulator, nobody = self._episode.simulator, np.zeros(self.num_envs, bool)
        if simulator.finished and self.autoreset_mode is AutoresetMode.NEXT_STEP:
            return self.reset()[0], np.zeros(self.num_envs), nobody, nobody.copy(), {}
        observations, rewards, info = self._episode.step(actions, self._action_shape)
        info["_reward_rate"] = self._everyone.copy()
        if "terminal_reward" not in info:
            return observations, rewards, nobody, nobody.copy(), info
        info["_terminal_reward"] = self._everyone.copy()
        if self.autoreset_mode is AutoresetMode.SAME_STEP:
            observations, info = self.reset()[0], self._final_info(observations, info)
        return observations, rewards, self._everyone.copy(), nobody, info

    def _final_info(self, observations: Array, info: dict[str, Any]) -> dict[str, Any]:
        """The last step's, as `SyncVectorEnv` lays it out."""
        final = {"final_obs": np.fromiter(observations, object, self.num_envs), "final_info": info}
        return final | {f"_{name}": self._everyone.copy() for name in final}

    def render(self) -> Any:
        """One picture, with every agent in it, as each agent's frame."""
        frame = self._episode.render()
        return None if frame is None else _Frames((frame,) * self.num_envs)

    def close_extras(self, **_: Any) -> None:
        for instance in self.black_box.instances if self.black_box else ():
            instance.close()

    def snapshot(self) -> dict[str, Any]:
        """What lasts from one episode to the next. It is for checkpoints, not for learners."""
        return {"rng": self.np_random.bit_generator.state, "memory": self._episode.simulator.source.memory()}

    def restore(self, snapshot: dict[str, Any]) -> None:
        self.np_random.bit_generator.state, self._episode.is_seeded = snapshot["rng"], True
        self._episode.simulator.source.restore(snapshot["memory"])
