"""Means of a function over pairs of agents, in blocks, so that memory does not grow with their square."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from mf_envs.interface import Array, read_only, to_array

PairFunction: TypeAlias = Callable[[Array, Array], Array]
PARTNERS = 128  # for each coordinate of the state, whom an agent of a balanced group meets in a running `pairwise`
_PAIRS_AT_ONCE = 32_768  # a block's scratch arrays then stay in the processor's cache
_RULE = (
    "Its two arguments broadcast against each other, with the coordinate on the last axis: write own[..., 0] and "
    "other[..., 0], sum with axis=-1, and use no other array that has a row for each agent."
)


def pair_values(function: PairFunction, own: Array, other: Array) -> Array:
    """`function` on `[B, n, 1, d]` and `[B, 1 or n, P, d]`, as `[B, n, P, ...]`."""
    pairs = (*own.shape[:2], other.shape[2])
    try:
        values = to_array(function(own, other))
    except (ValueError, IndexError) as error:
        if "read-only" in str(error):
            raise
        raise ValueError(f"The function given to population.pairwise failed: {error}. {_RULE}") from error
    if values.shape[:3] == pairs:
        return values
    if values.ndim and values.shape[:3] not in (own.shape[:3], other.shape[:3]):
        raise ValueError(
            f"The function given to population.pairwise made the shape {values.shape} of {own.shape} and "
            f"{other.shape}, and must make {pairs}, with any axes of its own after those. {_RULE}"
        )
    return np.broadcast_to(values, (*pairs, *values.shape[3:]))


def pair_means(function: PairFunction, points: Array, sources: Array) -> Array:
    """For points `[B, n, d]` and sources `[B, P, d]`, each point's mean over its own sources: `[B n, ...]`."""
    return _in_blocks(function, points, by_coordinate(sources)[:, None])


def pair_means_within(function: PairFunction, cohorts: Array) -> Array:
    """Each agent of `[B, n, d]` against the rest of its cohort. `function` never sees an agent paired with itself."""
    size = cohorts.shape[1]
    ring = by_coordinate(np.concatenate([cohorts[:, 1:], cohorts[:, :-1]], axis=1))
    return _in_blocks(function, cohorts, sliding_window_view(ring, size - 1, axis=1).swapaxes(2, 3))


def by_coordinate(states: Array) -> Array:
    """The same values, laid out so that `states[..., 0]` is contiguous, which is several times as fast."""
    return read_only(np.moveaxis(np.moveaxis(states, -1, 0).copy(), 0, -1))


def _in_blocks(function: PairFunction, points: Array, sources: Array) -> Array:
    groups, count, dim = points.shape
    size, own = sources.shape[2], by_coordinate(points)[:, :, None]
    rows = max(1, _PAIRS_AT_ONCE // (size * dim))
    block, means = max(1, rows // count), []
    for first in range(0, groups, block):
        for row in range(0, count, rows):
            part = np.s_[first : first + block, row : row + rows]
            values = pair_values(function, own[part], sources[part if sources.shape[1] > 1 else part[0]])
            sums = np.add.reduce(values, axis=2, dtype=np.result_type(values, np.float64))
            means.append(sums.reshape(-1, *sums.shape[2:]))
    return np.concatenate(means) / size
