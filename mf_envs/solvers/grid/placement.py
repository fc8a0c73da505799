"""Where the nodes go: densely where the population lives or the value is rough, and thinly as far as it can reach."""

import dataclasses
import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.integrate import cumulative_trapezoid, trapezoid
from scipy.optimize import brentq

from mf_envs.interface import Array
from mf_envs.solvers.grid.chain import Chain
from mf_envs.solvers.grid.survey import Survey
from mf_envs.solvers.mesh import Axis, Lattice, Mesh

GROWTH = 1.5  # of the number of nodes on an axis, from one level to the next
_GRADING = 0.25  # the most by which a cell of the core outgrows its neighbour
_FARTHEST = 1000  # widths of the core, that a tail may span
_MARGIN = 0.25


class Occupancy(NamedTuple):
    """Agents whom the mesh must serve: their weights on the nodes and the cells, and what they go by there."""

    masses: Array
    laws: Array | None = None
    values: Array | None = None
    policy: Array | None = None


class Placement:
    def __init__(self, survey: Survey) -> None:
        self._survey, self._reachable, self._values = survey, survey.reachable.fork(), survey.values
        self.planar = sum(values is None for values in self._values) == 2
        self._rare = 1e-4 if self.planar else 1e-5  # the mass that may lie outside a core

    def shocks(self, level: int) -> int:
        """Additive noise is applied once for all actions, so it can afford more."""
        if self._survey.additive:
            return round(24 * GROWTH**level)
        return round((9 if self.planar else 6) * GROWTH ** (0.7 * level))

    def first(self, states: Array | None = None, actions: Array | None = None) -> Mesh:
        """Straight lines over all the reachable states. They are crude, but safe whatever the values do.

        It has more nodes where agents are known to go: at `states` `[steps + 1, N, d]`, and at their `actions`.
        """
        survey, axes = self._survey, []
        levels = np.linspace(0, 1, 21 if self.planar else 81 // min(survey.problem.action_dim, 2))

        def visited(paths: Array | None, axis: int) -> Array:
            if paths is None:
                return np.empty(0)
            return np.concatenate([np.quantile(rows[..., axis], levels[::4]) for rows in (paths, paths[-1])])

        for axis, values in enumerate(self._values):
            if values is not None:
                axes.append(Axis(values, discrete=True))
                continue
            seen = survey.reachable.states[..., axis][survey.reachable.sound]
            quantiles = np.quantile(seen, levels)
            middles = np.array([np.quantile(x, [0.25, 0.75]) for x in (seen, survey.reachable.states[-1, :, axis])])
            low, high = self._reach(axis, middles.min(), middles.max())
            inner = np.linspace(max(quantiles[0], low), min(quantiles[-1], high), len(levels) // 2)
            far = np.ptp(inner) * 4.0 ** np.arange(20)
            nodes = [quantiles, inner, inner[0] - far, inner[-1] + far, [low, high], visited(states, axis)]
            axes.append(Axis(_apart(np.concatenate(nodes).clip(low, high), np.ptp(inner))))
        count = 8 if self.planar or survey.problem.action_dim > 1 else 20
        shares = np.concatenate([np.linspace(0, 1, count + 1), np.geomspace(1e-3, 0.6 / count, count // 2)])
        choices = []
        for axis, limits in enumerate(self._limits().T):
            idle = np.clip(0, *limits)
            nodes = [*(idle + shares * (end - idle) for end in limits), visited(actions, axis).clip(*limits)]
            choices.append(Axis(_apart(np.concatenate(nodes), np.ptp(limits))))
        return Mesh(Lattice(axes), Lattice(choices))

    def _limits(self) -> Array:
        """Just inside the true ones, at which a reward such as `log(a)` may be infinite."""
        limits = self._survey.limits
        return limits + 1e-9 * (limits[::-1] - limits)

    def _reach(self, axis: int, low: float, high: float) -> tuple[float, float]:
        farthest = (_FARTHEST * (high - low) or math.inf) + 4 * self._reachable.leaps[axis]
        lowest, highest = self._reachable.reach(axis)
        return max(lowest, low - farthest), min(highest, high + farthest)

    def next(
        self, chain: Chain, occupancies: Sequence[Occupancy], level: int, tolerance: float, reward_scale: float
    ) -> Mesh:
        """`tolerance` is the error in the reward to aim for."""
        mesh, scale, states, choices = chain.mesh, GROWTH**level, [], []
        if self._survey.noise.has_rare_outcomes:
            self._see_leaps(mesh, occupancies[0])
        for index, axis in enumerate(mesh.states.axes):
            if axis.discrete:
                states.append(axis)
                continue
            masses = np.concatenate([_marginal(agents.masses, mesh.states.shape, index) for agents in occupancies])
            span = self._span(axis, masses)
            for side, end in ((-1, 0), (1, -1)):
                if side * (span[end] - self._reachable.reach(index)[end]) >= 0:
                    self._reachable.push_on(index, side)
            rough, cliffs, bent = np.zeros((3, len(axis.nodes)))
            for agents in occupancies:
                if agents.values is not None:
                    misses = _misses(axis, agents.values, mesh.states.shape, index)
                    weights = np.abs(_along(agents.masses, mesh.states.shape, index))
                    rough += (misses * weights).sum(axis=0)
                    curvatures = _curvatures(axis, _along(agents.values, mesh.states.shape, index)) * weights
                    bent += curvatures.reshape(len(agents.values), -1, len(bent)).sum(axis=1).max(axis=0)
                    cliffs += (misses[weights.sum(axis=1) > self._rare] > reward_scale).any(axis=0)
            count = (14 if self.planar else 28 if self._survey.problem.action_dim == 1 else 20) * scale
            wanted = _spacings_for(axis, rough, tolerance)
            laid = _lay(axis, masses, span, self._reach(index, *span), count, wanted, 5 if self.planar else 4)
            laid = _with_finer_tails(laid, axis, bent / tolerance, count / 2, self._reachable.rim(index))
            # A cubic's overshoot at a cliff in the value would be a prize.
            steep = np.interp(laid.nodes, axis.nodes, cliffs > 0) > 0.5
            states.append(dataclasses.replace(laid, kinks=tuple(laid.nodes[steep])))
        for index, limits in enumerate(self._limits().T):
            choices.append(self._next_actions(chain, occupancies, index, limits, scale, tolerance))
        return Mesh(Lattice(states), Lattice(choices))

    def _see_leaps(self, mesh: Mesh, agents: Occupancy) -> None:
        """An event may need a state that no sampled agent was in, so it is also tried from the core's nodes."""
        assert agents.policy is not None
        points, inside = mesh.states.points, mesh.states.in_core
        for step in self._survey.unlike_steps if inside.any() else ():
            actions = mesh.actions.points[agents.policy[step, inside].argmax(axis=1)]
            situation = self._reachable.situation(step, points[inside], actions)
            self._reachable.see_leaps(step, situation, self._survey.noise(situation, self.shocks(0)).values)

    def _next_actions(
        self, chain: Chain, occupancies: Sequence[Occupancy], index: int, limits: Array, scale: float, tolerance: float
    ) -> Axis:
        axis, shape = chain.mesh.actions.axes[index], chain.mesh.actions.shape
        acting = [
            (agents.laws, agents.policy)
            for agents in occupancies
            if agents.laws is not None and agents.policy is not None
        ]
        masses = np.concatenate([_marginal(laws.sum(axis=1), shape, index) for laws, _ in acting])
        span = self._span(axis, masses)
        rough = sum(
            (_misses(axis, policy, shape, index) * np.abs(_along(laws, shape, index))).sum(axis=0)
            for laws, policy in acting
        )
        wanted = _spacings_for(axis, rough * chain.temperature * chain.problem.dt, tolerance)
        curvature = 1e-300
        for laws, policy in acting:
            weights, logits = (_along(table, shape, index) for table in (np.abs(laws), policy))
            slopes = np.diff(logits) / np.diff(axis.nodes)
            curvatures = np.abs(np.diff(slopes)) / axis.spacings[1:-1]
            curvature = max(curvature, np.vdot(weights[:, 1:-1], curvatures) / weights.sum())
            for end in (0, -1):  # a policy that presses against a limit falls off steeply from it
                if weights[:, end].sum() > 1e-4 * weights.sum():
                    steepness = weights[:, end] @ np.abs(slopes[:, end]) / weights[:, end].sum()
                    wanted[end] = min(wanted[end], 0.7 / (steepness * scale**0.5 + 1e-300))
        # Sums over nodes a standard deviation apart give a Gaussian's integral to eight digits.
        deviations = (span[1] - span[0]) * math.sqrt(curvature)
        few = self.planar or len(shape) > 1
        count = np.clip(0.55 * deviations * scale**0.5, (9 if few else 14) * scale**0.7, (14 if few else 32) * scale)
        return _lay(axis, masses, span, (limits[0], limits[1]), float(count), wanted, 8 if few else 5)

    def _span(self, axis: Axis, masses: Array) -> tuple[float, float]:
        """Where all but a rare few are, at every step, and a margin that is as long as that side's own tail."""
        edges = np.concatenate([axis.nodes[:1], (axis.nodes[1:] + axis.nodes[:-1]) / 2, axis.nodes[-1:]])
        ends = []
        for side in (1, -1):
            beyond = np.abs(masses[:, ::side].cumsum(axis=1)).max(axis=0)
            rare, few = edges[::side][(beyond > self._rare).argmax()], edges[::side][1 + (beyond > 0.01).argmax()]
            ends.append(float(rare + _MARGIN * (rare - few)))
        return ends[0], ends[1]

    def open_edges(self, lattice: Lattice) -> Array:
        """The tails' last nodes, where all who would go farther are held, and those before them. Not at a wall."""
        numbers, pairs = np.arange(lattice.size).reshape(lattice.shape), [np.empty((2, 0), np.intp)]
        for index, axis in enumerate(lattice.axes):
            for end, inside in ((0, 1), (-1, -2)):
                if not (
                    axis.discrete or axis.in_core(axis.nodes[end]) or axis.nodes[end] == self._reachable.rim(index)[end]
                ):
                    pairs.append(np.moveaxis(numbers, index, 0)[[end, inside]].reshape(2, -1))
        return np.concatenate(pairs, axis=1)

    def serves(self, mesh: Mesh, occupancies: Sequence[Occupancy]) -> bool:
        """Whether the agents stay in the cores, and fill enough of them."""
        for lattice, tables in (
            (mesh.states, [agents.masses for agents in occupancies]),
            (mesh.actions, [agents.laws.sum(axis=1) for agents in occupancies if agents.laws is not None]),
        ):
            for index, axis in enumerate(lattice.axes):
                if axis.discrete:
                    continue
                masses = np.concatenate([_marginal(table, lattice.shape, index) for table in tables])
                outside = ~axis.in_core(axis.nodes)
                low, high = self._span(axis, masses)
                if np.abs(masses @ outside).max() > 30 * self._rare or high - low < 0.4 * np.ptp(axis.core):
                    return False
        return True


def _apart(nodes: Array, scale: float) -> Array:
    nodes = np.sort(nodes)
    return nodes[np.diff(nodes, prepend=-np.inf) > 1e-9 * (scale or np.ptp(nodes))]


def _along(table: Array, shape: tuple[int, ...], index: int) -> Array:
    """A table whose last axis is a lattice, as rows along one axis of that."""
    return np.moveaxis(table.reshape(-1, *shape), index + 1, -1).reshape(-1, shape[index])


def _marginal(table: Array, shape: tuple[int, ...], index: int) -> Array:
    return _along(table, shape, index).reshape(len(table), -1, shape[index]).sum(axis=1)


def _misses(axis: Axis, values: Array, shape: tuple[int, ...], index: int) -> Array:
    """By how much the cubic through each node's four neighbours misses its value, in rows along the axis."""
    nodes, count = axis.nodes, len(axis.nodes)
    used = np.clip(np.arange(count) - 2, 0, count - 5)[:, None] + np.arange(5)
    gaps = (nodes[used][:, :, None] - nodes[used][:, None]) / axis.spacings[:, None, None] + np.eye(5)
    misses = np.zeros((count, count))
    np.put_along_axis(misses, used, 1 / gaps.prod(axis=2), axis=1)
    misses /= np.abs(misses).max(axis=1, keepdims=True)
    return np.abs(_along(values, shape, index) @ misses.T)


def _curvatures(axis: Axis, rows: Array) -> Array:
    """By how much straight lines miss these values, near each node of the tails."""
    turns = np.abs(np.diff(np.diff(rows) / np.diff(axis.nodes))) * axis.spacings[1:-1] / 8
    return np.pad(turns, ((0, 0), (1, 1)), "edge") * ~axis.in_core(axis.nodes)


def _with_finer_tails(laid: Axis, old: Axis, misses: Array, most: float, rim: tuple[float, float]) -> Axis:
    """Up to `most` more nodes in the tails, where few agents have much at stake. `misses` are in tolerances.

    A node at the `rim` keeps those who merely went far apart from those who would go beyond the end.
    """
    nodes, densities = laid.nodes, np.fmin(np.sqrt(50 * misses), 4) / old.spacings
    places = np.union1d(nodes, old.nodes.clip(nodes[0], nodes[-1]))
    cells = np.searchsorted(nodes, places[:-1], "right") - 1
    own = 1 / np.diff(nodes)[cells]
    in_tail = ~laid.in_core((places[:-1] + places[1:]) / 2)
    wanted = np.minimum(*(np.interp(ends, old.nodes, densities) for ends in (places[:-1], places[1:])))
    added = np.maximum(wanted - own, 0) * np.diff(places) * in_tail
    added *= min(1, most / max(added.sum(), 1e-300))
    numbers = np.concatenate([[0], np.cumsum(added + own * np.diff(places))])
    marks = numbers[np.searchsorted(places, nodes)]
    inner = [np.linspace(low, high, round(high - low) + 1)[1:-1] for low, high in itertools.pairwise(marks)]
    nodes = np.union1d(nodes, np.interp(np.concatenate(inner), numbers, places))
    for end, inside in ((0, 1), (-1, -2)):
        if 0 < (rim[end] - nodes[end]) / (nodes[inside] - nodes[end]) < 0.5 and not laid.in_core(np.array(rim[end])):
            nodes = np.union1d(nodes, [rim[end]])
    return dataclasses.replace(laid, nodes=nodes)


def _spacings_for(axis: Axis, roughness: Array | float, tolerance: float) -> Array:
    inside = np.pad(axis.in_core(axis.nodes), 2, mode="edge")
    roughness = roughness * inside[:-4] * inside[4:]  # in a tail it is the straight lines' own
    return axis.spacings * np.maximum(np.cbrt(0.5 * tolerance / (roughness + 1e-300)), 0.25)


def _lay(
    old: Axis,
    masses: Array,
    span: tuple[float, float],
    reach: tuple[float, float],
    count: float,
    wanted: Array,
    per_tail_node: int,
) -> Axis:
    """About `count` nodes in the core, and more where `wanted` asks for a finer spacing."""
    low, high = max(span[0], reach[0]), min(span[1], reach[1])
    fine = np.interp(np.linspace(0, len(old.nodes) - 1, 8 * len(old.nodes) - 7), np.arange(len(old.nodes)), old.nodes)
    places = np.union1d(fine[(fine > low) & (fine < high)], np.linspace(low, high, 257))

    crowding = np.abs(masses).mean(axis=0) + np.abs(masses).max(axis=0) / 4
    density = np.interp(places, old.nodes, (crowding / old.spacings) ** 0.25)
    spacings = 1 / (count * (0.8 * density / trapezoid(density, places) + 0.2 / (high - low)))
    spacings = np.minimum(spacings, np.exp(np.interp(places, old.nodes, np.log(wanted))))
    slope = _GRADING * (places - low)
    spacings = np.minimum.accumulate(spacings - slope) + slope
    spacings = np.minimum.accumulate((spacings + slope)[::-1])[::-1] - slope
    numbers = cumulative_trapezoid(1 / spacings, places, initial=0)
    nodes = np.interp(np.linspace(0, numbers[-1], round(min(numbers[-1], 1.8 * count)) + 1), numbers, places)
    for _ in range(2):
        nodes[1:-1] = (nodes[:-2] + 2 * nodes[1:-1] + nodes[2:]) / 4
    for end, inner in ((0, 1), (-1, -2)):  # no sliver of a tail
        if abs(reach[end] - nodes[end]) < 0.3 * abs(nodes[end] - nodes[inner]):
            nodes[end] = reach[end]
    low, high, most = nodes[0], nodes[-1], max(round(count / per_tail_node), 3)
    before, after = _tail(nodes[1] - low, low - reach[0], most), _tail(high - nodes[-2], reach[1] - high, most)
    return Axis(np.concatenate([low - before[::-1], nodes, high + after]), (float(low), float(high)))


def _tail(spacing: float, length: float, most: int) -> Array:
    """Distances that grow geometrically from `spacing`, and end at `length`."""
    powers = np.arange(1, min(most, math.ceil(length / spacing / 1.5)) + 1)
    if len(powers) < 2:
        return np.full(len(powers), length)
    ratio = brentq(
        lambda ratio: spacing * (ratio**powers).sum() - length, 0.1, (length / spacing) ** (1 / len(powers)) + 1
    )
    distances = np.cumsum(ratio**powers)
    return distances * length / distances[-1]
