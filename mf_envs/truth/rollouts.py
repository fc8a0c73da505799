"""Play a policy in independent groups of agents, and keep each group's means."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from mf_envs.clipping import at_limits, without_clipped_entropy
from mf_envs.interface import Array, PolicyLike
from mf_envs.pairs import PARTNERS
from mf_envs.problems.base import Problem
from mf_envs.simulator import OwnCohort, Simulator
from mf_envs.truth.statistics import final_figures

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
        simulator.reset(np.random.default_rng([seed, 0]))
        rng = np.random.Generator(np.random.SFC64([seed, 1]))
        parts: dict[str, Array] = {}
        summaries, paths, keeps = [], [], self.groups < self.kept_groups
        nearly = simulator.limits + _NEAR * (simulator.limits[::-1] - simulator.limits)

        def grouped(values: Array) -> Array:
            return values.reshape(groups, self.group_size, *values.shape[1:])

        def add(rewards: dict[str, Array], weight: float) -> None:
            for name, values in rewards.items():
                parts[name] = parts.get(name, 0) + weight * grouped(values).mean(axis=1)

        def note(states: Array, actions: Array) -> None:
            if self.summarise:
                summaries.append(self.summarise(grouped(states), grouped(actions)))
            if keeps:
                paths.append(grouped(np.hstack([states, actions]))[: self.kept_groups - self.groups].copy())

        for step in range(problem.steps):
            states, weight = simulator.states, problem.discount**step
            outcome, log_probs = simulator.play(self.policy, rng)
            add(outcome.rate_parts, weight * problem.dt)
            add(outcome.terminal_parts or {}, weight * problem.discount)
            clipped = int(np.count_nonzero(at_limits(outcome.actions, *simulator.limits)))
            if log_probs is not None:
                if clipped and not self.ignores_clipping:
                    log_probs = without_clipped_entropy(outcome.actions, log_probs, *simulator.limits)
                add({"entropy": log_probs}, -problem.temperature * weight * problem.dt)
            self.clipped += clipped
            self.near_limits += int(np.count_nonzero(at_limits(outcome.actions, *nearly)))
            note(states, outcome.actions)
        note(final := simulator.states, np.zeros_like(outcome.actions))
        for kept, new in ((self.summaries, summaries), (self.paths, paths)):
            kept.extend(np.stack(new, axis=1) if new else ())
        figures = final_figures(problem, final)
        _extend(self.statistics, {name: grouped(values).mean(axis=1) for name, values in figures.items()})
        _extend(self.parts, {name: parts[name] for name in sorted(parts, key="entropy".__eq__)})
        self.groups += groups

    def _simulator(self, groups: int) -> Simulator:
        if not self.balanced:
            return Simulator(self.problem, groups * self.group_size, OwnCohort(self.cohort_size))
        from mf_envs.truth.balanced import BalancedSimulator

        return BalancedSimulator(self.problem, self.group_size, partners=self.partners)


def _extend(kept: dict[str, Array], new: dict[str, Array]) -> None:
    for name, values in new.items():
        kept[name] = np.concatenate([kept.get(name, []), values])
