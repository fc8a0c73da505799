"""What every solver offers."""

import contextlib
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from mf_envs.interface import Array, Objective, PolicyLike
from mf_envs.sampling.sources import FixedPaths, Paths
from mf_envs.simulator import PopulationSource
from mf_envs.solvers.solution import Solution

LIMITED_RESPONSE = "action_bound cuts into a best response. Raise it."


class BestRewards(NamedTuple):
    """The mean of `values` `[B]` is the best reward against the pooled groups, within the solver's `error`.

    Their spread is what each group's noise does to that reward, to first order. `ignores_limits` says that the action
    limits would cut into that response. `martingale` is a control variate for each group's own reward, where rare
    outcomes make that worth knowing.
    """

    values: Array
    error: float | None
    ignores_limits: bool = False
    martingale: Array | None = None


class Solver:
    """The reference solutions of one problem, and its best responses to a sampled population."""

    method: str  # "riccati", "grid" or "duality"
    reward_scale, has_rare_outcomes = math.inf, False

    def solve(self, objective: Objective, progress_bar: bool = False) -> Solution:
        raise NotImplementedError

    def solve_all(self, objective: Objective, progress_bar: bool = False) -> list[Solution]:
        """Every one that it finds. The first is `solve`'s."""
        return [self.solve(objective, progress_bar)]

    def restarted(self, policy: PolicyLike) -> Solution:
        """The planner's optimum, after one more start from this policy if the solver is one that searches."""
        return self.solve("mfc")

    def population_source(self, objective: Objective) -> PopulationSource:
        """The solution's infinite population, for agents to meet. By default, one particle at its mean."""
        means = self.solve(objective).flow.means()
        return FixedPaths(Paths(*(rows[:, None, None] for rows in means)))

    def summarise(self, states: Array, actions: Array) -> Array:
        """From `[B, n, .]` at one step, all `[B, ...]` that a best response needs to know of each group."""
        return np.column_stack([states.mean(axis=1), actions.mean(axis=1)])

    def best_rewards(self, summaries: Array) -> BestRewards:
        """For summaries `[B, steps + 1, ...]`."""
        raise NotImplementedError


@contextlib.contextmanager
def showing_passes(objective: Objective, progress_bar: bool) -> Iterator[Callable[[float], None]]:
    """Give a function to call with the gap after each pass. The matrices are too small to gain from threads."""
    from threadpoolctl import threadpool_limits
    from tqdm import tqdm

    def on_pass(gap: float) -> None:
        bar.set_postfix_str(f"gap {gap:.2g}", refresh=False)
        bar.update()

    bar = tqdm(desc=f"Solving the {objective}", unit=" passes", delay=2, disable=None if progress_bar else True)
    with bar, threadpool_limits(1):
        yield on_pass
