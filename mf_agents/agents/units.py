"""An agent's three kinds of action: its learner's, its problem's, and those of the environment that it trained on."""

import dataclasses
from dataclasses import dataclass

import numpy as np

from mf_agents.common.action_units import ActionMap
from mf_agents.common.environments import LockstepEnv
from mf_agents.common.learner import State, Task
from mf_envs.clipping import without_clipped_entropy
from mf_envs.interface import Array


@dataclass(frozen=True)
class Units:
    """`learner` and `env` map to the problem's units. `clips` says that a wrapper allowed less than the problem.

    A learner works in the problem's units, unless its stored run has no record of these.
    """

    learner: ActionMap
    env: ActionMap
    clips: bool = False

    @classmethod
    def of(cls, task: Task, lockstep: LockstepEnv | None) -> "Units":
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

    def state(self) -> State:
        return dataclasses.asdict(self)


def stored_units(state: State, task: Task, lockstep: LockstepEnv | None) -> tuple[Units, list[str]]:
    """A run's units, with `lockstep` as its environment if there is one, and any caveat about them."""
    units, bounds, caveats = Units.of(task, None), (task.action_low, task.action_high), []
    bound = state["config"].get("parameters", {}).get("action_bound")
    if stored := state.get("units"):
        maps = (ActionMap(**{name: tuple(row) for name, row in stored[key].items()}) for key in ("learner", "env"))
        units = Units(next(maps), next(maps), stored["clips"])
    elif lockstep and np.allclose(bounds, [lockstep.action_map.low, lockstep.action_map.high]):
        units = Units.of_wrapper(lockstep)
    elif bound:
        whole = np.full(task.action_dim, bound)
        if not units.learner.reaches(-whole, whole):
            guess = ActionMap.unchanged(-whole, whole).stretched_over(*bounds)
            units = Units(guess, guess)
            caveats.append(
                "This run learnt through a wrapper with other bounds on its actions, of which it holds no record. "
                "It is taken to be RescaleAction. If it was not, pass the wrapped environment: load(path, env=env)."
            )
    return (dataclasses.replace(units, env=lockstep.action_map) if lockstep else units), caveats
