"""Nodes at any spacing, and interpolation between them."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.interpolate import CubicSpline

from mf_envs.interface import Array

_GREGORY = np.array([3 / 8, 7 / 6, 23 / 24])


@dataclass(frozen=True, eq=False)
class Axis:
    """Between nodes, a function is the cubic through the four nearest. That adds no noise to a move, as straight
    lines would, and is exact for linear-quadratic problems.

    A cubic can overshoot, so it is kept to the `core`, where the population lives. The tails beyond have a few wide
    cells, and straight lines. No cubic crosses one of the `kinks`. A `discrete` coordinate takes the nearest node.
    """

    nodes: Array
    core: tuple[float, float] = (math.inf, -math.inf)
    discrete: bool = False
    kinks: tuple[float, ...] = ()

    @property
    def has_cliff(self) -> bool:
        """Well inside the core. Nearer to a tail, any steep value makes kinks."""
        return bool(np.isin(self.nodes[self.in_core(self.nodes)][3:-3], self.kinks).any())

    def in_core(self, points: Array) -> Array:
        return (points >= self.core[0]) & (points <= self.core[1])

    @functools.cached_property
    def polynomials(self) -> sparse.csr_array:
        """From values at the nodes to each cell's coefficients, in powers of the position within the cell."""
        nodes, count = self.nodes, len(self.nodes)
        if self.discrete:
            return sparse.csr_array(sparse.identity(count))
        cells, inside = np.arange(count - 1), self.in_core(nodes)
        smooth = np.concatenate([[False], inside[:-2] & inside[2:] & ~np.isin(nodes[1:-1], self.kinks), [False]])
        first, sizes = cells - smooth[:-1], 2 + smooth[:-1] + smooth[1:]
        matrix = np.zeros((count - 1, 4, count))
        for size in (2, 3, 4):
            chosen, powers = cells[sizes == size], np.arange(size)
            used = first[chosen, None] + powers
            positions = (nodes[used] - nodes[chosen, None]) / np.diff(nodes)[chosen, None]
            matrix[chosen[:, None, None], powers[:, None], used[:, None]] = np.linalg.inv(
                positions[..., None] ** powers
            )
        return sparse.csr_array(matrix.reshape(-1, count))

    @functools.cached_property
    def widths(self) -> Array:
        """The weights that integrate a function from its values.

        In the core they are the trapezoid rule in the nodes' own index, which is all but exact for a smooth peak,
        with Gregory's correction for one that a limit cuts off.
        """
        if self.discrete:
            return np.ones(len(self.nodes))
        nodes, widths = self.nodes, np.zeros(len(self.nodes))
        inside = np.flatnonzero(self.in_core(nodes))
        halves = np.diff(nodes) / 2
        if len(inside) >= 6:
            halves[inside[:-1]] = 0
            widths[inside] = np.maximum(CubicSpline(inside, nodes[inside])(inside, 1), self.spacings[inside] / 4)
            widths[inside[:3]] *= _GREGORY
            widths[inside[:-4:-1]] *= _GREGORY
        return widths + np.append(halves, 0) + np.append(0, halves)

    @functools.cached_property
    def spacings(self) -> Array:
        return np.zeros(len(self.nodes)) if self.discrete else np.gradient(self.nodes)

    def locate(self, points: Array) -> tuple[Array, Array]:
        """Rows of `polynomials` and their weights, each `[terms, N]`. A point beyond an end counts as that end."""
        places = np.interp(points, self.nodes, np.arange(len(self.nodes), dtype=np.float64))
        if self.discrete:
            return np.rint(places).astype(np.int32)[None], np.ones((1, len(points)))
        cells = np.minimum(places.astype(np.int32), len(self.nodes) - 2)
        powers = np.empty((4, len(points)))
        powers[0] = 1
        np.subtract(places, cells, out=powers[1])
        np.multiply(powers[1], powers[1], out=powers[2])
        np.multiply(powers[2], powers[1], out=powers[3])
        return 4 * cells + np.arange(4, dtype=np.int32)[:, None], powers


class Lattice:
    """The product of some axes. The last varies fastest."""

    def __init__(self, axes: Sequence[Axis]) -> None:
        self.axes, self.shape = tuple(axes), tuple(len(axis.nodes) for axis in axes)
        self.size = math.prod(self.shape)

    def _table(self, name: str) -> Array:
        columns = np.meshgrid(*(getattr(axis, name) for axis in self.axes), indexing="ij")
        return np.stack(columns, axis=-1).reshape(self.size, -1)

    @functools.cached_property
    def points(self) -> Array:
        return self._table("nodes")

    @functools.cached_property
    def spacings(self) -> Array:
        return self._table("spacings")

    @functools.cached_property
    def in_core(self) -> Array:
        return np.all([axis.discrete | axis.in_core(x) for axis, x in zip(self.axes, self.points.T, strict=True)], 0)

    @functools.cached_property
    def volumes(self) -> Array:
        return self._table("widths").prod(axis=1)

    @functools.cached_property
    def polynomials(self) -> sparse.csr_array:
        return sparse.csr_array(functools.reduce(sparse.kron, (axis.polynomials for axis in self.axes)))

    def terms(self, points: Array, chances: Array | None = None) -> sparse.csr_array:
        """The matrix from `polynomials @ values` to the values at `points` `[N, d]`.

        For points `[K, N, d]` with their `chances` `[K, N]`, it gives each row's mean.
        """
        count, flat = points.shape[-2], points.reshape(-1, len(self.axes))
        columns, weights = self.axes[0].locate(flat[:, 0])
        if chances is not None:
            weights *= chances.ravel()
        for index, axis in enumerate(self.axes[1:], 1):
            rows, powers = axis.locate(flat[:, index])
            columns = (columns[:, None] * np.int32(axis.polynomials.shape[0]) + rows).reshape(-1, len(flat))
            weights = (weights[:, None] * powers).reshape(-1, len(flat))
        width = weights.size // count
        entries = weights.reshape(width, count).T.ravel(), columns.reshape(width, count).T.ravel()
        starts = np.arange(0, weights.size + 1, width, dtype=np.int32)
        return sparse.csr_array((*entries, starts), shape=(count, self.polynomials.shape[0]))

    def interpolation(self, points: Array, chances: Array | None = None) -> sparse.csr_array:
        """The same, from the values at the nodes. Its transpose deals masses out to the nodes."""
        rows = max(2**17 // (1 if chances is None else len(chances)), 1)
        blocks = [
            self.terms(points[..., part, :], None if chances is None else chances[:, part]) @ self.polynomials
            for part in (np.s_[first : first + rows] for first in range(0, points.shape[-2], rows))
        ]
        return blocks[0] if len(blocks) == 1 else sparse.csr_array(sparse.vstack(blocks))

    def at(self, points: Array, columns: Array) -> Array:
        """Each of `columns` `[nodes, C]` at the points, in single precision."""
        if self.polynomials.shape[0] < 2 * len(points):
            matrix, columns = self.terms(points), self.polynomials @ columns
        else:
            matrix = self.interpolation(points)
        matrix.data = matrix.data.astype(np.float32)
        return matrix @ columns.astype(np.float32)

    def deposit(self, points: Array, masses: Array) -> Array:
        return self.polynomials.T @ (self.terms(points).T @ masses)

    def interpolate(self, values: Array, points: Array) -> Array:
        return self.terms(points) @ (self.polynomials @ values) if len(points) else values[:0]

    def density(self, masses: Array, points: Array) -> Array:
        """That of which `deposit` would make these masses, as nearly as one that is never negative can be."""
        fine, integrals, inside = [], [], np.ones(len(points), bool)
        for axis, own in zip(self.axes, points.T, strict=True):
            nodes, cells = axis.nodes, np.diff(axis.nodes)
            if axis.discrete:
                inside &= np.isclose(nodes[axis.locate(own)[0][0]], own, 0, 2e-7 * np.abs(nodes).max())
            else:
                inside &= (own > nodes[0] - cells[0] / 100) & (own < nodes[-1] + cells[-1] / 100)
                nodes = np.interp(np.arange(4 * len(cells) + 1) / 4, np.arange(len(nodes)), nodes)
            fine.append(Axis(nodes, discrete=axis.discrete))
            integrals.append(
                axis.widths if axis.discrete else np.outer(cells, 1 / np.arange(1, 5)).ravel() @ axis.polynomials
            )
        finer, volumes = Lattice(fine), functools.reduce(np.multiply.outer, integrals).ravel()
        heights = np.maximum(self.interpolate(masses / np.maximum(volumes, self.volumes / 4), finer.points), 0)
        return inside * finer.interpolate(heights / (heights @ finer.volumes), points)


@dataclass(frozen=True, eq=False)
class Mesh:
    """A cell is a pair of a state's node and an action's."""

    states: Lattice
    actions: Lattice

    @property
    def axes(self) -> tuple[Axis, ...]:
        return self.states.axes + self.actions.axes

    @property
    def cells(self) -> int:
        return self.states.size * self.actions.size

    def carry(self, tables: Array, source: "Mesh") -> Array:
        """Values `[steps, states, actions]` on `source`, at this mesh's cells."""
        tables = tables.reshape(-1, *source.states.shape, *source.actions.shape)
        for index, (old, new) in enumerate(zip(source.axes, self.axes, strict=True), 1):
            matrix = Lattice([old]).interpolation(new.nodes[:, None]).toarray()
            tables = np.moveaxis(np.moveaxis(tables, index, -1) @ matrix.T, -1, index)
        return tables.reshape(len(tables), self.states.size, self.actions.size)
