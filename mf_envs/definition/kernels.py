"""Sums of a Gaussian kernel over a population, in time and memory linear in its size.

exp(-|x - y|^2 / (2 r^2)) is the integral over z of two narrower Gaussians, one in x - z and one in y - z.
A lattice of z stands in for the integral, so each point meets the lattice and never another point.
The mean over a population is then right to 1e-4 or better in up to three dimensions.
"""

import functools
import math
from typing import TypeAlias

import numpy as np

from mf_envs.interface import Array

SPACING = 0.625  # of the lattice, in radii: the quadrature's error is 7e-6 an axis
MARGIN = 5  # lattice nodes on either side of a point that still matter
# The length of each axis: finite for a circle, and zero for one that is left out. None stands for lines alone.
Periods: TypeAlias = tuple[float, ...] | None

_EXACT_PAIRS_PER_POINT, _FEW_PAIRS = 48, 2**20
_DENSE_NODES = 128
_CHUNK = 4096


def lattice_features(coordinates: Array, nodes: Array, radius: float) -> Array:
    """`[N, L]` features on one axis, whose inner products are the kernel on that axis."""
    # Measured from the nearest node, offsets are small enough for single precision.
    positions = (coordinates - nodes[0]) / (SPACING * radius)
    cells = np.rint(positions)
    offsets = cells.astype(np.float32)[..., None] - np.arange(len(nodes), dtype=np.float32)
    offsets += (positions - cells).astype(np.float32)[..., None]
    return _bump(offsets)


def _bump(offsets: Array) -> Array:
    """The narrower Gaussian, at offsets in lattice spacings. It overwrites them."""
    offsets *= offsets
    offsets *= -(SPACING**2)
    offsets += math.log(SPACING * math.sqrt(2 / math.pi)) / 2
    # The floor keeps subnormal numbers, which are slow, out of the products.
    return np.exp(offsets.clip(-25, 0, out=offsets), out=offsets)


def kernel_sums(points: Array, sources: Array, radius: float, periods: Periods = None) -> Array:
    """For points `[B, n, d]` and sources `[B, P, d]`, each point's sum over its own sources: `[B, n]`."""
    if periods is not None:
        kept, lengths = np.flatnonzero(periods), tuple(filter(None, periods))
        points, sources = points[..., kept], sources[..., kept]
        if min(lengths, default=math.inf) < math.inf:
            if points.shape[1] * sources.shape[1] <= _FEW_PAIRS:
                return _pairwise(points, sources, radius, lengths)
            return np.stack([_unrolled(*pair, radius, lengths) for pair in zip(points, sources, strict=True)])
    _, count, dim = points.shape
    size = sources.shape[1]
    if not 0 < dim <= 3 or count * size <= _EXACT_PAIRS_PER_POINT * (count + size) * max(1, 12 ** (dim - 2)):
        return _pairwise(points, sources, radius)
    if points is sources:
        return np.stack([_on_lattice(group, group, radius) for group in points])
    return np.stack([_on_lattice(*pair, radius) for pair in zip(points, sources, strict=True)])


def the_short_way(gaps: Array, period: float) -> Array:
    return gaps if period == math.inf else gaps - period * np.rint(gaps / period) if period else 0 * gaps


def _unrolled(points: Array, sources: Array, radius: float, periods: tuple[float, ...]) -> Array:
    """Seen from an arc of points, a circle is a line, save for the sources opposite. Those meet each half arc."""
    axis, sums = int(np.argmin(periods)), np.zeros(len(points))
    period, others = periods[axis], (*periods[:axis], math.inf, *periods[axis + 1 :])
    for rows in np.array_split(np.argsort(points[:, axis]), min(len(points), 2)):
        arc, unrolled = points[rows], sources.copy()
        centre, reach = (arc[-1, axis] + arc[0, axis]) / 2, (arc[-1, axis] - arc[0, axis]) / 2
        unrolled[:, axis] = centre + the_short_way(sources[:, axis] - centre, period)
        is_clear = np.abs(unrolled[:, axis] - centre) <= period / 2 * (1 + 1e-12) - reach
        for some, lengths in ((unrolled[is_clear], others), (sources[~is_clear], periods)):
            sums[rows] += kernel_sums(arc[None], some[None], radius, lengths)[0] if len(some) else 0
    return sums


def kernel_mean_at(point: Array, sources: Array, radius: float) -> Array:
    """`[1]`, for one point `[1, d]` against sources `[P, d]`: the single environment, where each NumPy call counts."""
    gaps = sources - point
    gaps *= gaps
    exponents, shares = _mean_weights(*sources.shape, radius)
    return np.exp(gaps.dot(exponents)).dot(shares)


@functools.lru_cache(maxsize=16)
def _mean_weights(size: int, dim: int, radius: float) -> tuple[Array, Array]:
    return np.full(dim, -0.5 / radius**2), np.full((size, 1), 1 / size)


def _pairwise(points: Array, sources: Array, radius: float, periods: Periods = None) -> Array:
    groups, count, dim = points.shape
    size = sources.shape[1]
    scale = -0.5 / radius**2
    sums = np.empty((groups, count))
    rows = max(1, 32_768 // size)
    block = max(1, rows // count)
    for first in range(0, groups, block):
        for row in range(0, count, rows):
            part = np.s_[first : first + block, row : row + rows]
            own, others = points[part], sources[part[0]]
            squares = np.zeros((*own.shape[:2], size), np.float32)
            for axis in range(dim):
                gaps = (own[:, :, None, axis] - others[:, None, :, axis]).astype(np.float32)
                gaps = the_short_way(gaps, periods[axis]) if periods else gaps
                squares += gaps * gaps
            squares *= scale
            sums[part] = np.exp(np.maximum(squares, -80.0, out=squares), out=squares) @ np.ones(size, np.float32)
    return sums


def _on_lattice(points: Array, sources: Array, radius: float) -> Array:
    spacing = SPACING * radius
    low = np.array([column.min() for column in sources.T])
    counts = (np.array([column.max() for column in sources.T]) - low) / spacing + 2 * MARGIN + 1
    if points.shape[1] != 2 or counts.max() > _DENSE_NODES:
        return _on_sparse_lattice(points, sources, radius)
    nodes = [low[axis] + spacing * (np.arange(int(counts[axis])) - MARGIN) for axis in range(2)]

    def features(chunk: Array) -> tuple[Array, ...]:
        return tuple(lattice_features(chunk[:, axis], nodes[axis], radius) for axis in range(2))

    def chunked(array: Array) -> list[tuple[Array, ...]]:
        return [features(array[first : first + _CHUNK]) for first in range(0, len(array), _CHUNK)]

    at_sources = chunked(sources)
    field = sum((across.T @ up).astype(np.float64) for across, up in at_sources).astype(np.float32)  # type: ignore[union-attr]
    at_points = at_sources if points is sources else chunked(points)
    return np.concatenate([np.einsum("ij,ij->i", across @ field, up) for across, up in at_points], dtype=np.float64)


def _on_sparse_lattice(points: Array, sources: Array, radius: float) -> Array:
    """Any spread and dimension: only the nodes near some source are kept."""
    dim = points.shape[1]
    offsets = np.arange(-MARGIN, MARGIN + 2)
    both = np.concatenate([sources, points]) / (SPACING * radius)
    cells = np.floor(both)
    fractions = both - cells
    # Closing wide gaps changes no sum, and keeps the nodes' indices in range however far agents stray.
    for axis in range(dim):
        occupied, which = np.unique(cells[:, axis], return_inverse=True)
        gaps = np.minimum(np.diff(occupied, prepend=-np.inf), len(offsets))
        cells[:, axis] = np.cumsum(gaps)[which]
    corners = cells.astype(np.int64)
    widths = corners.max(axis=0) + len(offsets)

    def stencil(rows: slice) -> tuple[Array, Array]:
        keys, weights = np.zeros((len(corners[rows]), 1), np.int64), np.ones((len(corners[rows]), 1))
        for axis in range(dim):
            near = corners[rows, axis, None, None] + offsets
            bumps = _bump(fractions[rows, axis, None, None] - offsets)
            keys = (keys[:, :, None] * widths[axis] + near).reshape(len(keys), -1)
            weights = (weights[:, :, None] * bumps).reshape(len(keys), -1)
        return keys, weights

    def merge(keys: Array, weights: Array) -> tuple[Array, Array]:
        distinct, which = np.unique(keys.ravel(), return_inverse=True)
        return distinct, np.bincount(which, weights.ravel())

    size = len(sources)
    parts = [merge(*stencil(slice(first, min(first + _CHUNK, size)))) for first in range(0, size, _CHUNK)]
    nodes, field = merge(*map(np.concatenate, zip(*parts, strict=True)))
    sums = []
    for first in range(size, len(both), _CHUNK):
        keys, weights = stencil(slice(first, first + _CHUNK))
        found = np.minimum(np.searchsorted(nodes, keys), len(nodes) - 1)
        sums.append((weights * field[found] * (nodes[found] == keys)).sum(axis=1))
    return np.concatenate(sums)
