"""Play a policy in independent groups of agents, and keep each group's means."""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from mf_envs.black_box import cohorts_of
from mf_envs.definition.pairs import PARTNERS
from mf_envs.definition.problem import Problem
from mf_envs.interface import Array, PolicyLike
from mf_envs.sampling.clipping import at_limits, without_clipped_entropy
from mf_envs.sampling.statistics import final_figures
from mf_envs.simulator import Simulator

_NEAR = 0.01  # of the range: an action this close to a limit is at it


@dataclass
class Rollouts:
    """Every entry has one row for each group. A group is a whole number of cohorts, or else one `balanced` cohort.

    An exact solution's reward `ignores_clipping`, so its policy must too, where it is played as a reference.
    """

    problem: Problem
    policy: PolicyLike
    group_size: int
    cohort_size: int
    summarise: Callable[[Array, Array], Array] | None = None
    balanced: bool = False
    ignores_clipping: bool = False
    partners: int = PARTNERS
    kept_groups: int = 0
    paths: list[Array] = field(default_factory=list)  # each kept group's states and actions, `[steps + 1, n, .]`
    parts: dict[str, Array] = field(default_factory=dict)
    statistics: dict[str, Array] = field(default_factory=dict)
    summaries: list[Array] = field(default_factory=list)
    clipped: int = 0
    near_limits: int = 0
    groups: int = 0
    _last: Simulator | None = None

    @property
    def rewards(self) -> Array:
        return sum(self.parts.values(), np.zeros(self.groups))

    @property
    def has_density(self) -> bool:
        return "entropy" in self.parts

    @property
    def share_at_limits(self) -> float:
        return self.near_limits / (self.groups * self.group_size * self.problem.steps)

    def play(self, groups: int, seed: int) -> None:
        """Add groups, one at a time if they are balanced. Two policies that get the same seed meet the same noise."""
        problem, simulator = self.problem, self._simulator(groups)
        record, limits, rng = problem.public_record(), simulator.limits, np.random.Generator(np.random.SFC64([seed, 1]))
        rates: dict[str, Array] = defaultdict(lambda: np.zeros((problem.steps, groups)))
        summaries, paths, nearly = [], [], limits + _NEAR * (limits[::-1] - limits)

        def grouped(values: Array) -> Array:
            return values.reshape(groups, self.group_size, *values.shape[1:])

        def note(states: Array, actions: Array) -> None:
            if self.summarise:
                summaries.append(self.summarise(grouped(states), grouped(actions)))
            if self.groups < self.kept_groups:
                paths.append(grouped(np.hstack([states, actions]))[: self.kept_groups - self.groups].copy())

        for index, step in enumerate(simulator.episode(self.policy, rng, np.random.default_rng([seed, 0]))):
            for name, values in step.rate_parts.items():
                rates[name][index] = grouped(values).mean(axis=1)
            clipped = int(np.count_nonzero(at_limits(step.actions, *limits)))
            if (log_probs := step.log_probs) is not None:
                if clipped and not self.ignores_clipping:
                    log_probs = without_clipped_entropy(step.actions, log_probs, *limits)
                rates["entropy"][index] = -problem.temperature * grouped(log_probs).mean(axis=1)
            self.clipped += clipped
            self.near_limits += int(np.count_nonzero(at_limits(step.actions, *nearly)))
            note(step.states, step.actions)
        note(simulator.states, np.zeros_like(step.actions))
        for kept, new in ((self.summaries, summaries), (self.paths, paths)):
            kept.extend(np.stack(new, axis=1) if new else ())
        finals = {name: grouped(values).mean(axis=1) for name, values in (step.terminal_parts or {}).items()}
        names, figures = sorted(rates | finals, key="entropy".__eq__), final_figures(problem, simulator.states)
        _extend(self.parts, {name: record.returns(rates[name], finals.get(name, 0)) for name in names})
        _extend(self.statistics, {name: grouped(values).mean(axis=1) for name, values in figures.items()})
        self.groups += groups

    def _simulator(self, groups: int) -> Simulator:
        if not self.balanced:
            if not (self._last and self._last.count == groups * self.group_size):
                self._last = cohorts_of(self.problem, groups * self.group_size, self.cohort_size)
            return self._last
        from mf_envs.sampling.balanced import BalancedSimulator

        return BalancedSimulator(self.problem, self.group_size, partners=self.partners)


def _extend(kept: dict[str, Array], new: dict[str, Array]) -> None:
    for name, values in new.items():
        kept[name] = np.concatenate([kept.get(name, []), values])
