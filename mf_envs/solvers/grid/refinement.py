"""From a crude mesh to one that follows the answer, and on to finer ones until the answer stops changing."""

from typing import NamedTuple, Protocol

import numpy as np

from mf_envs.definition.problem import Problem
from mf_envs.interface import Array
from mf_envs.solvers.grid.chain import Chain
from mf_envs.solvers.grid.description import check_hooks_finite
from mf_envs.solvers.grid.passes import ForwardPass, backward_pass, below_the_floor, forward_pass
from mf_envs.solvers.grid.peaks import WIDENINGS
from mf_envs.solvers.grid.placement import GROWTH, Occupancy, Placement
from mf_envs.solvers.grid.survey import Survey
from mf_envs.solvers.mesh import Mesh
from mf_envs.solvers.solution import NoSolutionError

RUNS_OFF = (
    "The population runs off every grid that the solver lays. Its states may grow without bound, or have very heavy "
    "tails. Try a shorter horizon, tighter action limits, or confine()."
)
_ROUNDS, _REDRAWS = 10, 5
_DEPTH = 100  # in reward scales, on the coarsest mesh
_FIRST_TEMPERATURE = 0.02  # of the reward scale, over an episode
_MAX_NUMBERS = 16_000_000  # in one policy
_MAX_PAIRED_NODES = 6000


class Result(NamedTuple):
    """One mesh's answer. Its `figures` are the rewards that must settle. `slack` is the iteration's own error."""

    chain: Chain
    played: ForwardPass
    occupancies: list[Occupancy]
    figures: Array
    gap: float = 0.0
    slack: Array = np.zeros(1)


class Start(NamedTuple):
    """A first mesh, and the policy on it if the equations need one."""

    mesh: Mesh
    policy: Array | None = None


class Equations(Protocol):
    def __call__(self, chain: Chain, policy: Array | None, level: int) -> Result: ...


def first_chain(survey: Survey, mesh: Mesh) -> Chain:
    scale = survey.reward_scale
    return Chain(survey, mesh, Placement(survey).shocks(0), _DEPTH * scale, _temperature(survey.problem, scale, 0))


def _temperature(problem: Problem, reward_scale: float, level: int) -> float:
    """In place of 0, one whose policy narrows as the nodes do. So the refinement's error includes its own."""
    duration = problem.public_record().returns(np.ones(problem.steps))
    return problem.temperature or float(_FIRST_TEMPERATURE * reward_scale / duration / GROWTH ** (2 * level))


class Refinement:
    """`result` is the latest answer, and `errors` what the last two refinements say of it."""

    def __init__(self, survey: Survey, equations: Equations, start: Start) -> None:
        self._survey, self._equations, self._placement = survey, equations, Placement(survey)
        self.planar = self._placement.planar
        self._aim = 1e-3 if self.planar else 2e-4
        self.level, self.work, self._last_work = 0, 0.0, 0.0
        self._boost, self._shock_error, self._sampling_error = 1, np.zeros(1), np.zeros(1)
        self._changes: list[Array | float] = [np.inf, np.inf]
        self._hidden = 0.0
        self._widenings = list(WIDENINGS) if survey.peaks.found else []
        self.result = self._run(first_chain(survey, start.mesh), start.policy, -1)
        self.work = self.result.chain.work
        self._settle(self._next_mesh(0))
        while len(self._widenings) > 1:
            del self._widenings[0]
            self._settle(self._next_mesh(0))

    @property
    def tolerance(self) -> float:
        return self._aim * self.result.played.reward_scale

    @property
    def errors(self) -> Array:
        # Twice the last change is what is left at first order. The one before guards against a lucky agreement.
        of_mesh = 2 * np.maximum(self._changes[-1], self._changes[-2] / 5)
        return of_mesh + self._of_draws + self.result.slack

    @property
    def lowest_reward(self) -> float:
        """What the policy surely earns, whether or not the iteration has settled."""
        return float((self.result.figures - self.errors + self.result.slack)[0])

    @property
    def _of_draws(self) -> Array:
        """The part of the error that a finer mesh does little for."""
        return self._shock_error / self.result.chain.shocks + self._sampling_error

    def at_the_edges(self) -> float:
        """What those who would leave the mesh may gain or lose: a few times as much as over its last cell."""
        chain, played, at_risk = self.result.chain, self.result.played, 0.0
        edges, neighbours = self._placement.open_edges(chain.mesh.states)
        for step, (stage, weight) in enumerate(zip(played.stages, chain.discounts, strict=True)):
            law, rewards = (cells.reshape(chain.mesh.states.size, -1) for cells in (played.law(step), stage.rewards))
            at_risk += 4 * weight * np.vdot(np.abs(law[edges]), np.abs(rewards[edges] - rewards[neighbours]))
        return float(at_risk)

    def refusal(self, reason: str) -> NoSolutionError:
        """A hook that is not finite is the likelier cause, if agents meet one."""
        try:
            check_hooks_finite(self.result.chain, self.result.played, 1e-15)
        except NoSolutionError as error:
            return error
        return NoSolutionError(reason)

    def _run(self, chain: Chain, policy: Array | None, level: int) -> Result:
        """The occupancies include agents who see the rewards' peaks widened, while any go there."""
        result = self._equations(chain, policy, level)
        if not self._widenings:
            return result
        stages, bonuses = result.played.stages, self._survey.peaks.bonuses(chain.mesh, self._widenings[0])
        response = backward_pass(chain, stages, bonuses=bonuses)
        drawn = forward_pass(chain, response.policy, stages)
        earned = sum(np.abs(drawn.law(step) * bonus).sum() for step, bonus in enumerate(bonuses))
        if level >= 0 and not earned > 1e-4 * drawn.reward_scale:  # the first mesh is too crude in the tails to say
            self._widenings = []
            return result
        return result._replace(
            occupancies=[*result.occupancies, Occupancy(drawn.masses, drawn.laws, response.values, drawn.policy)]
        )

    def _next_mesh(self, level: int) -> Mesh:
        if not np.isfinite(self.result.figures).all():
            raise self.refusal("The values on the solver's grid are not finite.")
        rough_aim = self.tolerance * 3.0 ** max(3 - level, 0)
        return self._placement.next(
            self.result.chain, self.result.occupancies, level, rough_aim, self.result.played.reward_scale
        )

    def _solve(self, survey: Survey, mesh: Mesh, shocks: int, policy: Array) -> Result:
        """On a chain that is deep enough for the losses that agents really meet."""
        depth = _DEPTH * 3**self.level * (scale := self.result.played.reward_scale)
        temperature = _temperature(survey.problem, scale, self.level)
        result = self._run(Chain(survey, mesh, shocks, depth, temperature, self.level), policy, self.level)
        hidden, needed = below_the_floor(result.played)
        # Near a pole, the mesh's own blur meets losses that are vast, and quite other ones on the next mesh.
        is_real = hidden < _DEPTH * result.played.reward_scale or 0.8 * hidden < self._hidden < 1.25 * hidden
        self._hidden = hidden
        if self.level and hidden > 0.1 * self.tolerance and is_real:
            self.work += result.chain.work
            return self._run(
                Chain(survey, mesh, shocks, depth + 2 * needed, temperature, self.level), policy, self.level
            )
        return result

    def _settle(self, mesh: Mesh) -> None:
        for _ in range(_ROUNDS):
            policy = mesh.carry(self.result.played.policy, self.result.chain.mesh)
            self.result.chain.release()
            self.result = self._solve(self._survey, mesh, self._boost * self._placement.shocks(self.level), policy)
            self._last_work = self.result.chain.work
            self.work += self._last_work
            if self._placement.serves(mesh, self.result.occupancies):
                return
            mesh = self._next_mesh(self.level)
        raise self.refusal(RUNS_OFF)

    def refine(self, budget: float) -> bool:
        """Go one level finer, unless that would pass the `budget` of work, or take too much memory."""
        mesh, old = self._next_mesh(self.level + 1), self.result.chain
        too_large = mesh.cells * self._survey.problem.steps > _MAX_NUMBERS or (
            old.kernels.pairs and mesh.states.size > _MAX_PAIRED_NODES
        )
        if self.level and (too_large or self.work + self._last_work * mesh.cells / old.mesh.cells > budget):
            return False
        before, self.level = self.result.figures, self.level + 1
        self._settle(mesh)
        change = np.abs(self.result.figures - before)
        self._changes = [self._changes[-1] if self.level > 1 else change, change]
        return True

    def _change_with(self, survey: Survey, shocks: int) -> tuple[Array, Result]:
        old = self.result
        new = self._solve(survey, old.chain.mesh, shocks, old.played.policy)
        return np.maximum(np.abs(new.figures - old.figures) - new.slack - old.slack, 0), new

    def _try_other_draws(self) -> None:
        """Samples stand for the first states and the noise, and are the same on every mesh. Others show their error."""
        changes = []
        for redraw in range(1, _REDRAWS + 1):
            changes.append(self._change_with(self._survey.redrawn(redraw), self.result.chain.shocks)[0])
            if redraw == 1 and changes[0][0] < 0.02 * self.tolerance:
                break
        self._sampling_error = 2 * np.sqrt(np.mean(np.square(changes), axis=0))

    def _try_more_shocks(self) -> None:
        """Where the value jumps, a policy learns to aim between a few shocks. That error is of first order."""
        shocks = self.result.chain.shocks
        change, new = self._change_with(self._survey, 3 * shocks)
        self._shock_error = 1.5 * change * shocks
        if change[0] > 15 * self.tolerance:
            self._boost, self.result, self._last_work = 3, new, new.chain.work

    def finish(self, budget: float, leeway: float = 1.0) -> None:
        """Refine to `leeway` times the tolerance. An answer that is still far from it gets more than its `budget`."""
        if not self.level:
            self.refine(budget)
        self._try_more_shocks()
        self._try_other_draws()
        while True:
            if self.level > 1 and (self.errors <= leeway * self.tolerance + 1.5 * self._of_draws).all():
                return
            is_stuck = self.level > 4 and self.result.slack[0] > max(0.9 * self.errors[0], 100 * self.tolerance)
            if is_stuck or not self.refine(budget * (3 if self.errors[0] > 30 * leeway * self.tolerance else 1)):
                return
