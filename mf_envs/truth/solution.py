"""What every solver returns, and what scoring asks of it."""

from dataclasses import dataclass, field
from typing import NamedTuple, Protocol, runtime_checkable

from mf_envs.interface import Array, Objective, Policy, PolicyLike
from mf_envs.problems.base import Problem
from mf_envs.simulator import PopulationSource

LIMITED_RESPONSE = "action_bound cuts into a best response. Raise it."


class NoSolutionError(ValueError):
    """The problem has no solution at these parameters, no solver applies to it, or the solver does not converge."""


class LimitsCutInError(NoSolutionError):
    """An exact solver ignores the action limits, and here they matter."""


@dataclass(frozen=True)
class Flow:
    """The population over time."""

    times: Array
    """`[steps + 1]`."""
    mean_states: Array
    """`[steps + 1, d]`."""
    state_stds: Array
    """`[steps + 1, d]`: each coordinate's standard deviation."""
    mean_actions: Array
    """`[steps, d_a]`."""


@dataclass(frozen=True)
class Solution:
    """The equilibrium or the optimum of an infinite population, on the problem's own steps."""

    objective: Objective
    """`"mfg"` or `"mfc"`."""
    reward: float
    """What each agent earns, discounted, with the entropy bonus."""
    exploitability: float | None
    """What one agent gains by a best response. For the game it is near zero. It is None where it is unknown."""
    parts: dict[str, float]
    """The reward's named parts, which add up to it."""
    statistics: dict[str, float]
    """The final mean state, and the problem's own `final_statistics`."""
    policy: Policy = field(repr=False)
    """The solution's policy, to play or to score."""
    flow: Flow = field(repr=False)
    """The population that it makes."""
    gap: float | None = None
    """The duality gap, which only the crowd's solver has."""
    notes: tuple[str, ...] = ()
    """What is not proved."""
    error: float | None = None
    """The solver's estimate of how far `reward` may be off, or None if it has none."""
    exploitability_error: float | None = None
    """The same for `exploitability`."""
    env_id: str | None = field(default=None, compare=False)
    """The id that `solve` was given."""
    problem: Problem | None = field(default=None, repr=False, compare=False)
    """The problem that it solves, with its keywords."""
    stable: bool | None = None
    """Whether damped best responses return to it from nearby. The general solver tests that, for a game."""
    share_at_limits: float = 0.0
    """The share of the actions that are within a hundredth of their range from a limit, where the limits matter."""


class Sampling(NamedTuple):
    """How scoring samples a problem: agents in a group, the standard error to aim for, and the most to spend on it.

    It begins with `groups`, and a best response meets no more than `kept_groups`. With `shares_noise`, playing a
    solution on the same noise repays its cost. `balanced` groups come from `BalancedSimulator`. A solver that
    `removes_luck` takes most of the reward's noise out along with its best response.
    """

    group_size: int
    target_error: float
    max_transitions: int
    groups: int = 32
    shares_noise: bool = False
    balanced: bool = False
    kept_groups: int = 2**62
    removes_luck: bool = False


class BestRewards(NamedTuple):
    """The mean of `values` `[B]` is the best reward against the pooled groups, within the solver's `error`.

    Their spread is what each group's noise does to that reward, to first order. `ignores_limits` says that the action
    limits would cut into that response. `luck` is what chance added to each group's own reward, where rare outcomes
    make that worth knowing.
    """

    values: Array
    error: float | None
    ignores_limits: bool = False
    luck: Array | None = None


@runtime_checkable
class LocalSolver(Protocol):
    """A solver that searches, and so may find several solutions, or miss a better one."""

    def solve_all(self, objective: Objective, progress_bar: bool = False) -> list[Solution]:
        """Every one that it finds. The first is `solve`'s."""

    def restarted(self, policy: PolicyLike) -> Solution:
        """The planner's optimum, after one more start from this policy."""


class Solver(Protocol):
    """The ground truth of one problem."""

    @property
    def sampling(self) -> Sampling: ...

    def solve(self, objective: Objective, progress_bar: bool = False) -> Solution: ...

    def population_source(self, objective: Objective) -> PopulationSource:
        """The solution's infinite population, for agents to meet."""

    def summarise(self, states: Array, actions: Array) -> Array:
        """From `[B, n, .]` at one step, all `[B, ...]` that a best response needs to know of each group."""

    def best_rewards(self, summaries: Array) -> BestRewards:
        """For summaries `[B, steps + 1, ...]`."""
