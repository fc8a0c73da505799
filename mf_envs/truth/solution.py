"""What every solver returns, and what scoring asks of it."""

from dataclasses import dataclass, field
from typing import Protocol

from mf_envs.interface import Array, Objective, Policy
from mf_envs.simulator import Company


class NoSolutionError(ValueError):
    """The problem has no solution at these parameters, or no solver applies to it."""


@dataclass(frozen=True)
class Flow:
    """The population over time. Times and states have `steps + 1` rows, and actions `steps`."""

    times: Array
    mean_states: Array
    state_stds: Array
    mean_actions: Array


@dataclass(frozen=True)
class Solution:
    """The equilibrium or the optimum of an infinite population, on the problem's own mesh.

    `parts` add up to `reward`. `gap` is the duality gap of a grid solution, and None for an exact one.
    """

    objective: Objective
    reward: float
    exploitability: float
    parts: dict[str, float]
    statistics: dict[str, float]
    policy: Policy = field(repr=False)
    flow: Flow = field(repr=False)
    gap: float | None = None
    notes: tuple[str, ...] = ()


class Solver(Protocol):
    """The ground truth of one problem."""

    # How scoring samples it: agents in a cohort, the standard error to aim for, the most to spend on that, and
    # whether playing a solution with the same noise repays its cost.
    cohort_size: int
    target_error: float
    max_transitions: int
    shares_noise: bool

    def solve(self, objective: Objective, progress_bar: bool = False) -> Solution: ...

    def company(self, objective: Objective) -> Company:
        """The solution's infinite population, for agents to meet."""

    def summarise(self, states: Array, actions: Array) -> Array:
        """From `[B, n, .]` at one step, all `[B, ...]` that a best response needs to know of each group."""

    def best_rewards(self, summaries: Array) -> Array:
        """From `[B, steps + 1, ...]`, `[B]` values whose mean is the best reward against the pooled flow.

        Their spread is what each group's noise does to that reward, to first order.
        """
