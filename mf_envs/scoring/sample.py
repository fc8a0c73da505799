"""The episodes behind a score, and how far the size of their cohorts puts it from a large population's."""

import contextlib
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mf_envs.definition.inference import as_far_as_it_goes, trial_episode
from mf_envs.definition.pairs import PARTNERS
from mf_envs.definition.problem import Problem
from mf_envs.interface import Array, PolicyLike
from mf_envs.sampling.rollouts import Rollouts
from mf_envs.sampling.statistics import reported_means
from mf_envs.scoring.jensen import jensen_gap
from mf_envs.scoring.plans import Sampling
from mf_envs.solvers.base import Solver
from mf_envs.solvers.solution import NoSolutionError, Solution

GROUPS = 32
_AGENTS_AT_ONCE, _NUMBERS_AT_ONCE, _LARGEST_GROUP = 16_384, 2**23, 32_768
_MOST_PAIRS, _PAIRS_A_TRANSITION = 4e9, 30  # the work that larger cohorts may take
_KEPT_NUMBERS, _FEWEST_KEPT = 2**23, 4
_CHANCE = 3  # standard errors


class Shape(NamedTuple):
    """The agents in a group and in a cohort. In a balanced group, a running `pairwise` meets `partners` of them."""

    group_size: int
    cohort_size: int
    balanced: bool
    partners: int = PARTNERS

    def shrunk(self, factor: int) -> "Shape":
        size = max(self.group_size // factor // 2 * 2, 2)
        return Shape(size, size, self.balanced, self.partners // factor)


class Sample:
    """Independent groups that play a policy. Where that helps, a solution plays beside it, on the same noise."""

    def __init__(
        self, problem: Problem, policy: PolicyLike, shape: Shape, solver: Solver | None, sampling: Sampling
    ) -> None:
        self._problem, self._policy, self._solver, self._sampling = problem, policy, solver, sampling
        self.shape = shape
        self.own = self._rollouts(policy, shape.cohort_size)
        self.reference: tuple[Solution, Rollouts] | None = None

    def _rollouts(self, policy: PolicyLike, cohort_size: int, ignores_clipping: bool = False) -> Rollouts:
        size, _, balanced, partners = self.shape
        summarise = self._solver.summarise if self._solver else None
        return Rollouts(self._problem, policy, size, cohort_size, summarise, balanced, ignores_clipping, partners)

    def play(self, groups: int, rng: np.random.Generator, for_a_response: bool = False) -> "Sample":
        """Until it has so many groups. Those `for_a_response` keep what a best response needs to know of them."""
        own, shape = self.own, self.shape
        agents = min(_AGENTS_AT_ONCE, _NUMBERS_AT_ONCE // (self._problem.state_dim + self._problem.action_dim))
        # Hooks that no solver has read may tie the rows of one call together, so there each group is played apart.
        batch = min(max(agents // shape.group_size, 1), GROUPS) if self._solver and not shape.balanced else 1
        while (count := min(batch, groups - own.groups)) > 0:
            seed = int(rng.integers(2**63))
            if own.groups >= self._sampling.kept_groups or not for_a_response:
                own.summarise = None
            own.play(count, seed)
            if own.groups == count:
                self._choose_reference()
            if self.reference:
                self.reference[1].summarise = own.summarise
                self.reference[1].play(count, seed)
        return self

    def _choose_reference(self) -> None:
        """The solution that ends nearest to the policy shares the most noise with it."""
        if self._solver is None or not self._sampling.shares_noise:
            return
        candidates = []
        for objective in ("mfc", "mfg"):
            with contextlib.suppress(NoSolutionError):
                candidates.append(self._solver.solve(objective))
        if candidates:
            ours = reported_means(self.own.statistics)
            nearest = min(candidates, key=lambda s: sum(abs(s.statistics[name] - ours[name]) for name in ours))
            self.reference = nearest, self._rollouts(nearest.policy, self.shape.group_size, ignores_clipping=True)

    def reward(self) -> tuple[float, float]:
        """With its standard error."""
        noise = self.reference[1].rewards - self.reference[0].reward if self.reference else None
        return mean_and_error(self.own.rewards, noise)

    def keeping_paths(self, groups: int) -> "Sample":
        """For `cohort_bias`, as far as they fit. A reference takes that bias out along with the noise."""
        problem = self._problem
        numbers = (problem.steps + 1) * self.shape.group_size * (problem.state_dim + problem.action_dim)
        if not self._sampling.shares_noise and _KEPT_NUMBERS // numbers >= _FEWEST_KEPT:
            self.own.kept_groups = min(groups, _KEPT_NUMBERS // numbers)
        return self

    def cohort_bias(self, rng: np.random.Generator) -> float:
        """A curved function of a sampled answer is biased. This is about how much."""
        if not self.own.paths:
            return self._bias_from_smaller_cohorts(rng)
        paths, stride, dim = np.stack(self.own.paths, axis=1), 1, self._problem.state_dim
        self.own.paths.clear()
        if self.shape.balanced:  # each half of a group is what the other half meets
            from mf_envs.sampling.balanced import partner_stride, ranks_of

            paths = paths.reshape(len(paths), -1, self.shape.group_size // 2, paths.shape[3])
            stride = partner_stride(paths.shape[2], dim, self.shape.partners)
            for halves in paths if stride > 1 else ():
                np.put_along_axis(halves, ranks_of(self._problem, halves[..., :dim])[..., None], halves.copy(), axis=1)
        with np.errstate(all="ignore"):
            gap, moves_agents = jensen_gap(self._problem, paths, stride, rng)
        return max(gap, self._bias_from_smaller_cohorts(rng) if moves_agents else 0)

    def _bias_from_smaller_cohorts(self, rng: np.random.Generator) -> float:
        """Those of a sixteenth and a quarter of the size show it many times over, and how fast it falls."""
        reward, error = self.reward()

        def shift(factor: int, groups: int) -> tuple[float, float]:
            smaller = Sample(self._problem, self._policy, self.shape.shrunk(factor), self._solver, self._sampling)
            theirs, their_error = smaller.play(groups, rng).reward()
            return theirs - reward, math.hypot(error, their_error) + 1e-9 * abs(reward)

        far, far_error = shift(16, self._sampling.groups)
        if abs(far) <= 2 * far_error <= 32 * error:  # a larger error than that is a few outliers', and hides a shift
            return 0.0
        near, near_error = shift(4, 12)
        if abs(far) <= _CHANCE * far_error and abs(near) <= _CHANCE * near_error:
            return 0.0
        # If the bias falls by `ratio` in a cohort four times as large, far / near is ratio + 1.
        ratio = min(max(far / near - 1, 2), 8) if far * near > 0 else 8
        return abs(near) / (ratio - 1)

    def larger_shape(self, groups_of: Callable[[int], int]) -> Shape | None:
        """None if that would be too much work, with `groups_of(size)` groups."""
        size, _, balanced, partners = self.shape
        calls, dim = _pairwise_calls(self._problem), self._problem.state_dim
        if balanced and calls > 1 and partners * dim < size // 2:
            partners = min(8 * partners, size // 2)
        else:
            size, partners = 4 * size, 4 * partners
        pairs = calls * (min(partners * dim, size // 2) if balanced else size)
        work = groups_of(size) * size * dim * (pairs + _PAIRS_A_TRANSITION * self._problem.steps)
        return Shape(size, size, balanced, partners) if size <= _LARGEST_GROUP and work <= _MOST_PAIRS else None


def _pairwise_calls(problem: Problem) -> int:
    """In an episode."""
    populations = []
    with as_far_as_it_goes():
        for at in trial_episode(problem, 1, GROUPS, problem.steps):
            populations.append(at.population)
            problem.reward_rates(*at)
        problem.terminal_rewards(at.states, at.population)
    return sum(population.asked.count("pairwise") for population in populations)


def mean_and_error(values: Array, noise: Array | None = None) -> tuple[float, float]:
    """`noise` is what the same random numbers did to the reference. Its mean is zero: a control variate."""
    count = len(values)
    if noise is None or count < 4 or noise.var() == 0:
        return float(values.mean()), float(values.std(ddof=1) / math.sqrt(count))
    centred = noise - noise.mean()
    adjusted = values - noise * (centred @ values) / (centred @ centred)
    leverage = 1 / count + noise.mean() ** 2 / (centred @ centred)
    return float(adjusted.mean()), float(adjusted.std(ddof=2) * math.sqrt(leverage))
