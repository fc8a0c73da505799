"""A problem on a mesh: each cell's reward, and where it leads."""

import math
from collections.abc import Hashable
from typing import Any

import numpy as np

from mf_envs.definition.dynamics import Situation, confined, drifted, reward_parts, situation, total
from mf_envs.interface import Array, read_only
from mf_envs.solvers.grid.others import Dependence, Kernels, MeshOthers, WeightedPoints
from mf_envs.solvers.grid.survey import Survey
from mf_envs.solvers.mesh import Axis, Lattice, Mesh

# Of an answer's own scale. It is wide, so that a payoff which jumps with the answer shows a slope. That moves a
# planner's optimum, so it narrows as the mesh does.
_NUDGE = 0.03
_KEPT_ENTRIES = 60_000_000  # of matrices that wait for another use


class Move:
    """A product of sparse matrices, from values at the nodes to each cell's expected next value.

    `broken` marks the cells whose move is not finite. They stay where they are.
    """

    def __init__(self, matrices: list[Any], broken: Array) -> None:
        self._matrices, self.broken, self.entries = matrices, broken, matrices[0].nnz
        self._transposes: list[Any] = []

    def pull(self, values: Array) -> Array:
        for matrix in reversed(self._matrices):
            values = matrix @ values
        return values

    def push(self, masses: Array) -> Array:
        self._transposes = self._transposes or [matrix.T for matrix in self._matrices]
        for matrix in self._transposes:
            masses = matrix @ masses
        masses[np.abs(masses) < 1e-40] = 0  # or they become subnormal, which is slow
        return masses


class Chain:
    """No node is worse than the typical one by more than its entry in `depths`, over an episode. A reward such as
    `-1 / x` is vast where nobody goes, and would multiply the least error in the masses there. Finer meshes get more
    `depth`. The floor falls away from the middle, since agents on a flat one would have nothing to lose.

    `temperature` is the problem's or, where that is 0, one that vanishes as the mesh gets finer.

    `work` counts the effort so far, in units of about a nanosecond, so that budgets do not follow the clock.
    """

    def __init__(
        self, survey: Survey, mesh: Mesh, shocks: int, depth: float, temperature: float, level: int = 0
    ) -> None:
        self.survey, self.problem, self.mesh, self.shocks, self.depth = survey, survey.problem, mesh, shocks, depth
        self.temperature, self.nudge = temperature, _NUDGE / 2**level
        self.discounts = self.problem.discount ** np.arange(self.problem.steps + 1)
        sites, choices = read_only(mesh.states.points), mesh.actions.points
        low, middle, high = np.quantile(sites, [0.25, 0.5, 0.75], axis=0)
        self.depths = depth * (1 + (((sites - middle) / np.where(high > low, high - low, np.inf)) ** 2).sum(axis=1))
        self.states = read_only(sites.repeat(len(choices), axis=0))
        self.actions = read_only(np.tile(choices, (len(sites), 1)))
        self.start = mesh.states.deposit(*survey.starts)
        self.kernels, self._work, self.room = Kernels(mesh.states), 0.0, _KEPT_ENTRIES
        self._departures = Lattice([*map(_beyond_walls, mesh.states.axes, survey.drifts)])
        self._moves: dict[Any, Move] = {}
        self._blurs: dict[Any, Any] = {}

    @property
    def work(self) -> float:
        return self._work + self.kernels.pairs

    def typical(self, values: Array) -> float:
        """The median over the nodes, or over the first states if that is lower, as where most nodes are in a tail."""
        order = np.flatnonzero(np.isfinite(values))
        if not len(order):
            return 0.0
        order = order[np.argsort(values[order])]
        shares = np.abs(self.start[order]).cumsum()
        return values[order[min(len(order) // 2, int(np.searchsorted(shares, shares[-1] / 2)))]]

    def release(self) -> None:
        """Free the matrices that wait for another use."""
        self._moves.clear()
        self._blurs.clear()
        self.kernels.release()

    def spend(self, per_cell: float) -> None:
        self._work += 30_000 + per_cell * self.mesh.cells

    def others(self, weights: Array) -> WeightedPoints:
        """The population with these weights on the cells, or at the horizon on the nodes."""
        sites = self.mesh.states.points
        if weights.ndim == 1:
            return WeightedPoints(sites, sites, read_only(np.zeros((len(sites), self.problem.action_dim))), weights)
        return WeightedPoints(sites, self.states, self.actions, weights.ravel())

    def move(self, step: int, others: MeshOthers) -> tuple[Move, bool]:
        """Also whether the chain keeps it, as it does if the population has no part in it."""
        survey = self.survey
        kind = survey.drift_kinds[step], survey.noise_kinds[step]
        if kind in self._moves:
            return self._moves[kind], True
        at = situation(self.problem, step, self.states, self.actions, others.anew("drift"))
        ends, chances, lattice = drifted(self.problem, at), None, self._departures
        if not survey.additive:
            values, chances = survey.noise(at, self.shocks)
            ends, lattice = confined(self.problem, ends + values), self.mesh.states
        broken: Any = np.zeros(len(self.states), bool)
        if not math.isfinite(ends.sum() + (0 if chances is None else chances.sum())):
            broken = ~np.isfinite(ends).reshape(-1, *self.states.shape).all(axis=(0, 2))
            if chances is not None:
                broken |= ~np.isfinite(chances).all(axis=0)
                chances = np.where(broken, 1 / len(chances), chances)
            ends = np.where(broken[:, None], self.states, ends)
        self._work += 0 if chances is None else 120_000 * len(chances)
        self.spend(ends.size / self.states.size * (30 + 8 * lattice.polynomials.shape[0] / lattice.size))
        blur = [self._blur(step)] if survey.additive else []
        if None in kind or self.room < 0:
            return Move([lattice.terms(ends, chances), lattice.polynomials, *blur], broken), False
        move = self._moves[kind] = Move([lattice.interpolation(ends, chances), *blur], broken)
        self.room -= move.entries
        return move, True

    def _blur(self, step: int) -> Any:
        """Additive noise, and then `confine`: from the nodes to the places where the drift can end."""
        kind, points = self.survey.noise_kinds[step], self._departures.points
        if kind in self._blurs:
            return self._blurs[kind]
        within = points.clip(self.mesh.states.points[0], self.mesh.states.points[-1])
        at = self.survey.reachable.situation(step, within, self.actions[:1].repeat(len(points), axis=0))
        values, chances = self.survey.noise(at, self.shocks)
        ends = confined(self.problem, points + values)
        blur = self.mesh.states.interpolation(np.where(np.isfinite(ends), ends, within), chances)
        self._work += 100 * ends.size
        if self.room > 0:
            self._blurs[kind], self.room = blur, self.room - blur.nnz
        return blur


class Stage:
    """One step against one population. At the horizon there is one cell for each node, and no move.

    `broken` marks the cells whose reward is not finite, and `ignored` those and the ones below the chain's depth.
    `lifts` are what brings each node up to that depth.
    """

    def __init__(self, chain: Chain, step: int, others: WeightedPoints) -> None:
        self._chain, self._step, self.final = chain, step, step == chain.problem.steps
        copies = 1 if self.final else chain.mesh.actions.size
        self._for_rewards, self._for_move = (MeshOthers(others, chain.mesh.states, copies, chain.kernels) for _ in "ab")
        self._move: Move | None = None
        rewards = self._rewards().reshape(-1, copies)
        self.broken = ~np.isfinite(rewards).ravel()
        if self.broken.any():  # the solver checks in the end that nobody goes there
            rewards.ravel()[self.broken] = -np.inf
        share, best = 1 if self.final else 1 / chain.problem.steps, rewards.max(axis=1)
        self.ignored, self.lifts = self.broken, np.zeros(len(best))
        if not best.max() - best.min() < share * chain.depth or self.broken.any():
            floors = chain.typical(best) - share * chain.depths
            self.lifts = np.where(np.isfinite(best), np.maximum(floors - best, 0), 0)
            rewards += self.lifts[:, None]
            rewards = np.where(np.isfinite(rewards), rewards, (floors - chain.depths)[:, None])
            self.ignored = self.broken | (best < floors).repeat(copies)
        self.rewards = rewards.ravel()

    @property
    def reads_nodes(self) -> bool:
        """Whether a hook has needed the others' masses at the nodes, so that the mesh must cover them."""
        return self._for_rewards.reads_nodes or self._for_move.reads_nodes

    def situation(self) -> Situation:
        chain = self._chain
        states = chain.mesh.states.points if self.final else chain.states
        return situation(chain.problem, self._step, states, chain.actions, self._for_rewards.anew("rewards"))

    def parts(self) -> dict[str, Array]:
        self._chain.spend(15)
        return reward_parts(self._chain.problem, self.situation())

    def _rewards(self) -> Array:
        chain = self._chain
        if self.final:
            return total(self.parts(), chain.mesh.states.size)
        return total(self.parts(), chain.mesh.cells) * chain.problem.dt

    def move(self, keep: bool = False) -> Move:
        move, kept = (self._move, True) if self._move else self._chain.move(self._step, self._for_move)
        if kept or (keep and move.entries * self._chain.problem.steps < _KEPT_ENTRIES):
            self._move = move
        return move

    def dependences(self, weights: Array, next_values: Array) -> dict[Hashable, Dependence]:
        """How the payoff of agents with these `weights` on the cells follows each number that the hooks ask for."""
        found = self._for_rewards.dependences(self._rewards, weights * ~self.ignored)
        if self.final:
            return found
        moved = self._for_move.dependences(lambda: self._moved(next_values), weights)
        return found | {("move", key): dependence for key, dependence in moved.items()}

    def _moved(self, next_values: Array) -> Array:
        return self._chain.problem.discount * self._chain.move(self._step, self._for_move)[0].pull(next_values)

    def externality(self, weights: Array, next_values: Array) -> Array | float:
        """What each of the others does to the reward and next value of agents with these `weights` on the cells."""
        externality = self._for_rewards.externality(self._rewards, weights * ~self.ignored, self._chain.nudge)
        if self.final:
            return externality
        return externality + self._for_move.externality(lambda: self._moved(next_values), weights, self._chain.nudge)


def _beyond_walls(axis: Axis, drift: float) -> Axis:
    """The drift may end outside the states' range, before `confine` brings the agent back."""
    if axis.discrete:
        return axis
    nodes, sides = axis.nodes, []
    for edge, spacing in ((nodes[0], nodes[0] - nodes[1]), (nodes[-1], nodes[-1] - nodes[-2])):
        distances = spacing * np.cumsum(1.1 ** (np.arange(24) ** 1.2))
        sides.append(edge + distances[: np.searchsorted(np.abs(distances), 2 * drift) + 2 * (drift > 0)])
    low, high = axis.core
    core = -math.inf if low <= nodes[0] else low, math.inf if high >= nodes[-1] else high
    return Axis(np.concatenate([sides[0][::-1], nodes, sides[1]]), core, kinks=(nodes[0], *axis.kinks, nodes[-1]))
