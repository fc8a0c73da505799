"""The ground truth of any small problem, from its hooks alone."""

import contextlib
import functools
from collections.abc import Callable, Iterator

import numpy as np
from threadpoolctl import threadpool_limits
from tqdm import tqdm

from mf_envs.interface import Array, NotFiniteError, Objective, PolicyLike, spawn_rng
from mf_envs.problems.base import Problem
from mf_envs.problems.identity import is_built_in
from mf_envs.simulator import PopulationSource
from mf_envs.sources import FixedPaths, record_episode
from mf_envs.truth.balanced import BalancedSimulator
from mf_envs.truth.grid import cache
from mf_envs.truth.grid.answer import better_optimum, find_answers
from mf_envs.truth.grid.chain import Chain
from mf_envs.truth.grid.description import describe
from mf_envs.truth.grid.model import Model
from mf_envs.truth.grid.passes import stake_of_the_rarest
from mf_envs.truth.grid.placement import Placement
from mf_envs.truth.grid.policy import MeshPolicy
from mf_envs.truth.grid.refinement import Refinement, Start
from mf_envs.truth.grid.search import LARGEST_ERROR
from mf_envs.truth.grid.tasks import BestResponse
from mf_envs.truth.solution import BestRewards, NoSolutionError, Sampling, Solution

_COMPANY, _FEW_SHOCKS = 8192, 8
_KEPT_TRANSITIONS = 131_072  # of each group, for a best response
_WORK, _PLANAR_WORK = 3e9, 1.5e10  # for a best response
_GAPS_IN_THE_SAMPLE = (
    "A best response profits from chance gaps in the sample of the population. Ask for more episodes or, under a "
    "reward of -log(density), add a small constant inside the logarithm."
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
        rare = not is_built_in(self._problem) and self.model.has_rare_outcomes
        size = 2048 if self._problem.steps <= 128 else 1024
        return Sampling(size, 2.5e-3 * stakes, 6_600_000, groups=16, balanced=True, kept_groups=64, removes_luck=rare)

    def solve(self, objective: Objective, progress_bar: bool = False) -> Solution:
        if objective not in self._answers:
            self._answers[objective] = self._answer(objective, lambda: self.find(objective, progress_bar))
        return self._solution(objective, self._answers[objective])

    def solve_all(self, objective: Objective, progress_bar: bool = False) -> list[Solution]:
        @functools.cache
        def search() -> list[cache.Answer]:
            with self._searching(objective, progress_bar) as on_pass:
                return list(find_answers(self.model, objective, on_pass))

        if objective not in self._answers:
            self._answers[objective] = self._answer(objective, lambda: search()[0])
        known, (first, *rest) = self.solve(objective), (self._solution(objective, found) for found in search())
        # After a new start from a scored policy, the search's first is another solution too.
        is_known = abs(first.reward - known.reward) <= (known.error or 0) + (first.error or 0)
        return [known, *rest] if is_known else [known, first, *rest]

    def restarted(self, policy: PolicyLike) -> Solution:
        known = self.solve("mfc")
        try:
            with self._searching("mfc", True) as on_pass:
                found = better_optimum(self.model, on_pass, policy, known.reward)
        except NoSolutionError as error:  # it has seen a higher reward, so the known one is no optimum
            cache.remember(self._name("mfc"), str(error))
            raise
        if found:
            self._answers["mfc"] = found
            self._sources.pop("mfc", None)
            cache.remember(self._name("mfc"), found)
        return self.solve("mfc")

    def _solution(self, objective: Objective, answer: cache.Answer) -> Solution:
        described, policy = answer.description, MeshPolicy(self._problem, answer.mesh, answer.table)
        return Solution(
            objective,
            described.reward,
            None if answer.errors[1] is None else max(described.best_reward - described.reward, 0.0),
            dict(described.parts),
            dict(described.statistics),
            policy,
            described.flow,
            notes=answer.notes,
            error=answer.errors[0],
            exploitability_error=answer.errors[1],
            stable=answer.stable,
            share_at_limits=answer.share_at_limits,
        )

    def _name(self, objective: Objective) -> str:
        return cache.name_for(self._problem, objective, None if is_built_in(self._problem) else self.model.scouts)

    def _answer(self, objective: Objective, find: Callable[[], cache.Answer]) -> cache.Answer:
        problem, ours = self._problem, is_built_in(self._problem)
        if ours and (shipped := cache.read(cache.shipped_path(problem, objective))):
            return shipped
        known = cache.recall(name := self._name(objective))
        if isinstance(known, str):
            raise NoSolutionError(known)
        if known and (ours or self._replays(known)):
            return known
        try:
            answer = find()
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
        with self._searching(objective, progress_bar) as on_pass:
            return next(find_answers(self.model, objective, on_pass))

    @contextlib.contextmanager
    def _searching(self, objective: Objective, progress_bar: bool) -> Iterator[Callable[[float], None]]:
        bar = tqdm(desc=f"Solving the {objective}", unit=" passes", delay=2, disable=None if progress_bar else True)

        def on_pass(gap: float) -> None:
            bar.set_postfix_str(f"gap {gap:.2g}", refresh=False)
            bar.update()

        with bar, _computing():
            yield on_pass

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
            # The first mesh holds the policy's own paths, so that a response can do whatever they did.
            states, actions = np.split(summaries[0], [self._problem.state_dim], axis=2)
            refinement = Refinement(self.model, task, Start(Placement(self.model).first(states, actions[:-1])))
            refinement.finish(_PLANAR_WORK if refinement.planar else _WORK, leeway=3)
            result, error = refinement.result, float(refinement.errors[0]) + refinement.at_the_edges()
            if not error <= 5 * LARGEST_ERROR * result.played.stakes:
                raise refinement.refusal("A best response to this policy's population does not settle on any grid.")
            values = result.figures[0] + task.shares(result)
            if len(summaries) == 1:
                return BestRewards(values, error)
            # A best response also exploits the sampling noise of the flow, twice as much in half the sample.
            halves = (BestResponse(summaries[half::2], self._problem.state_dim) for half in (0, 1))
            counts = [len(summaries[half::2]) for half in (0, 1)]
            bias = np.average([half.reward(result.chain) for half in halves], weights=counts) - result.figures[0]
            if abs(bias) > 25 * refinement.tolerance:
                raise NoSolutionError(_GAPS_IN_THE_SAMPLE)
            return BestRewards(values - bias, error + abs(float(bias)), luck=self._luck(task, refinement, summaries))

    def _luck(self, task: BestResponse, refinement: Refinement, summaries: Array) -> Array | None:
        chain, played = refinement.result[:2]
        groups, _, agents, _ = summaries.shape
        if agents == 1:  # these are each group's means, and no paths
            return None
        if stake_of_the_rarest(chain, played, 1 / (groups * agents)) > 10 * refinement.tolerance:
            return task.luck(refinement.result, chain.shocks)
        return task.luck(refinement.result, _FEW_SHOCKS) if self.sampling.removes_luck else None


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
