"""From a crude mesh to one that follows the answer, and on to finer ones until the answer stops changing."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from mf_envs.interface import Array
from mf_envs.truth.grid.chain import Chain
from mf_envs.truth.grid.mesh import Mesh
from mf_envs.truth.grid.model import Model
from mf_envs.truth.grid.passes import Play
from mf_envs.truth.grid.placement import Placement, Traffic
from mf_envs.truth.solution import NoSolutionError

RUNS_OFF = (
    "The population runs off every grid that the solver lays. Its states may grow without bound, or have very heavy "
    "tails. Try a shorter horizon, tighter action limits, or confine()."
)
_ROUNDS = 10
_DEPTH = 100  # in stakes, on the coarsest mesh
_MAX_NUMBERS = 16_000_000  # in one policy
_MAX_PAIRED_NODES = 6000


class Result(NamedTuple):
    """One mesh's answer. Its `figures` are the rewards that must settle. `slack` is the iteration's own error."""

    chain: Chain
    played: Play
    traffic: list[Traffic]
    figures: Array
    gap: float = 0.0
    slack: Array = np.zeros(1)


Start = Callable[[Mesh], Array]  # a first policy


class Task(Protocol):
    def __call__(self, chain: Chain, policy: Array | None, level: int) -> Result: ...


class Refinement:
    """`result` is the latest answer, and `errors` what the last two refinements say of it."""

    def __init__(self, model: Model, task: Task, start: Start | None = None) -> None:
        self._model, self._task, self._placement = model, task, Placement(model)
        self.planar = self._placement.planar
        self._aim = 1e-3 if self.planar else 2e-4
        self.level, self.work, self._last_work = 0, 0.0, 0.0
        self._boost, self._shock_error = 1, np.zeros(1)
        self._changes: list[Array | float] = [np.inf, np.inf]
        mesh = self._placement.first()
        self.result = task(
            Chain(model, mesh, self._placement.shocks(0), _DEPTH * model.stakes), start(mesh) if start else None, -1
        )
        self.work = self.result.chain.work
        self._settle(self._next_mesh(0))

    @property
    def tolerance(self) -> float:
        return self._aim * self.result.played.stakes

    @property
    def errors(self) -> Array:
        # Twice the last change is what is left at first order. The one before guards against a lucky agreement.
        of_mesh = 2 * np.maximum(self._changes[-1], self._changes[-2] / 5)
        return of_mesh + self._shock_error / self.result.chain.shocks + self.result.slack

    def _next_mesh(self, level: int) -> Mesh:
        if not np.isfinite(self.result.figures).all():
            raise NoSolutionError("The values on the solver's grid are not finite.")
        rough_aim = self.tolerance * 3.0 ** max(3 - level, 0)
        return self._placement.next(
            self.result.chain.mesh, self.result.traffic, level, rough_aim, self.result.played.stakes
        )

    def _settle(self, mesh: Mesh) -> None:
        for _ in range(_ROUNDS):
            depth = _DEPTH * 3**self.level * self.result.played.stakes
            chain = Chain(self._model, mesh, self._boost * self._placement.shocks(self.level), depth)
            policy = mesh.carry(self.result.played.policy, self.result.chain.mesh)
            self.result.chain.release()
            self.result = self._task(chain, policy, self.level)
            self.work, self._last_work = self.work + chain.work, chain.work
            if self._placement.serves(mesh, self.result.traffic):
                return
            mesh = self._next_mesh(self.level)
        raise NoSolutionError(RUNS_OFF)

    def refine(self, budget: float) -> bool:
        """Go one level finer, unless that would pass the `budget` of work, or take too much memory."""
        mesh, old = self._next_mesh(self.level + 1), self.result.chain
        too_large = mesh.cells * self._model.problem.steps > _MAX_NUMBERS or (
            old.kernels.pairs and mesh.states.size > _MAX_PAIRED_NODES
        )
        if self.level and (too_large or self.work + self._last_work * mesh.cells / old.mesh.cells > budget):
            return False
        before, self.level = self.result.figures, self.level + 1
        self._settle(mesh)
        change = np.abs(self.result.figures - before)
        self._changes = [self._changes[-1] if self.level > 1 else change, change]
        return True

    def _try_more_shocks(self) -> None:
        """Where the value jumps, a policy learns to aim between a few shocks. That error is of first order."""
        old = self.result
        chain = Chain(self._model, old.chain.mesh, 3 * old.chain.shocks, old.chain.depth)
        new = self._task(chain, old.played.policy, self.level)
        change = np.maximum(np.abs(new.figures - old.figures) - new.slack - old.slack, 0)
        self._shock_error = 1.5 * change * old.chain.shocks
        if change[0] > 15 * self.tolerance:
            self._boost, self.result, self._last_work = 3, new, chain.work

    def finish(self, budget: float, leeway: float = 1.0) -> None:
        """Refine to `leeway` times the tolerance. An answer that is still far from it gets more than its `budget`."""
        if not self.level:
            self.refine(budget)
        self._try_more_shocks()
        while True:
            # A finer mesh does little for the shocks' part of the error.
            aim = leeway * self.tolerance + 1.5 * self._shock_error / self.result.chain.shocks
            if self.level > 1 and (self.errors <= aim).all():
                return
            if not self.refine(budget * (3 if self.errors[0] > 30 * leeway * self.tolerance else 1)):
                return
