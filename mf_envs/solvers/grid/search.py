"""The search for a solution from several starts, since a game may have many equilibria and a planner many peaks."""

import contextlib
import itertools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from mf_envs.interface import Array
from mf_envs.solvers.grid.description import moments
from mf_envs.solvers.grid.equations import FixedPoint
from mf_envs.solvers.grid.multipliers import starts_by_multipliers
from mf_envs.solvers.grid.passes import forward_pass, normalised
from mf_envs.solvers.grid.placement import Placement
from mf_envs.solvers.grid.refinement import RUNS_OFF, Refinement, Start, first_chain
from mf_envs.solvers.grid.stability import unstable_direction
from mf_envs.solvers.grid.survey import Survey
from mf_envs.solvers.mesh import Mesh
from mf_envs.solvers.solution import NoSolutionError

LARGEST_ERROR = 0.02  # of the reward scale. An answer that is less sure than this is none.
_BOLDNESS = (0.2, 1.0)  # how far towards the limits a start pushes everybody
_NEAR = 0.15  # of a standard deviation, or of the reward scale: flows that are this close are one solution
_PUSH = 0.3  # off an unstable equilibrium, in the log density
_NEEDS_A_COIN = " At temperature=0 a policy is deterministic, and like agents may need to act at random."
_WORK, _PLANAR_WORK = 1.2e10, 1e11


class Candidate(NamedTuple):
    """`stable` is None for a planner."""

    refinement: Refinement
    stable: bool | None


class Search:
    """After `run`, `starts` counts those that were tried, and `rivals` holds the other solutions that they led to.

    `multiplier_starts` are a planner's starts by multipliers, each with what it earns on its crude mesh.
    """

    def __init__(self, survey: Survey, planner: bool, on_pass: Callable[[float], None]) -> None:
        self._survey, self._planner, self._on_pass = survey, planner, on_pass
        self._first_mesh = Placement(survey).first()
        self._idle = self._holding(np.clip(0, *survey.limits))

    def run(self) -> Candidate:
        try:
            return self._run()
        except NoSolutionError as error:
            if not self._planner or str(error) != RUNS_OFF:
                raise
        # The one who ran off may be a selfish agent, who gains without end by leaving the planner's crowd.
        return self._run(unmeasured=True)

    def _run(self, unmeasured: bool = False) -> Candidate:
        self._unmeasured, self.starts, self._spent = unmeasured, 0, 0.0
        self._candidates: list[Candidate] = []
        self.multiplier_starts: list[tuple[float, Mesh, Array]] = []
        self._seen: list[Array] = []
        self._failures: list[NoSolutionError] = []
        for start in self._starts():
            self._try(start)
        if not self._candidates:
            raise self._failures[0]
        if not self._planner:
            self._look_for_stable_ones()
        best = self._choose()
        flows = [_flow(best.refinement)]
        self.rivals = [
            other
            for other in self._candidates
            if _is_settled(other.refinement) and _is_new(_flow(other.refinement), flows)
        ]
        return best

    def _try(self, start: Start, damped: bool = False) -> Array | None:
        """Add the candidate that `start` leads to, if it is new. Return its flow."""
        self.starts += 1
        try:
            found = Refinement(self._survey, FixedPoint(self._planner, self._on_pass, self._unmeasured, damped), start)
            # The coarsest mesh tells flows apart, but is too crude to rank them.
            if _is_new(flow := _flow(found), self._seen) or damped:
                self._seen += [flow] * _is_settled(found)
                found.refine(np.inf)
                _add(Candidate(found, None), self._candidates)
            self._spent += found.work
        except NoSolutionError as error:
            self._failures.append(error)
            return None
        return _flow(found)

    def _look_for_stable_ones(self) -> None:
        """Put first the equilibrium that damped best responses reach from doing nothing, and the unstable ones last."""
        candidates, escapes = self._candidates, self._judge_stability()
        if len(candidates) > 1 or escapes:
            flow = self._try(self._idle, damped=True)
            escapes += self._judge_stability()
            candidates.sort(key=lambda candidate: flow is None or _is_new(flow, [_flow(candidate.refinement)]))
        # Where the problem is symmetric, so is doing nothing, and only a push leaves the equilibrium between two.
        for start in escapes[:2] if not candidates[0].stable else ():
            self._try(start, damped=True)
        self._judge_stability()
        candidates.sort(key=lambda candidate: not candidate.stable)

    def _judge_stability(self) -> list[Start]:
        """Of the candidates that are new. Return starts on either side of each unstable one."""
        escapes = []
        for index, (found, stable) in enumerate(self._candidates):
            if stable is None:
                chain, played = found.result[:2]
                direction = unstable_direction(chain, played)
                self._candidates[index] = Candidate(found, direction is None)
                if direction is not None:
                    escapes += [Start(chain.mesh, played.policy + push * direction) for push in (_PUSH, -_PUSH)]
        return escapes

    def _choose(self) -> Candidate:
        """The game's first candidate that settles, or the planner's best."""
        candidates = self._candidates
        if self._planner:
            candidates = sorted(candidates, key=lambda candidate: -candidate.refinement.result.figures[0])
        best, failures = None, []
        for candidate in candidates:
            found = candidate.refinement
            if best and not (self._planner and _may_beat(found, best.refinement)):
                continue
            try:
                finish(found)
            except NoSolutionError as error:
                failures.append((found, error))
                continue
            if best is None or found.result.figures[0] > best.refinement.result.figures[0]:
                best = candidate
        for failed, reason in failures:
            # A lower peak is no optimum, if the way up from another start leads clearly higher.
            if best is None or (self._planner and _surely_beats(failed, best.refinement)):
                raise reason
        assert best
        return best

    def _starts(self) -> Iterator[Start]:
        yield self._idle
        if self._planner:
            with contextlib.suppress(NoSolutionError):
                game = Refinement(self._survey, FixedPoint(False, self._on_pass), self._idle).result
                yield Start(self._first_mesh, self._first_mesh.carry(game.played.policy, game.chain.mesh))
        limits = self._survey.limits
        idle, (first, *others, last) = np.clip(0, *limits), itertools.product(*limits.T)
        for boldness, corner in itertools.product(_BOLDNESS, [first, last, *others]):
            if len(self._failures) > 1 + len(self._candidates) or self._is_spent():
                break
            if (corner != idle).any():
                yield self._holding(idle + boldness * (corner - idle))
        if self._planner and self._candidates:
            assert self._idle.policy is not None
            chain = first_chain(self._survey, self._first_mesh)
            for policy in starts_by_multipliers(chain, self._idle.policy):
                policy = normalised(policy, chain.mesh.actions.volumes)[0]
                self.multiplier_starts.append((forward_pass(chain, policy).reward, chain.mesh, policy))
                yield Start(self._first_mesh, policy)

    def _is_spent(self) -> bool:
        enough = self.starts >= 3 + self._planner and self._candidates
        return bool(enough) and self._spent > 0.7 * _budget(self._candidates[0].refinement)

    def _holding(self, action: Array) -> Start:
        mesh = self._first_mesh
        distances = (mesh.actions.points - action) / (np.ptp(self._survey.limits, axis=0) / 40)
        shape = self._survey.problem.steps, mesh.states.size, mesh.actions.size
        return Start(mesh, np.broadcast_to(-0.5 * (distances**2).sum(axis=1), shape))


def _budget(candidate: Refinement) -> float:
    return _PLANAR_WORK if candidate.planar else _WORK


def _flow(candidate: Refinement) -> Array:
    """Each step's means and standard deviations, and the reward, above how much each must differ to count."""
    lattice, played = candidate.result.chain.mesh.states, candidate.result.played
    means, stds = moments(played.masses, lattice.points)
    room = np.maximum(_NEAR * stds.max(axis=0), np.median(lattice.spacings, axis=0) / 2) + 1e-9 * np.abs(means)
    return np.stack([np.append([means, stds], played.reward), np.append([room, room], _NEAR * played.reward_scale)])


def _is_new(flow: Array, others: list[Array]) -> bool:
    return all((np.abs(flow[0] - other[0]) > np.maximum(flow[1], other[1])).any() for other in others)


def _add(candidate: Candidate, candidates: list[Candidate]) -> None:
    """Of two with one flow, keep the first, unless it is unstable or only the second has settled."""
    for index, (other, stable) in enumerate(candidates):
        if not _is_new(_flow(candidate.refinement), [_flow(other)]):
            if _is_settled(candidate.refinement) and (stable is False or not _is_settled(other)):
                candidates[index] = candidate
            return
    candidates.append(candidate)


def _is_settled(candidate: Refinement) -> bool:
    return candidate.result.gap < 1e-4 * candidate.result.played.reward_scale


def _may_beat(candidate: Refinement, best: Refinement) -> bool:
    return bool(candidate.result.figures[0] + candidate.errors[0] > best.result.figures[0] + best.tolerance)


def _surely_beats(candidate: Refinement, best: Refinement) -> bool:
    return bool(candidate.lowest_reward > best.result.figures[0] + best.errors[0])


def finish(candidate: Refinement) -> None:
    candidate.finish(_budget(candidate))
    result, error, temperature = candidate.result, candidate.errors[0], candidate.result.chain.problem.temperature
    if error <= LARGEST_ERROR * result.played.reward_scale:
        return
    if result.slack[0] > error / 2:
        raise candidate.refusal(
            f"The solver does not converge: a best response to its last policy, which earns {result.figures[0]:.4g}, "
            f"still gains {result.gap if temperature else result.slack[0]:.2g}. "
            "If a reward jumps with the population, smooth that jump. A higher temperature, more noise or a weaker "
            "interaction would also help." + _NEEDS_A_COIN * (not temperature)
        )
    raise candidate.refusal(
        f"The solver does not converge: its reward of {result.figures[0]:.4g} still moves by {error / 2:.2g} when "
        "the grid or the sample of the noise is refined. The rewards may be unbounded, have no finite mean, or change "
        "too sharply for a grid."
    )
