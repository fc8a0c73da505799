"""Peaks in the rewards that a crude mesh could miss, and wider copies of them that draw agents there.

A mesh follows its agents, and agents follow the rewards on the mesh, so neither would find such a peak. This is
graduated optimisation: the peak is widened until a mesh shows it, and narrowed again as the mesh gathers round it.
A narrow pit is treated alike, so that the mesh meets the agents who fall into it.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from mf_envs.definition.dynamics import reward_parts, situation, total
from mf_envs.definition.faults import check_parts
from mf_envs.definition.kernels import Periods
from mf_envs.definition.layout import layout_of
from mf_envs.definition.others import ParticleGroups
from mf_envs.definition.pairs import PairFunction
from mf_envs.definition.problem import Problem
from mf_envs.interface import Array
from mf_envs.solvers.grid.reachable import COHORT, ReachableStates
from mf_envs.solvers.mesh import Mesh

WIDENINGS = (1, 1 / 3, 1 / 9, 1 / 27, 0)  # of the widest peak
_POINTS, _WIDEST = {1: 4096, 2: 512, 3: 48}, {1: 64, 2: 24, 3: 4}  # on each of so many continuous axes
_TAILS = 8  # standard deviations of idle agents
_OPTIMISM = 1.25  # a peak stays on the mesh if it is nearly worth going to


class _Field(NamedTuple):
    """The peaks' heights and the pits' depths on a fine product of `axes`. The widest are `widths` points wide."""

    axes: list[Array]
    widths: Array
    heights: Array
    depths: Array

    def bonus(self, points: Array, widening: float) -> Array:
        radii = np.rint(widening * self.widths / 2).astype(int)
        peaks, pits = (
            ndimage.gaussian_filter(ndimage.maximum_filter(sizes, 2 * radii + 1), radii / 2)
            for sizes in (self.heights, self.depths)
        )
        places = [np.interp(x, axis, np.arange(len(axis))) for x, axis in zip(points.T, self.axes, strict=True)]
        bonuses = _OPTIMISM * peaks - self.heights - (pits - self.depths)
        return ndimage.map_coordinates(bonuses, places, order=1, mode="nearest")


class _AsOneAgent(ParticleGroups):
    """Every row gets the answers of the first, since a few recorded agents would make peaks of their own."""

    def kernel_sum(self, radius: float, periods: Periods) -> Array:
        return self.for_each_agent(self.for_agents(self.own[:1]).kernel_sum(radius, periods))

    def pair_sum(self, function: PairFunction) -> Array:
        return self.for_each_agent(self.for_agents(self.own[:1]).pair_sum(function))


class Peaks:
    """Each step's rewards are read over the states at the idle action, and over the actions at a usual state."""

    def __init__(self, problem: Problem, reachable: ReachableStates, values: list[Array | None]) -> None:
        self._problem, self._reachable, self._values = problem, reachable, values
        self._over_states, self._over_actions = (list(self._fields(over)) for over in (True, False))
        self.found = any(self._over_states + self._over_actions)

    def bonuses(self, mesh: Mesh, widening: float) -> list[Array | float]:
        """For each stage's cells."""
        known: dict[int, Array] = {}

        def bonus(field: _Field | None, points: Array) -> Array:
            if field and id(field) not in known:
                known[id(field)] = field.bonus(points, widening)
            return known[id(field)] if field else np.zeros(len(points))

        *at_nodes, final = (bonus(field, mesh.states.points) for field in self._over_states)
        running = zip(at_nodes, self._over_actions, strict=True)
        dt, choices = self._problem.dt, mesh.actions.points
        return [*(dt * np.add.outer(own, bonus(field, choices)).ravel() for own, field in running), final]

    def _fields(self, over_states: bool) -> Iterator[_Field | None]:
        problem, reachable = self._problem, self._reachable
        idle = layout_of(problem).idle_actions(1)
        usual = reachable.states[0, np.argsort(reachable.states[0, :, 0])[[COHORT * 4]]]
        axes, widths = self._state_axes() if over_states else self._action_axes(idle[0])
        points = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes))
        # The first row is the agent whose answers the others get.
        own, other = np.concatenate([usual if over_states else idle, points]), idle if over_states else usual
        states, actions = (own, other.repeat(len(own), axis=0))[:: 1 if over_states else -1]
        others = _AsOneAgent(states, reachable.states[:1, :COHORT], reachable.actions[:1, :COHORT])
        before, field, least_rate = (
            None,
            None,
            0.01 * (problem.temperature or reachable.reward_scale / problem.horizon / 10),
        )
        for step in range(problem.steps + over_states):
            parts = reward_parts(problem, at := situation(problem, step, states, actions, others))
            rewards, least = total(parts, len(own)), least_rate * (problem.horizon if step == problem.steps else 1)
            # Agents on a mesh keep away from a reward that is not finite, which would be wrong of a prize.
            if 1 < len(prizes := np.flatnonzero(np.isposinf(rewards))) < len(own):
                check_parts(problem, parts, at, prizes)
            rewards = rewards[1:].reshape([len(axis) for axis in axes])
            if before is None or not np.array_equal(rewards, before, equal_nan=True):
                # A narrow penalty on an action costs nobody who avoids it, but noise takes agents into one on a state.
                depths = _heights(-rewards, axes, widths) if over_states else np.zeros(rewards.shape)
                sizes = _heights(rewards, axes, widths), depths
                before, field = rewards, _Field(axes, widths, *sizes) if np.max(sizes) > least else None
            yield field

    def _state_axes(self) -> tuple[list[Array], Array]:
        reachable, values = self._reachable, self._values
        continuous, axes = max(sum(few is None for few in values), 1), []
        for axis, few in enumerate(values):
            seen, idle = reachable.states[..., axis][reachable.sound], reachable.states[:, :COHORT, axis]
            centre, scale = np.median(idle), idle.std()
            tails = np.clip([centre - _TAILS * scale, centre + _TAILS * scale], *reachable.reach(axis))
            ends = min(seen.min(), tails[0]), max(seen.max(), tails[1])
            axes.append(_fine(*ends, centre, scale, _POINTS[continuous]) if few is None else few)
        return axes, np.array([_WIDEST[continuous] * (few is None) for few in values])

    def _action_axes(self, idle: Array) -> tuple[list[Array], Array]:
        limits, dim = layout_of(self._problem).limits.T, len(idle)
        axes = [
            _fine(ends[0], ends[1], centre, np.ptp(ends) / 200, _POINTS[dim])
            for ends, centre in zip(limits, idle, strict=True)
        ]
        return axes, np.full(dim, _WIDEST[dim])


def _fine(low: float, high: float, centre: float, scale: float, count: int) -> Array:
    """Half of the points are spread evenly, and half in proportion to their distance from the `centre`."""
    scale = max(scale, 1e-4 * (high - low))
    ends = np.arcsinh((np.array([low, high]) - centre) / scale)
    places = np.union1d(centre + scale * np.sinh(np.linspace(ends[0], ends[1], count)), np.linspace(low, high, count))
    ranks = (places - low) / (high - low) + (np.arcsinh((places - centre) / scale) - ends[0]) / np.ptp(ends)
    return np.interp((np.arange(count) + 0.5) * 2 / count, ranks, places)


def _heights(rewards: Array, axes: list[Array], widths: Array) -> Array:
    """How far each reward is above the chord beneath it, and above the parabolas that lead to it from either side.

    That is nothing on a parabola, at a kink or at a cliff. Beyond an end, the rewards are taken to stay as they are.
    """
    heights = np.zeros(rewards.shape)
    for index in np.flatnonzero(widths).tolist():
        values, width, count = np.moveaxis(rewards, index, -1), widths[index], len(axes[index])
        places = np.pad(axes[index], 3 * width, "reflect", reflect_type="odd")
        padded = np.pad(values, [(0, 0)] * (values.ndim - 1) + [(3 * width, 3 * width)], "edge")
        guesses = []
        for stencil in ((-1, 1), (-3, -2, -1), (1, 2, 3)):
            windows = [slice((3 + offset) * width, (3 + offset) * width + count) for offset in stencil]
            guess = 0.0
            for own in windows:  # Lagrange's formula
                ratios = [
                    (axes[index] - places[other]) / (places[own] - places[other]) for other in windows if other != own
                ]
                guess = guess + np.prod(ratios, axis=0) * padded[..., own]
            guesses.append(guess)
        above = np.nan_to_num(values - np.max(guesses, axis=0) - 1e-6 * np.abs(values), posinf=0)
        heights = np.maximum(heights, np.moveaxis(above, -1, index))
    return heights
