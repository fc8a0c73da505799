"""The ground truth of any small problem, from its hooks alone."""

import contextlib
import functools
from collections.abc import Iterator

import numpy as np
from threadpoolctl import threadpool_limits
from tqdm import tqdm

from mf_envs.interface import Array, NotFiniteError, Objective, spawn_rng
from mf_envs.problems.base import Problem
from mf_envs.problems.identity import is_built_in
from mf_envs.simulator import PopulationSource
from mf_envs.sources import FixedPaths, record_episode
from mf_envs.truth.balanced import BalancedSimulator
from mf_envs.truth.grid import cache
from mf_envs.truth.grid.answer import find_answer
from mf_envs.truth.grid.chain import Chain
from mf_envs.truth.grid.description import describe
from mf_envs.truth.grid.model import Model
from mf_envs.truth.grid.policy import MeshPolicy
from mf_envs.truth.grid.refinement import Refinement
from mf_envs.truth.grid.search import LARGEST_ERROR
from mf_envs.truth.grid.tasks import BestResponse
from mf_envs.truth.solution import BestRewards, NoSolutionError, Sampling, Solution

_COMPANY = 8192
_KEPT_TRANSITIONS = 131_072  # of each group, for a best response
_WORK, _PLANAR_WORK = 3e9, 1.5e10  # for a best response
_GAPS_IN_THE_SAMPLE = (
    "A best response profits from chance gaps in the sampled population, as it does under a reward of -log(density). "
    "The exploitability may be too high by several times its errors."
)


class GridSolver:
    """It serves one call from a user, whose hooks may have changed by the next."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._answers: dict[Objective, cache.Answer] = {}
        self._sources: dict[Objective, PopulationSource] = {}

    @functools.cached_property
    def model(self) -> Model:
        with _computing():
            return Model(self._problem)

    @property
    def sampling(self) -> Sampling:
        stakes = self._answers["mfc"].description.stakes if "mfc" in self._answers else np.inf
        size = 2048 if self._problem.steps <= 128 else 1024
        return Sampling(size, 2.5e-3 * stakes, 6_600_000, groups=16, balanced=True, kept_groups=64)

    def solve(self, objective: Objective, progress_bar: bool = False) -> Solution:
        if objective not in self._answers:
            self._answers[objective] = self._answer(objective, progress_bar)
        answer = self._answers[objective]
        described, policy = answer.description, MeshPolicy(self._problem, answer.mesh, answer.table)
        return Solution(
            objective,
            described.reward,
            max(described.best_reward - described.reward, 0.0),
            dict(described.parts),
            dict(described.statistics),
            policy,
            described.flow,
            notes=answer.notes,
            error=answer.errors[0],
            exploitability_error=answer.errors[1],
        )

    def _answer(self, objective: Objective, progress_bar: bool) -> cache.Answer:
        problem, ours = self._problem, is_built_in(self._problem)
        if ours and (shipped := cache.read(cache.shipped_path(problem, objective))):
            return shipped
        name = cache.name_for(problem, objective, None if ours else self.model.scouts)
        known = cache.recall(name)
        if isinstance(known, str):
            raise NoSolutionError(known)
        if known and (ours or self._replays(known)):
            return known
        try:
            answer = self.find(objective, progress_bar)
        except NoSolutionError as error:
            cache.remember(name, str(error))
            raise
        cache.remember(name, answer)
        return answer

    def _replays(self, answer: cache.Answer) -> bool:
        with contextlib.suppress(NoSolutionError), _computing():
            chain = Chain(self.model, answer.mesh, answer.shocks, answer.depth)
            return describe(chain, answer.table).witness == answer.description.witness
        return False

    def find(self, objective: Objective, progress_bar: bool = False) -> cache.Answer:
        bar = tqdm(desc=f"Solving the {objective}", unit=" passes", delay=2, disable=None if progress_bar else True)

        def on_pass(gap: float) -> None:
            bar.set_postfix_str(f"gap {gap:.2g}", refresh=False)
            bar.update()

        with bar, _computing():
            return find_answer(self.model, objective, on_pass)

    def population_source(self, objective: Objective) -> PopulationSource:
        if objective not in self._sources:
            policy = self.solve(objective, progress_bar=True).policy
            simulator = BalancedSimulator(self._problem, _COMPANY, rewards=False)
            with threadpool_limits(1):
                rng = spawn_rng(0, "company")  # another name would be other noise, and so another task
                self._sources[objective] = FixedPaths(record_episode(simulator, policy, rng))
        return self._sources[objective]

    def summarise(self, states: Array, actions: Array) -> Array:
        stride = -(-states.shape[1] * self._problem.steps // _KEPT_TRANSITIONS)
        return np.concatenate([states[:, ::stride], actions[:, ::stride]], axis=2)

    def best_rewards(self, summaries: Array) -> BestRewards:
        with _computing():
            task = BestResponse(summaries, self._problem.state_dim)
            refinement = Refinement(self.model, task)
            refinement.finish(_PLANAR_WORK if refinement.planar else _WORK, leeway=3)
            result, error = refinement.result, float(refinement.errors[0])
            if not error <= 5 * LARGEST_ERROR * result.played.stakes:
                raise NoSolutionError("A best response to this policy's population does not settle on any grid.")
            values = result.figures[0] + task.shares(result)
            if len(summaries) == 1:
                return BestRewards(values, error)
            # A best response also exploits the sampling noise of the flow, twice as much in half the sample.
            halves = (BestResponse(summaries[half::2], self._problem.state_dim) for half in (0, 1))
            counts = [len(summaries[half::2]) for half in (0, 1)]
            bias = np.average([half.reward(result.chain) for half in halves], weights=counts) - result.figures[0]
            caveat = _GAPS_IN_THE_SAMPLE if abs(bias) > 25 * refinement.tolerance else ""
            return BestRewards(values - bias, error + abs(float(bias)), caveat)


@contextlib.contextmanager
def _computing() -> Iterator[None]:
    """A mesh has cells that no agent would visit, and there a sound problem may overflow, or refuse."""
    try:
        with np.errstate(all="ignore"), threadpool_limits(1):
            yield
    except NoSolutionError:
        raise
    except NotFiniteError as error:
        raise NoSolutionError(str(error)) from error
    except Exception as error:
        raise NoSolutionError(
            f"The solver failed on this problem, with {type(error).__name__}: {error}. It calls the hooks on a grid "
            "of states, with every action inside the limits."
        ) from error
