from typing import Any

import numpy as np
from gymnasium.spaces import Box
from pettingzoo import ParallelEnv

from mf_envs.arguments import MAX_AGENTS, as_array, as_count
from mf_envs.definition.problem import Problem
from mf_envs.interface import Array
from mf_envs.views.episode import RENDER_METADATA, Episode, action_space, observation_space

ByAgent = dict[str, Any]


class MeanFieldParallelEnv(ParallelEnv):  # type: ignore[misc]
    """One cohort, as PettingZoo's agents `agent_0`, `agent_1`, ..."""

    def __init__(self, name: str, problem: Problem, num_agents: int, render_mode: str | None) -> None:
        count = as_count("num_agents", num_agents, minimum=2, maximum=MAX_AGENTS // 50)
        self._episode = Episode(problem, count, count, None, None, render_mode)
        self._rng: np.random.Generator | None = None
        self.metadata = {**RENDER_METADATA, "name": name, "is_parallelizable": True}
        self.render_mode = render_mode
        self.public_record = self._episode.public_record
        self.possible_agents = [f"agent_{index}" for index in range(count)]
        self.agents: list[str] = []
        self.observation_spaces = {agent: observation_space(problem) for agent in self.possible_agents}
        self.action_spaces = {agent: action_space(problem) for agent in self.possible_agents}

    def observation_space(self, agent: str) -> Box:
        return self.observation_spaces[agent]

    def action_space(self, agent: str) -> Box:
        return self.action_spaces[agent]

    def reset(self, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[ByAgent, ByAgent]:
        if seed is not None:
            self._rng = np.random.default_rng(seed)
        self.agents = list(self.possible_agents)
        # Until it is seeded it keeps no generator, which its copies would share.
        observations = self._episode.reset(self._rng or np.random.default_rng(), forget=seed is not None)
        return self._by_agent(observations), {agent: {} for agent in self.agents}

    def step(self, actions: ByAgent) -> tuple[ByAgent, ByAgent, ByAgent, ByAgent, ByAgent]:
        if self.agents and (odd := set(actions) ^ set(self.agents)):
            raise ValueError(f"step takes one action for each agent. Missing or unknown: {sorted(odd)[:5]}.")
        shape = (self._episode.problem.action_dim,)
        rows = [as_array(f"The action of {agent}", actions[agent], shape) for agent in self.agents]
        observations, rewards, info = self._episode.step(rows, (len(rows), *shape))
        ended = self._episode.simulator.finished
        if ended:
            self.agents = []
        infos = [{name: float(values[index]) for name, values in info.items()} for index in range(len(rows))]
        return (
            self._by_agent(observations),
            self._by_agent(rewards.tolist()),
            dict.fromkeys(self.possible_agents, ended),
            dict.fromkeys(self.possible_agents, False),
            self._by_agent(infos),
        )

    def render(self) -> Array | None:
        return self._episode.render()

    def _by_agent(self, values: Any) -> ByAgent:
        return dict(zip(self.possible_agents, values, strict=True))
