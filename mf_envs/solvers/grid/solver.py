"""The reference solutions of any small problem, from its hooks alone."""

import contextlib
import copy
import functools
import itertools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from mf_envs.definition.problem import Problem, is_built_in
from mf_envs.interface import Array, NotFiniteError, Objective, PolicyLike, spawn_rng
from mf_envs.sampling.balanced import BalancedSimulator
from mf_envs.sampling.sources import FixedPaths, Paths, record_episode
from mf_envs.simulator import PopulationSource
from mf_envs.solvers.base import BestRewards, Solver, showing_passes
from mf_envs.solvers.grid import cache
from mf_envs.solvers.grid.answer import better_optimum, find_answers
from mf_envs.solvers.grid.chain import Chain
from mf_envs.solvers.grid.description import describe
from mf_envs.solvers.grid.equations import BestResponse, GivenPolicy
from mf_envs.solvers.grid.passes import forward_pass, reward_of_the_rarest
from mf_envs.solvers.grid.placement import Placement
from mf_envs.solvers.grid.policy import MeshPolicy
from mf_envs.solvers.grid.refinement import Refinement, Start
from mf_envs.solvers.grid.search import LARGEST_ERROR
from mf_envs.solvers.grid.survey import Survey
from mf_envs.solvers.mesh import Lattice
from mf_envs.solvers.solution import NoSolutionError, Solution, SolutionPolicy
from mf_envs.solvers.storage import shipped_path

_COMPANY, _FEW_SHOCKS = 8192, 8
_KEPT_TRANSITIONS = 131_072  # of each group, for a best response
_WORK, _PLANAR_WORK = 3e9, 1.5e10  # for a best response
_GAPS_IN_THE_SAMPLE = (
    "A best response profits from chance gaps in the sample of the population. Ask for more episodes or, under a "
    "reward of -log(density), add a small constant inside the logarithm."
)


class GridSolver(Solver):
    """It serves one call from a user, whose hooks may have changed by the next."""

    method = "grid"

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._answers: dict[Objective, cache.Answer] = {}
        self._sources: dict[Objective, PopulationSource] = {}
        self.has_rare_outcomes = not is_built_in(problem) and self.survey.has_rare_outcomes

    @functools.cached_property
    def survey(self) -> Survey:
        with _computing():
            return Survey(self._problem)

    def solve(self, objective: Objective, progress_bar: bool = False) -> Solution:
        return self._solve(objective, lambda: self._search(objective, progress_bar, 1))

    def solve_all(self, objective: Objective, progress_bar: bool = False) -> list[Solution]:
        search = functools.cache(lambda: self._search(objective, progress_bar))
        known, (first, *rest) = self._solve(objective, search), (self._solution(objective, each) for each in search())
        # After a new start from a scored policy, the search's first is another solution too.
        is_known = abs(first.reward - known.reward) <= (known.error or 0) + (first.error or 0)
        return [known, *rest] if is_known else [known, first, *rest]

    def restarted(self, policy: PolicyLike) -> Solution:
        known = self.solve("mfc")
        with self._remembering_failure("mfc"), showing_passes("mfc", True) as on_pass, _computing():
            found = better_optimum(self.survey, on_pass, policy, known.reward)  # if this fails, `known` is no optimum
        if found:
            self._answers["mfc"] = found
            self._sources.pop("mfc", None)
            cache.remember(self._key("mfc"), found)
        return self.solve("mfc")

    def ship(self, objective: Objective, path: Any) -> None:
        cache.write(path, cache.thinned(self._search(objective, True, 1)[0]))

    def _search(self, objective: Objective, progress_bar: bool, most: int | None = None) -> list[cache.Answer]:
        with showing_passes(objective, progress_bar) as on_pass, _computing():
            return list(itertools.islice(find_answers(self.survey, objective, on_pass), most))

    def _solve(self, objective: Objective, search: Callable[[], list[cache.Answer]]) -> Solution:
        if objective not in self._answers:
            if not (answer := self._stored(objective)):
                with self._remembering_failure(objective):
                    answer = search()[0]
                cache.remember(self._key(objective), answer)
            self._answers[objective] = answer
        if objective == "mfc":
            self.reward_scale = self._answers[objective].reward_scale
        return self._solution(objective, self._answers[objective])

    def _solution(self, objective: Objective, answer: cache.Answer) -> Solution:
        figures: Any = copy.deepcopy(answer.figures) | {"notes": tuple(answer.figures["notes"])}
        return Solution(objective, policy=MeshPolicy(self._problem, answer.tables), flow=answer.flow, **figures)

    def _key(self, objective: Objective) -> str:
        return cache.key_for(self._problem, objective, None if is_built_in(self._problem) else self.survey.reachable)

    @contextlib.contextmanager
    def _remembering_failure(self, objective: Objective) -> Iterator[None]:
        try:
            yield
        except NoSolutionError as error:
            cache.remember(self._key(objective), str(error))
            raise

    def _stored(self, objective: Objective) -> cache.Answer | None:
        known = cache.read(shipped_path(self._problem, objective)) or cache.recall(self._key(objective))
        if isinstance(known, str):
            raise NoSolutionError(known)
        if not known or is_built_in(self._problem):
            return known
        with contextlib.suppress(NoSolutionError), _computing():
            chain = Chain(self.survey, known.tables.mesh, known.shocks, known.depth, known.tables.temperature)
            return known if describe(chain, known.tables.policy).checksum == known.checksum else None
        return None

    def population_source(self, objective: Objective) -> PopulationSource:
        if objective not in self._sources:
            policy = self.solve(objective, progress_bar=True).policy
            simulator = BalancedSimulator(self._problem, _COMPANY, rewards=False)
            with threadpool_limits(1):
                rng = spawn_rng(0, "company")  # another name would be other noise, and so another task
                self._sources[objective] = FixedPaths(
                    Paths(*(rows[:, None] for rows in record_episode(simulator, policy, rng)))
                )
        return self._sources[objective]

    def summarise(self, states: Array, actions: Array) -> Array:
        stride = -(-states.shape[1] * self._problem.steps // _KEPT_TRANSITIONS)
        return np.concatenate([states[:, ::stride], actions[:, ::stride]], axis=2)

    def best_rewards(self, summaries: Array) -> BestRewards:
        with _computing():
            equations = BestResponse(summaries, self._problem.state_dim)
            # The first mesh holds the policy's own paths, so that a response can do whatever they did.
            states, actions = np.split(summaries[0], [self._problem.state_dim], axis=2)
            refinement = Refinement(self.survey, equations, Start(Placement(self.survey).first(states, actions[:-1])))
            refinement.finish(_PLANAR_WORK if refinement.planar else _WORK, leeway=3)
            result, error = refinement.result, float(refinement.errors[0]) + refinement.at_the_edges()
            if not error <= 5 * LARGEST_ERROR * result.played.reward_scale:
                raise refinement.refusal("A best response to this policy's population does not settle on any grid.")
            values = result.figures[0] + equations.shares(result)
            if len(summaries) == 1:
                return BestRewards(values, error)
            # A best response also exploits the sampling noise of the flow, twice as much in half the sample.
            halves = (BestResponse(summaries[half::2], self._problem.state_dim) for half in (0, 1))
            counts = [len(summaries[half::2]) for half in (0, 1)]
            bias = np.average([half.reward(result.chain) for half in halves], weights=counts) - result.figures[0]
            if abs(bias) > 25 * refinement.tolerance:
                raise NoSolutionError(_GAPS_IN_THE_SAMPLE)
            return BestRewards(
                values - bias, error + abs(float(bias)), martingale=self._martingale(equations, refinement, summaries)
            )

    def _martingale(self, equations: BestResponse, refinement: Refinement, summaries: Array) -> Array | None:
        chain, played = refinement.result[:2]
        groups, _, agents, _ = summaries.shape
        if agents == 1:  # these are each group's means, and no paths
            return None
        if reward_of_the_rarest(chain, played, 1 / (groups * agents)) > 10 * refinement.tolerance:
            return equations.martingale(refinement.result, chain.shocks)
        return equations.martingale(refinement.result, _FEW_SHOCKS) if self.has_rare_outcomes else None


def density_under(policy: SolutionPolicy) -> Callable[[int, Array], Array]:
    """The population's density at each step, when everybody plays a policy that another solver has found."""
    with _computing():
        survey = Survey(policy.problem)
        paths = record_episode(BalancedSimulator(policy.problem, 2048, False), policy, spawn_rng(0, "density"))
        refinement = Refinement(survey, GivenPolicy(policy), Start(Placement(survey).first(*paths)))
        refinement.refine(np.inf)
        refinement.refine(np.inf)
        chain, played = refinement.result[:2]
        masses = forward_pass(chain, played.policy, greedy=not policy.problem.temperature).masses
    return functools.partial(_density, chain.mesh.states, masses)


def _density(lattice: Lattice, masses: Array, step: int, states: Array) -> Array:
    return lattice.density(masses[step], states)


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
