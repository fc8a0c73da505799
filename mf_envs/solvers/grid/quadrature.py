"""A few weighted rows that stand for a large sample."""

import heapq
import itertools

import numpy as np

from mf_envs.interface import Array

_BODY, _SHELL = 12, 4  # the body's reach in mean deviations, and each shell's in those of the one before
_LARGEST_TILT = 2.0  # matching moments may change a cell's weight by no more than the exponential of this


class Quadrature:
    """`sample` `[M, P, d]` holds the same M weighted scenarios, as they turn out in each of P situations.

    A heavy tail would take all the rows, or none, so it is cut into shells that have a few rows each.
    """

    def __init__(self, sample: Array, weights: Array) -> None:
        shells = shells_of(sample, weights)
        groups = (np.flatnonzero(shells == shell) for shell in np.unique(shells))
        self._parts = [(rows, weights[rows].sum(), _Cells(sample[rows], weights[rows])) for rows in groups]
        self.has_heavy_tail = len(self._parts) > 1

    def rule(self, count: int) -> tuple[Array, Array]:
        """About `count` rows, more for a heavy tail, and weights that give the sample's first moments."""
        rules = []
        for index, (members, share, cells) in enumerate(self._parts):
            rows, weights = cells.rule(max(count // 6, 4) if index else count)
            rules.append((members[rows], share * weights))
        rows, weights = map(np.concatenate, zip(*rules, strict=True))
        return rows, weights


def shells_of(sample: Array, weights: Array) -> Array:
    """0 for each row in the body of the law, and 1, 2 and so on for those ever farther out."""
    gaps = np.abs(sample - _mean(sample, weights))
    scales = _mean(gaps, weights) + 1e-9 * np.abs(_mean(sample, weights)) + 1e-300
    distances = (gaps / scales).reshape(len(sample), -1).max(axis=1)
    return np.ceil(np.log(np.maximum(distances / _BODY, 1)) / np.log(_SHELL))


def _mean(values: Array, weights: Array) -> Array:
    return np.tensordot(weights, values, 1) / weights.sum()


class _Cells:
    """Cells that are split where they vary most, each with its central row."""

    def __init__(self, sample: Array, weights: Array) -> None:
        self._weights = weights / weights.sum()
        centred = sample - _mean(sample, weights)
        spreads = np.sqrt(_mean(centred**2, weights))
        varies = spreads > 1e-9 * np.abs(sample).max(axis=0)
        self._standard = _distinct(centred * varies / np.where(varies, spreads, 1))
        self._points = _principal(self._standard.reshape(len(sample), -1), self._weights)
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
                    self._means[degree] = self._weights @ _monomials(self._standard, degree)
                weights = _tilted(shares, _monomials(self._standard[rows], degree) - self._means[degree])
                if weights is not None:
                    return rows, weights
            count += max(count // 4, 1)

    def _add(self, members: Array) -> tuple[int, float]:
        """A cell's central row, and its share."""
        weights, gaps = self._gaps(members)
        distances = (gaps**2).sum(axis=1)
        share, central = float(weights.sum()), int(members[distances.argmin()])
        # A low power of the share spends rows on the tails too, where the higher moments are.
        urgency = float(_mean(distances, weights)) * share**0.4 if distances.max() > 1e-14 else 0.0
        heapq.heappush(self._cells, (-urgency, central, members))
        return central, share

    def _gaps(self, members: Array) -> tuple[Array, Array]:
        weights, points = self._weights[members], self._points[members]
        return weights, points - _mean(points, weights)

    def _split(self) -> None:
        _, central, members = heapq.heappop(self._cells)
        weights, gaps = self._gaps(members)
        widest = gaps[:, (weights @ gaps**2).argmax()]
        # Rounding can put the mean beyond a row that has nearly all the weight.
        upper = widest > np.clip(0, widest.min(), widest.max() - 1e-9 * np.ptp(widest))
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


def _principal(columns: Array, weights: Array) -> Array:
    variances, directions = np.linalg.eigh(columns.T * weights @ columns)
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
