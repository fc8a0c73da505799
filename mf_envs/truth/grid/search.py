"""The search for a solution from several starts, since a game may have many equilibria and a planner many peaks."""

import contextlib
import itertools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from mf_envs.interface import Array
from mf_envs.truth.grid.description import moments
from mf_envs.truth.grid.mesh import Mesh
from mf_envs.truth.grid.model import Model
from mf_envs.truth.grid.refinement import RUNS_OFF, Refinement, Start
from mf_envs.truth.grid.tasks import SelfResponse
from mf_envs.truth.solution import NoSolutionError

LARGEST_ERROR = 0.02  # of the stakes. An answer that is less sure than this is none.
_BOLDNESS = (0.2, 1.0)  # how far towards the limits a start pushes everybody
_NEAR = 0.15  # of a standard deviation: flows that are this close are one solution
_WORK, _PLANAR_WORK = 1.2e10, 1e11


class Found(NamedTuple):
    """`rivals` are the rewards of the other solutions that some start led to."""

    refinement: Refinement
    starts: int
    rivals: list[float]


class Search:
    def __init__(self, model: Model, planner: bool, on_pass: Callable[[float], None]) -> None:
        self._model, self._planner, self._on_pass = model, planner, on_pass

    def run(self) -> Found:
        try:
            return self._run()
        except NoSolutionError as error:
            if not self._planner or str(error) != RUNS_OFF:
                raise
        # The one who ran off may be a selfish agent, who gains without end by leaving the planner's crowd.
        return self._run(unmeasured=True)

    def _run(self, unmeasured: bool = False) -> Found:
        candidates: list[Refinement] = []
        seen: list[Array] = []
        failures: list[NoSolutionError] = []
        tried, spent = 0, 0.0
        for start in self._starts():
            if len(failures) > 1 + len(candidates):
                break
            if tried >= 3 + self._planner and candidates and spent > 0.7 * _budget(candidates[0]):
                break
            tried += 1
            try:
                candidate = Refinement(self._model, SelfResponse(self._planner, self._on_pass, unmeasured), start)
                # The coarsest mesh tells flows apart, but is too crude to rank them.
                if _is_new(flow := _flow(candidate), seen):
                    seen += [flow] * _is_settled(candidate)
                    candidate.refine(np.inf)
                    _add(candidate, candidates)
                spent += candidate.work
            except NoSolutionError as error:
                failures.append(error)
        if not candidates:
            raise failures[0]
        best = self._choose(candidates)
        others = (other for other in candidates if other is not best and _is_new(_flow(other), [_flow(best)]))
        rivals = [other.result.played.reward for other in others if _is_settled(other)]
        return Found(best, tried, rivals)

    def _choose(self, candidates: list[Refinement]) -> Refinement:
        """The game's first start that settles, or the planner's best."""
        if self._planner:
            candidates = sorted(candidates, key=lambda candidate: -candidate.result.figures[0])
        best, failures = None, []
        for candidate in candidates:
            if best and not (self._planner and _may_beat(candidate, best)):
                continue
            try:
                candidate.finish(_budget(candidate))
                _check_settled(candidate)
            except NoSolutionError as error:
                failures.append((candidate, error))
                continue
            if best is None or candidate.result.figures[0] > best.result.figures[0]:
                best = candidate
        for failed, reason in failures:
            # A lower peak is no optimum, if the way up from another start leads clearly higher.
            if best is None or (self._planner and _surely_beats(failed, best)):
                raise reason
        assert best
        return best

    def _starts(self) -> Iterator[Start]:
        limits = self._model.limits
        idle = np.clip(0, *limits)
        yield self._holding(idle)
        if self._planner:
            with contextlib.suppress(NoSolutionError):
                game = Refinement(self._model, SelfResponse(False, self._on_pass), self._holding(idle)).result
                yield lambda mesh: mesh.carry(game.played.policy, game.chain.mesh)
        first, *others, last = itertools.product(*limits.T)
        for boldness, corner in itertools.product(_BOLDNESS, [first, last, *others]):
            if (corner != idle).any():
                yield self._holding(idle + boldness * (corner - idle))

    def _holding(self, action: Array) -> Start:
        def logits(mesh: Mesh) -> Array:
            distances = (mesh.actions.points - action) / (np.ptp(self._model.limits, axis=0) / 40)
            shape = self._model.problem.steps, mesh.states.size, mesh.actions.size
            return np.broadcast_to(-0.5 * (distances**2).sum(axis=1), shape)

        return logits


def _budget(candidate: Refinement) -> float:
    return _PLANAR_WORK if candidate.planar else _WORK


def _flow(candidate: Refinement) -> Array:
    """Each step's means and standard deviations, and by how much those must differ to count."""
    lattice = candidate.result.chain.mesh.states
    means, stds = moments(candidate.result.played.masses, lattice.points)
    room = np.maximum(_NEAR * stds.max(axis=0), np.median(lattice.spacings, axis=0) / 2) + 1e-9 * np.abs(means)
    return np.stack([means, stds, room])


def _is_new(flow: Array, others: list[Array]) -> bool:
    return all((np.abs(flow - other)[:2] > np.maximum(flow[2], other[2])).any() for other in others)


def _add(candidate: Refinement, candidates: list[Refinement]) -> None:
    """Of two with one flow, keep the first, unless only the second has settled."""
    for index, other in enumerate(candidates):
        if not _is_new(_flow(candidate), [_flow(other)]):
            if _is_settled(candidate) and not _is_settled(other):
                candidates[index] = candidate
            return
    candidates.append(candidate)


def _is_settled(candidate: Refinement) -> bool:
    return candidate.result.gap < 1e-4 * candidate.result.played.stakes


def _may_beat(candidate: Refinement, best: Refinement) -> bool:
    return bool(candidate.result.figures[0] + candidate.errors[0] > best.result.figures[0] + best.tolerance)


def _surely_beats(candidate: Refinement, best: Refinement) -> bool:
    return bool(candidate.result.figures[0] - candidate.errors[0] > best.result.figures[0] + best.errors[0])


def _check_settled(candidate: Refinement) -> None:
    result, error = candidate.result, candidate.errors[0]
    if error <= LARGEST_ERROR * result.played.stakes:
        return
    if result.slack[0] > error / 2:
        raise NoSolutionError(
            f"The solver does not converge: a best response to its last policy still gains {result.gap:.2g}. "
            "A higher temperature, more noise or a weaker interaction would help it."
        )
    raise NoSolutionError(
        f"The solver does not converge: its reward of {result.figures[0]:.4g} still moves by {error / 2:.2g} when "
        "the grid is refined. The rewards may be unbounded, or change too sharply for a grid."
    )
