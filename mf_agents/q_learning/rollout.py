"""Play test policies in an environment."""

import numpy as np

from mf_agents.common.environments import LockstepEnv
from mf_agents.common.errors import DivergenceError
from mf_agents.q_learning.data import Episodes
from mf_agents.q_learning.models.base import Actor
from mf_envs.arguments import check_storage
from mf_envs.interface import FAR, Array


class Rollout:
    """Each cohort, or each lone agent, plays one test policy. A small environment plays several times a round."""

    def __init__(self, env: object, min_episodes: int, min_cohorts: int) -> None:
        self._lockstep = env if isinstance(env, LockstepEnv) else LockstepEnv(env)
        task = self._task = self._lockstep.task
        size = task.record.cohort_size
        self._groups = self._lockstep.num_envs // size
        self._repeats = -(-min_episodes // self._lockstep.num_envs)
        if size > 1:  # every repeat makes new cohorts
            # Cohorts that fall short by less than an agent each are no reason to play twice.
            self._repeats = max(-(-(min_episodes // self._groups) // size), -(-min_cohorts // self._groups), 1)
            self.policies, self.agents = self._groups * self._repeats, size
        else:  # every repeat is the same lone agent's next episode
            self.policies, self.agents = self._groups, self._repeats
        self.transitions = self.policies * self.agents * task.record.steps
        numbers = self.transitions * (task.state_dim + task.action_dim + 2)
        check_storage("One round", numbers, "Lower num_envs or steps.")

    def first_states(self, seed: int) -> Array:
        """Seed the environment, and see where agents start."""
        return self._task.record.split(self._lockstep.reset(seed)[0])[1]

    def play(self, actor: Actor, rng: np.random.Generator) -> Episodes:
        task, record = self._task, self._task.record
        shape = (record.steps + 1, self.policies, self.agents)
        states, actions = (np.zeros((*shape, dim), np.float32) for dim in (task.state_dim, task.action_dim))
        log_probs, rewards = np.empty((2, record.steps, *shape[1:]), np.float32)
        terminal = np.zeros(shape[1:], np.float32)
        cohorts = (self._groups, record.cohort_size)
        part: tuple[slice, slice]
        for repeat in range(self._repeats):
            if record.cohort_size > 1:
                part = np.s_[repeat * self._groups : (repeat + 1) * self._groups, :]
            else:
                part = np.s_[: self._groups, repeat : repeat + 1]
            own_states, own_actions, own_logs, own_rewards = (
                array[:, part[0], part[1]] for array in (states, actions, log_probs, rewards)
            )
            own_states[0] = record.split(self._lockstep.reset()[0])[1].reshape(*cohorts, -1)
            for step in range(record.steps):
                drawn, logs = actor(step, own_states[step], part[0]).sample(rng)
                own_actions[step], own_logs[step] = drawn.reshape(*cohorts, -1), logs.reshape(cohorts)
                observations, reward, _, _, info = self._lockstep.step(drawn.reshape(-1, task.action_dim))
                own_states[step + 1] = record.split(observations)[1].reshape(*cohorts, -1)
                own_rewards[step] = reward.reshape(cohorts)
            terminal[part] = np.reshape(info["terminal_reward"], cohorts)
        if not (-FAR < states.min() <= states.max() < FAR and np.isfinite(rewards).all()):
            raise DivergenceError("the states or the rewards ran away")
        rewards[-1] -= record.discount * terminal
        rewards /= record.dt
        return Episodes(states, actions, log_probs, rewards, terminal)
