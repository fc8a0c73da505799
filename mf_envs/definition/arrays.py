"""What solutions and q-learners both give as arrays."""

import functools

import numpy as np

from mf_envs.arguments import as_rows
from mf_envs.definition.record import PublicRecord
from mf_envs.interface import Array


class ValuesAndPolicy:
    """Each method takes observations `[N, 1 + d]`, as `sample` does, and gives a row for each.

    A time counts as that of the nearest step. All four are only accurate where the population goes.
    """

    def value(self, observations: Array) -> Array:
        """`[N]`: the value function, the paper's decoupled J.

        It is the agent's own discounted reward from there on, with the entropy bonus, while everybody keeps to the
        policy. For both objectives, its mean over the first states is the reward.
        """
        return self._by_step("value", observations)

    def q(self, observations: Array, actions: Array) -> Array:
        """`[N]`: the q-function whose Gibbs measure is the policy: the paper's q_1, or its q_e for the planner.

        It is a rate, and `exp(q / temperature)` integrates to 1 over the actions. At temperature 0 its maximum is 0.
        """
        return self._by_step("q", observations, actions)

    def log_prob(self, observations: Array, actions: Array) -> Array:
        """`[N]`: the policy's log density at the actions `[N, d_a]`. There is none at temperature 0."""
        if not (temperature := self._record().temperature):
            raise ValueError("At temperature=0 the policy is deterministic, and has no density. Use mean_action or q.")
        return self.q(observations, actions) / temperature

    def mean_action(self, observations: Array) -> Array:
        """`[N, d_a]`: the policy's mean."""
        return self._by_step("mean", observations)

    def _record(self) -> PublicRecord:
        raise NotImplementedError

    def _at_a_step(self, name: str, step: int, states: Array, *actions: Array) -> Array:
        """The `"value"`, `"q"` or `"mean"`."""
        raise NotImplementedError

    def _by_step(self, name: str, observations: Array, *actions: Array) -> Array:
        record = self._record()
        observations = as_rows("The observations", observations, 1 + len(record.state_coordinates))
        times, _ = record.split(observations)
        if (is_out := np.abs(times - record.horizon / 2) > (record.horizon + record.dt) / 2).any():
            raise ValueError(
                f"An observation is [t, x...], with t from 0 to {record.horizon:g}, not {times[is_out][0]:g}. Put the "
                "time in the first column."
            )
        more = (as_rows("The actions", each, len(record.action_coordinates), len(times)) for each in actions)
        found = record.by_step(
            functools.partial(self._at_a_step, name), observations, *more, or_horizon=name == "value"
        )
        return np.asarray(found, np.float64)
