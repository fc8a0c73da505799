"""A user's own simulator, as a problem with no hooks, and as a `Simulator` that steps it."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np
from gymnasium.error import ResetNeeded

from mf_envs.definition.coordinates import Coordinate, Real
from mf_envs.definition.dynamics import total
from mf_envs.definition.problem import Problem
from mf_envs.definition.record import PublicRecord
from mf_envs.interface import FAR, Array, NotFiniteError, read_only
from mf_envs.simulator import OwnCohort, Simulator, Step


class Instance(Protocol):
    """Some of its agents, who are stepped by one call."""

    size: int

    def reset(self, seed: int | None) -> Array:
        """Their states."""

    def step(self, actions: Array, is_last: bool) -> tuple[Array, Array]:
        """Their next states, and their rewards for the step."""

    def close(self) -> None: ...


@dataclass(frozen=True, kw_only=True, eq=False)
class BlackBox(Problem):
    name: str
    instances: Sequence[Instance]
    cohort_size: int
    states: Sequence[Coordinate]
    actions: Sequence[Real]
    last_user: list[Any] = field(default_factory=list)

    def state_coordinates(self) -> Sequence[Coordinate]:
        return self.states

    def action_coordinates(self) -> Sequence[Real]:
        return self.actions

    def initial_states(self, count: int, rng: np.random.Generator) -> Array:
        raise NotImplementedError

    def public_record(self, cohort_size: int = 1) -> PublicRecord:
        return dataclasses.replace(super().public_record(cohort_size), splits_last_reward=False)

    @property
    def count(self) -> int:
        return sum(instance.size for instance in self.instances)


class BlackBoxSimulator(Simulator):
    """Training and scores take turns at the user's one simulator. It is seeded whenever another takes over."""

    problem: BlackBox

    def __init__(self, problem: BlackBox) -> None:
        super().__init__(problem, problem.count, OwnCohort(problem.cohort_size))

    def reset(self, rng: np.random.Generator, forget: bool = False) -> None:
        box = self.problem
        seeds = rng.integers(2**31 - 2**24, size=len(box.instances)).tolist()
        seeds = seeds if forget or box.last_user != [self] else [None] * len(seeds)
        box.last_user[:] = [self]
        self._arrive([instance.reset(seed) for instance, seed in zip(box.instances, seeds, strict=True)], 0)

    def advance(self, actions: Array) -> Step:
        box, states, index = self.problem, self.states, self.step_index + 1
        if box.last_user != [self]:
            raise ResetNeeded("A score or a picture has used this simulator since the episode began. Call reset().")
        shares = np.split(actions, len(box.instances))
        results = [instance.step(own, index == box.steps) for instance, own in zip(box.instances, shares, strict=True)]
        ends, rewards = zip(*results, strict=True)
        self._arrive(ends, index)
        rates = self._finite("rewards", np.concatenate(rewards)) / box.dt
        return Step(states, actions, {"reward": rates}, rates.copy(), {} if self.finished else None, 0 * rates)

    def _arrive(self, ends: Sequence[Array], index: int) -> None:
        self.step_index, states = index, self._finite("observations", np.concatenate(ends))
        self.check_range(states, self._times[index])
        self.states = read_only(states)

    def _finite(self, what: str, values: Array) -> Array:
        if not np.isfinite(values).all():
            message = f"{self.problem.name} gave {what} that are NaN or infinite, after {self.step_index} steps."
            raise NotFiniteError(
                f"{message} Keep them finite under every action.", bool((np.abs(self.states) > FAR).any())
            )
        return values


def cohorts_of(problem: Problem, count: int, cohort_size: int, rewards: bool = True) -> Simulator:
    """A user's own simulator has the agents that it has."""
    if isinstance(problem, BlackBox):
        return BlackBoxSimulator(problem)
    return Simulator(problem, count, OwnCohort(cohort_size), total if rewards else None)
