"""An agent's three kinds of action: its learner's, its problem's, and those of the environment that it trained on."""

import dataclasses
from dataclasses import dataclass

from mf_agents.common.action_units import ActionMap
from mf_agents.common.environments import LockstepEnv
from mf_agents.common.learner import EnvSpaces, State
from mf_envs.interface import Array
from mf_envs.sampling.clipping import without_clipped_entropy


@dataclass(frozen=True)
class Units:
    """`learner` and `env` map to the problem's units. `clips` says that a wrapper allowed less than the problem."""

    learner: ActionMap
    env: ActionMap
    clips: bool = False

    @classmethod
    def of(cls, task: EnvSpaces, lockstep: LockstepEnv | None) -> "Units":
        plain = ActionMap.unchanged(task.action_low, task.action_high)
        return cls(plain, lockstep.action_map, lockstep.narrowed) if lockstep else cls(plain, plain)

    @classmethod
    def of_wrapper(cls, lockstep: LockstepEnv) -> "Units":
        """For a learner that acts in its environment's own units."""
        return cls(lockstep.action_map, lockstep.action_map, lockstep.narrowed)

    def in_problem(self, actions: Array, log_probs: Array | None) -> tuple[Array, Array | None]:
        if self.clips:
            actions = actions.clip(self.learner.low, self.learner.high)
            if log_probs is not None:
                log_probs = without_clipped_entropy(actions, log_probs, self.learner.low, self.learner.high)
        return self.learner.to_problem(actions), None if log_probs is None else log_probs - self.learner.log_stretch

    def in_env(self, actions: Array) -> Array:
        return self.env.from_problem(self.learner.to_problem(actions))

    @classmethod
    def from_state(cls, state: State) -> "Units":
        return cls(ActionMap.of(*state["learner"].values()), ActionMap.of(*state["env"].values()), state["clips"])

    def state(self) -> State:
        return dataclasses.asdict(self)
