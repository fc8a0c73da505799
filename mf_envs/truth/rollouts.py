"""Play a policy in independent groups of agents, and keep each group's means."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from mf_envs.interface import Array, PolicyLike
from mf_envs.problems.base import Problem
from mf_envs.problems.faults import explain_write
from mf_envs.simulator import OwnCohort, Simulator


@dataclass
class Rollouts:
    """Every entry has one row for each group. A group is a whole number of cohorts."""

    problem: Problem
    policy: PolicyLike
    group_size: int
    cohort_size: int
    summarise: Callable[[Array, Array], Array] | None = None
    parts: dict[str, Array] = field(default_factory=dict)
    statistics: dict[str, Array] = field(default_factory=dict)
    summaries: list[Array] = field(default_factory=list)
    clipped: int = 0
    groups: int = 0

    @property
    def rewards(self) -> Array:
        return sum(self.parts.values(), np.zeros(self.groups))

    def play(self, groups: int, seed: int) -> None:
        """Add groups. Two policies that get the same seed meet the same noise."""
        problem = self.problem
        simulator = Simulator(problem, groups * self.group_size, OwnCohort(self.cohort_size))
        simulator.reset(np.random.default_rng([seed, 0]))
        rng = np.random.Generator(np.random.SFC64([seed, 1]))
        parts: dict[str, Array] = {}
        summaries = []

        def grouped(values: Array) -> Array:
            return values.reshape(groups, self.group_size, *values.shape[1:])

        def add(rewards: dict[str, Array], weight: float) -> None:
            for name, values in rewards.items():
                parts[name] = parts.get(name, 0) + weight * grouped(values).mean(axis=1)

        for step in range(problem.steps):
            states, weight = simulator.states, problem.discount**step
            outcome, log_probs = simulator.play(self.policy, rng)
            add(outcome.rate_parts, weight * problem.dt)
            add(outcome.terminal_parts or {}, weight * problem.discount)
            if log_probs is not None:
                add({"entropy": log_probs}, -problem.temperature * weight * problem.dt)
            self.clipped += int(np.count_nonzero(np.abs(outcome.actions) == problem.action_bound))
            if self.summarise:
                summaries.append(self.summarise(grouped(states), grouped(outcome.actions)))
        final = simulator.states
        if self.summarise:
            summaries.append(self.summarise(grouped(final), grouped(np.zeros_like(outcome.actions))))
            self.summaries.extend(np.stack(summaries, axis=1))
        names = [f"final_mean_{axis + 1}" for axis in range(problem.state_dim)]
        statistics = dict(zip(names if len(names) > 1 else ["final_mean"], final.T, strict=True))
        try:
            statistics |= problem.final_statistics(final)
        except ValueError as error:
            explain_write(problem, error)
            raise
        _extend(self.statistics, {name: grouped(values).mean(axis=1) for name, values in statistics.items()})
        _extend(self.parts, {name: parts[name] for name in sorted(parts, key="entropy".__eq__)})
        self.groups += groups


def _extend(kept: dict[str, Array], new: dict[str, Array]) -> None:
    for name, values in new.items():
        kept[name] = np.concatenate([kept.get(name, []), values])
