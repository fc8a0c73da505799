from typing import Any

import gymnasium as gym

from mf_envs.arguments import as_finite_array, as_number
from mf_envs.definition.problem import Problem
from mf_envs.interface import Array, PolicyLike
from mf_envs.registry import build_problem
from mf_envs.simulator import lone_total
from mf_envs.views.episode import RENDER_METADATA, Episode, UnderWrappers, action_space, observation_space

VIEW_KEYWORDS = ("population", "population_size", "render_mode")


class MeanFieldEnv(UnderWrappers, gym.Env[Array, Array]):
    """What `gym.make` gives: one agent, which sees `[t, x...]` and its own reward.

    Args:
        problem: It comes from the id.
        population: Whom a lone agent meets: `"mfg"` or `"mfc"` for that solution's population, or a policy for hidden
            agents to play. By default it meets its own last episodes.
        population_size: How many of those episodes (64), or of those hidden agents (8,192).
        render_mode: `"rgb_array"`, for `render()` to give a picture.
        parameters: The problem's keywords.
    """

    metadata = RENDER_METADATA

    def __init__(
        self,
        problem: type[Problem] | str,
        *,
        population: PolicyLike | str | None = None,
        population_size: int | None = None,
        render_mode: str | None = None,
        **parameters: Any,
    ) -> None:
        if "cohort_size" in parameters:
            raise ValueError(
                "cohort_size needs gym.make_vec in its default mode. gym.make, and make_vec's sync and async "
                "modes, build unconnected single agents."
            )
        if "autoreset_mode" in parameters:
            raise ValueError(
                "autoreset_mode needs gym.make_vec. In its sync and async modes, pass it as "
                "vector_kwargs={'autoreset_mode': ...}."
            )
        instance = build_problem(problem, parameters, VIEW_KEYWORDS)
        self._episode = Episode(instance, 1, 1, population, population_size, render_mode, lone_total)
        self._action_shape = (instance.action_dim,)
        self.metadata = dict(RENDER_METADATA)  # vector environments write into it
        self.public_record = self._episode.public_record
        self.observation_space, self.action_space = observation_space(instance), action_space(instance)
        self.render_mode = render_mode

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Array, dict[str, Any]]:
        """Begin an episode. With a seed, forget the past ones."""
        super().reset(seed=seed)
        return self._episode.reset(self.np_random, forget=seed is not None)[0], {}

    def step(self, action: Array) -> tuple[Array, float, bool, bool, dict[str, Any]]:
        observations, reward, info = self._episode.step(action, self._action_shape)
        return observations[0], reward, "terminal_reward" in info, False, info

    def transition(self, time: float, state: Array, action: Array) -> tuple[Array, float]:
        """The paper's `(x', r) = Environment(t, x, a)`: the next state and the reward rate.

        It meets this episode's population at `time`, and does not move the episode on.
        """
        simulator, problem = self._episode.simulator, self._episode.problem
        simulator.check_started()
        position = as_number("time", time) / problem.dt
        index = round(position)
        if not 0 <= index < problem.steps or abs(position - index) > 0.02:
            raise ValueError(f"time must be k * {problem.dt:g} for a whole k below {problem.steps}, not {time}.")
        states = as_finite_array("The state", state, (problem.state_dim,))[None]
        moved, step = simulator.peek(index, states, simulator.checked_actions(action, self._action_shape))
        return moved[0], step.rates

    def render(self) -> Any:
        return self._episode.render()
