"""The weighted samples that stand for a law: levels for its quantile functions, or else a plain sample."""

import numpy as np

from mf_envs.interface import Array
from mf_envs.sampling.draws import even_levels

_TAIL, _DEEPEST = 2**-10, 1e-15
_KEPT_EXTREMES, _KEPT = 2**12, 2**16


def sample_size(count: int, redraw: int) -> int:
    """A redraw is smaller, so that its distance from the first sample is more than that sample's own error."""
    return count // 4 if redraw else count


def stratified_levels(count: int, slots: int, redraw: int) -> tuple[Array, Array]:
    """Levels `[slots, M]`, and their weights. The first `count` cover the middle of the cube evenly.

    The others follow each slot into both of its tails, evenly in the logarithm of the chance, since a heavy tail has
    much of a mean there. A redraw stops sooner, to show what the end of a tail is worth, and not alike on both sides.
    """
    rng = np.random.default_rng([redraw, slots])
    tail, few = _TAIL * (rng.uniform(1, 2) if redraw else 1), max(count >> (3 + slots.bit_length()), 64)

    def midpoints(number: int) -> Array:
        # A scenario tells its draws apart by their levels, so each slot's differ slightly.
        cells = np.floor([even_levels(number, slot, rng) * number for slot in range(slots)])
        return (cells + 0.5) / number + 1e-12 * np.arange(slots)[:, None]

    inner = 1 - 2 * tail
    levels, weights = [tail + inner * midpoints(count)], [np.full(count, inner**slots / count)]
    for slot in range(slots):  # the first one that is in a tail
        for upper in (False, True):
            edges = np.geomspace(_DEEPEST * ((10, 1000)[(redraw + upper) % 2] if redraw else 1), tail, few + 1)
            block = midpoints(few)
            cells = (block[slot] * few).astype(np.intp)
            depths = (edges[cells] + edges[cells + 1]) / 2
            block[:slot], block[slot] = tail + inner * block[:slot], 1 - depths if upper else depths
            levels.append(block)
            weights.append(inner**slot * np.diff(edges)[cells])
    return np.concatenate(levels, axis=1), np.concatenate(weights)


def thinned_sample(sample: Array) -> tuple[Array, Array]:
    """Weighted rows for a plain sample `[M, d]`. In order, a few stand for one coordinate as well as all of them."""
    count = len(sample)
    if sample.shape[1] > 1:
        return sample, np.full(count, 1 / count)
    middle = np.linspace(_KEPT_EXTREMES, count - _KEPT_EXTREMES, _KEPT).astype(np.intp)
    edges = np.concatenate([np.arange(_KEPT_EXTREMES), middle, count - np.arange(_KEPT_EXTREMES)[::-1]])
    return np.sort(sample, axis=0)[(edges[:-1] + edges[1:]) // 2], np.diff(edges) / count
