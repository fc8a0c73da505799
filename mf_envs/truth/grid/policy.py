"""A policy on a mesh, as one that can be played anywhere."""

import itertools

import numpy as np
from scipy.special import logsumexp, ndtr

from mf_envs.interface import Array
from mf_envs.problems.base import Problem
from mf_envs.problems.identity import solution_caveats
from mf_envs.truth.grid.mesh import Axis, Lattice, Mesh

_STEPS_PER_NAT, _LOWEST = 64, -400
_ROWS_AT_ONCE = 2048


def quantised(policy: Array) -> Array:
    """Log densities as small whole numbers, which store well. The rounding costs 1e-5 of a nat."""
    below_peak = np.maximum(policy - policy.max(axis=-1, keepdims=True), _LOWEST)
    return np.rint(below_peak * _STEPS_PER_NAT).astype(np.int16)


def logits_of(table: Array) -> Array:
    return table / _STEPS_PER_NAT


class MeshPolicy:
    """Draws each coordinate of the action given those before it, from a piecewise exponential density.

    The log density that it returns is exactly that of the draw. An agent outside the mesh acts as at its edge.
    """

    def __init__(self, problem: Problem, mesh: Mesh, table: Array) -> None:
        self._problem, self._record, self._mesh, self._table = problem, problem.public_record(), mesh, table
        self._given = [Lattice(mesh.axes[: problem.state_dim + axis]) for axis in range(problem.action_dim)]
        self._pieces = [_Pieces(axis) for axis in mesh.actions.axes]

    def scoring_caveats(self, env_id: str, problem: Problem) -> list[str]:
        return solution_caveats(self._problem, problem)

    def sample(self, observations: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        observations = np.asarray(observations, np.float64)
        # Normal draws, so that a Gaussian policy with the same stream shares this one's noise.
        levels = ndtr(rng.standard_normal((len(observations), self._problem.action_dim)))
        points, log_probs = np.column_stack([observations[:, 1:], levels]), np.zeros(len(levels))
        steps = self._record.step_of(observations[:, 0])
        for step in np.unique(steps):
            agents = np.flatnonzero(steps == step)
            for axis, given in enumerate(self._given):
                known, logits = len(given.axes), self._logits(step, axis)
                for rows in np.array_split(agents, -(-len(agents) // _ROWS_AT_ONCE)):
                    here = given.at(points[rows, :known], logits)
                    points[rows, known], log_density = self._pieces[axis].draw(here, levels[rows, axis])
                    log_probs[rows] += log_density
        return points[:, self._problem.state_dim :], log_probs

    def _logits(self, step: int, axis: int) -> Array:
        """For one coordinate of the action, with any later one integrated out."""
        axes = self._mesh.actions.axes
        logits = logits_of(self._table[step]).reshape(self._given[axis].size, len(axes[axis].nodes), -1)
        return logits[..., 0] if axis + 1 == len(axes) else logsumexp(logits, axis=2, b=axes[-1].widths)


class _Pieces:
    """One coordinate's range, in pieces. A piece's chance follows the density at its middle."""

    def __init__(self, axis: Axis) -> None:
        middles = (axis.nodes[1:] + axis.nodes[:-1]) / 2
        self._few = len(axis.nodes) < 64  # dense products are then several times as fast
        self._edges = np.union1d(axis.nodes, middles[axis.in_core(middles) & self._few])
        self._widths = np.diff(self._edges)
        at_edges, at_middles = (
            Lattice([axis]).interpolation(points[:, None]).astype(np.float32)
            for points in (self._edges, self._edges[:-1] + self._widths / 2)
        )
        self._at_middles = at_middles.toarray() if self._few else at_middles
        self._rises = np.diff(at_edges.toarray(), axis=0)
        self._log_widths = np.log(self._widths, dtype=np.float32)[:, None]

    def draw(self, logits: Array, levels: Array) -> tuple[Array, Array]:
        """Invert the distribution function of each row of `logits` `[N, nodes]`. Also give the log densities."""
        chances = self._at_middles @ logits.T
        chances += self._log_widths
        chances -= chances.max(axis=0)
        np.exp(chances.clip(-40, 0, out=chances), out=chances)
        sums = chances.copy()
        for before, row in itertools.pairwise(sums):  # several times as fast as cumsum
            row += before
        wanted = levels * sums[-1]
        pieces = np.minimum((sums < wanted.astype(np.float32)).sum(axis=0, dtype=np.int16), len(sums) - 1)
        chosen, widths = (pieces, np.arange(len(levels))), self._widths[pieces]
        share = np.clip(1 + (wanted - sums[chosen]) / chances[chosen], 1e-9, 1 - 1e-9)
        rise = np.einsum("na,na->n", self._rises[pieces], logits).astype(np.float64).clip(-20, 20)
        rise[rise == 0] = 1e-9
        within = np.log1p(share * np.expm1(rise)) / rise
        heights = chances[chosen] / (sums[-1] * widths) * rise / np.expm1(rise)
        return self._edges[pieces] + within * widths, np.log(heights) + rise * within


class NodePolicy:
    """It plays the nodes alone, as a chain does. On a crude mesh, a spike in the density is lost between them."""

    def __init__(self, problem: Problem, mesh: Mesh, policy: Array) -> None:
        self._record, self._mesh, self._policy = problem.public_record(), mesh, policy
        self._nearest = Lattice([Axis(axis.nodes, discrete=True) for axis in mesh.states.axes])

    def sample(self, observations: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        table, choices = self._policy[self._record.step_of(observations[0, 0])], self._mesh.actions
        log_densities = self._nearest.interpolation(observations[:, 1:].astype(np.float64)) @ table
        sums = np.cumsum(np.exp(log_densities) * choices.volumes, axis=1)
        chosen = (sums[:, :-1] < rng.random((len(sums), 1)) * sums[:, -1:]).sum(axis=1)
        return choices.points[chosen], log_densities[np.arange(len(chosen)), chosen]
