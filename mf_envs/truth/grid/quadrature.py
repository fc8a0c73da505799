"""A few weighted rows that stand for a large sample."""

import heapq
import itertools

import numpy as np

from mf_envs.interface import Array

_LARGEST_TILT = 2.0  # matching moments may change a cell's weight by no more than the exponential of this


class Summary:
    """`sample` `[M, P, d]` holds the same M scenarios, as they turn out in each of P situations."""

    def __init__(self, sample: Array) -> None:
        centred = sample - sample.mean(axis=0)
        spreads = centred.std(axis=0)
        varies = spreads > 1e-9 * np.abs(sample).max(axis=0)
        self._standard = _distinct(centred * varies / np.where(varies, spreads, 1))
        self._points = _principal(self._standard.reshape(len(sample), -1))
        self._cells: list[tuple[float, int, Array]] = []
        self._splits = [[self._add(np.arange(len(sample)))]]
        self._means: dict[int, Array] = {}

    def rule(self, count: int) -> tuple[Array, Array]:
        """About `count` rows, and weights under which they have the sample's first moments in every situation."""
        while True:
            while len(self._splits) < count and self._cells[0][0] < 0:
                self._split()
            rows, shares = map(np.array, zip(*self._splits[min(count, len(self._splits)) - 1], strict=True))
            if (len(self._splits) <= count and self._cells[0][0] == 0) or count > 500:
                return rows, shares
            for degree in (4, 3, 2):
                if degree not in self._means:
                    self._means[degree] = _monomials(self._standard, degree).mean(axis=0)
                weights = _tilted(shares, _monomials(self._standard[rows], degree) - self._means[degree])
                if weights is not None:
                    return rows, weights
            count += max(count // 4, 1)

    def _add(self, members: Array) -> tuple[int, float]:
        """A cell's central row, and its share."""
        distances = ((self._points[members] - self._points[members].mean(axis=0)) ** 2).sum(axis=1)
        share, central = len(members) / len(self._points), int(members[distances.argmin()])
        # A low power of the share spends rows on the tails too, where the higher moments are.
        urgency = float(distances.mean()) * share**0.4 if distances.max() > 1e-14 else 0.0
        heapq.heappush(self._cells, (-urgency, central, members))
        return central, share

    def _split(self) -> None:
        _, central, members = heapq.heappop(self._cells)
        gaps = self._points[members] - self._points[members].mean(axis=0)
        upper = gaps[:, gaps.var(axis=0).argmax()] > 0
        kept = [cell for cell in self._splits[-1] if cell[0] != central]
        self._splits.append([*kept, self._add(members[upper]), self._add(members[~upper])])


def _distinct(standard: Array) -> Array:
    """Without the situations that only repeat another, as they do when noise merely changes its size."""
    kept: list[int] = []
    glimpse = np.abs(standard[:: max(len(standard) // 4096, 1)])
    for index in range(standard.shape[1]):
        if not any(np.allclose(glimpse[:, index], glimpse[:, other], atol=1e-6) for other in kept):
            kept.append(index)
    return standard[:, kept]


def _principal(columns: Array) -> Array:
    variances, directions = np.linalg.eigh(columns.T @ columns / len(columns))
    return columns @ directions[:, variances >= 1e-10 * variances[-1]]


def _monomials(standard: Array, degree: int) -> Array:
    terms = (
        term
        for power in range(1, degree + 1)
        for term in itertools.combinations_with_replacement(range(standard.shape[2]), power)
    )
    return np.concatenate([standard[:, :, list(term)].prod(axis=2) for term in terms], axis=1)


def _tilted(shares: Array, features: Array) -> Array | None:
    """The weights nearest to `shares`, in relative entropy, under which every feature has the mean zero."""
    left, sizes, _ = np.linalg.svd(features, full_matrices=False)
    basis = left[:, sizes > 1e-7 * sizes[0]]
    tilt = np.zeros(len(shares))
    for _ in range(40):
        weights = shares * np.exp(tilt)
        weights /= weights.sum()
        residual = weights @ basis
        if np.abs(weights @ features).max() < 1e-7:
            return weights if np.abs(np.log(weights / shares)).max() < _LARGEST_TILT else None
        centred = basis - residual
        step = centred @ np.linalg.lstsq(centred.T * weights @ centred, residual, rcond=1e-12)[0]
        tilt -= step / max(np.abs(step).max(), 1)
    return None
