"""A policy on a mesh, as one that can be played anywhere."""

from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp, ndtr, softmax

from mf_envs.definition.dynamics import wrapped
from mf_envs.definition.layout import layout_of
from mf_envs.definition.problem import Problem
from mf_envs.interface import Array
from mf_envs.solvers.grid.greedy import Greedy
from mf_envs.solvers.mesh import Axis, Lattice, Mesh
from mf_envs.solvers.pieces import Pieces
from mf_envs.solvers.solution import SolutionPolicy

_STEPS_PER_NAT, _LOWEST = 64, -400


def quantised(policy: Array, greedy: bool) -> Array:
    """Log densities as whole numbers, which store well. The rounding costs 1e-5 of a nat."""
    steps = np.rint((policy - policy.max(axis=-1, keepdims=True)) * _STEPS_PER_NAT)
    # A vanishing temperature makes a small loss in q a great many nats.
    return steps.astype(np.int32) if greedy else np.maximum(steps, _LOWEST * _STEPS_PER_NAT).astype(np.int16)


def logits_of(table: Array) -> Array:
    return table / _STEPS_PER_NAT


class Tables(NamedTuple):
    """The `quantised` policy at the chain's `temperature`, and its masses and values on the nodes of the `states`."""

    mesh: Mesh
    policy: Array
    temperature: float
    states: Lattice
    masses: Array
    values: Array


class MeshPolicy(SolutionPolicy):
    """Draws each coordinate of the action given those before it. An agent outside the mesh acts as at its edge."""

    def __init__(self, problem: Problem, tables: Tables) -> None:
        super().__init__(problem)
        self._tables, self._mesh = tables, tables.mesh
        self._given = [Lattice(self._mesh.axes[: problem.state_dim + axis]) for axis in range(problem.action_dim)]
        self._ranges = [_Range(axis) for axis in self._mesh.actions.axes]

    def draw(self, step: int, states: Array, noise: Array) -> tuple[Array, Array]:
        return self._walk(step, states, ndtr(noise), True)

    def q(self, step: int, states: Array, actions: Array) -> Array:
        if self.problem.temperature:
            rates = self.problem.temperature * self._walk(step, states, actions, False)[1]
        else:
            logits, choices = self._logits(step, states), self._mesh.actions
            peaks = Greedy(logits, choices).actions
            here, best = (choices.interpolation(each).multiply(logits).sum(axis=1) for each in (actions, peaks))
            rates = self._tables.temperature * np.minimum(here - best, 0)
        return np.where((actions == actions.clip(*layout_of(self.problem).limits)).all(axis=1), rates, -np.inf)

    def mean(self, step: int, states: Array) -> Array:
        logits, choices = self._logits(step, states), self._mesh.actions
        if not self.problem.temperature:
            return Greedy(logits, choices).actions
        return softmax(logits + np.log(choices.volumes), axis=1) @ choices.points

    def value(self, step: int, states: Array) -> Array:
        return self._tables.states.interpolate(self._tables.values[step], self._wrapped(states))

    def density(self, step: int, states: Array) -> Array:
        return self._tables.states.density(self._tables.masses[step], self._wrapped(states))

    def _wrapped(self, states: Array) -> Array:
        return wrapped(self.problem, states.astype(np.float64))

    def _logits(self, step: int, states: Array) -> Array:
        return self._mesh.states.interpolate(logits_of(self._tables.policy[step]), self._wrapped(states))

    def _walk(self, step: int, states: Array, given: Array, draws: bool) -> tuple[Array, Array]:
        """The actions at the `given` levels of the distribution function, or those actions, and their log densities."""
        points, log_probs, axes = (
            np.column_stack([self._wrapped(states), given]),
            np.zeros(len(states)),
            self._mesh.actions.axes,
        )
        for axis, (lattice, own) in enumerate(zip(self._given, self._ranges, strict=True)):
            logits, known = logits_of(self._tables.policy[step]), len(lattice.axes)
            logits = logits.reshape(lattice.size, len(axes[axis].nodes), -1)
            later = Lattice(axes[axis + 1 :]).volumes if axes[axis + 1 :] else None  # those are integrated out
            logits = logits[..., 0] if later is None else logsumexp(logits, axis=2, b=later)
            points[:, known], log_density = own.at(lattice.at(points[:, :known], logits), points[:, known], draws)
            log_probs += log_density
        return points[:, self.problem.state_dim :], log_probs


class _Range:
    """One coordinate's range, in pieces. A piece's chance follows the density at its middle."""

    def __init__(self, axis: Axis) -> None:
        middles = (axis.nodes[1:] + axis.nodes[:-1]) / 2
        is_few = len(axis.nodes) < 64  # dense products are then several times as fast
        self._edges = np.union1d(axis.nodes, middles[axis.in_core(middles) & is_few])
        self._widths = np.diff(self._edges)
        at_edges, at_middles = (
            Lattice([axis]).interpolation(points[:, None]).astype(np.float32)
            for points in (self._edges, self._edges[:-1] + self._widths / 2)
        )
        self._at_middles = at_middles.toarray() if is_few else at_middles
        self._rises, self._log_widths = np.diff(at_edges.toarray(), axis=0), np.log(self._widths, dtype=np.float32)

    def at(self, logits: Array, given: Array, draws: bool) -> tuple[Array, Array]:
        """For each row of `logits` `[N, nodes]`, an action and its log density."""
        logs = self._at_middles @ logits.T
        logs += self._log_widths[:, None]
        law = Pieces(logs, lambda pieces: np.einsum("na,na->n", self._rises[pieces], logits))
        if draws:
            pieces, within = law.place(given)
        else:
            pieces = np.searchsorted(self._edges[1:-1], given)
            within = ((given - self._edges[pieces]) / self._widths[pieces]).clip(0, 1)
        actions = self._edges[pieces] + within * self._widths[pieces]
        return actions, law.log_density(pieces, within) - self._log_widths[pieces]


class NodePolicy:
    """It plays the nodes alone, as a chain does. On a crude mesh, a spike in the density is lost between them."""

    def __init__(self, problem: Problem, mesh: Mesh, policy: Array) -> None:
        self._record, self._mesh, self._policy = problem.public_record(), mesh, policy
        self._nearest = Lattice([Axis(axis.nodes, discrete=True) for axis in mesh.states.axes])

    def sample(self, observations: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        times, states = self._record.split(observations)
        table, choices = self._policy[self._record.step_of(times[0])], self._mesh.actions
        log_densities = self._nearest.interpolation(states.astype(np.float64)) @ table
        sums = np.cumsum(np.exp(log_densities) * choices.volumes, axis=1)
        chosen = (sums[:, :-1] < rng.random((len(sums), 1)) * sums[:, -1:]).sum(axis=1)
        return choices.points[chosen], log_densities[np.arange(len(chosen)), chosen]
