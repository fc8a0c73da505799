"""Densities that are exponential on each of a few pieces. The solvers' policies draw from those exactly."""

import itertools
from collections.abc import Callable

import numpy as np

from mf_envs.interface import Array


class Pieces:
    """One density for each of N agents, from the logarithms of its pieces' chances `[pieces, N]`, which it overwrites.

    `rises(pieces)` is how much the log density grows across each agent's piece. A place is a piece's index, and the
    share of the way across it.
    """

    def __init__(self, logs: Array, rises: Callable[[Array], Array]) -> None:
        logs -= logs.max(axis=0)
        self._chances, self._rises = np.exp(logs.clip(-40, 0, out=logs), out=logs), rises
        self._sums = self._chances.copy()
        for before, row in itertools.pairwise(self._sums):  # several times as fast as cumsum
            row += before

    def place(self, levels: Array) -> tuple[Array, Array]:
        """The inverse of the distribution function."""
        sums, wanted = self._sums, levels * self._sums[-1]
        pieces = np.minimum((sums < wanted.astype(np.float32)).sum(axis=0, dtype=np.int16), len(sums) - 1)
        chosen, rise = (pieces, np.arange(len(levels))), self._rise(pieces)
        share = np.clip(1 + (wanted - sums[chosen]) / self._chances[chosen], 1e-9, 1 - 1e-9)
        return pieces, np.log1p(share * np.expm1(rise)) / rise

    def log_density(self, pieces: Array, within: Array) -> Array:
        """For pieces of length 1."""
        rise, chances = self._rise(pieces), self._chances[pieces, np.arange(len(pieces))] / self._sums[-1]
        return np.log(chances * rise / np.expm1(rise)) + rise * within

    def _rise(self, pieces: Array) -> Array:
        rise = self._rises(pieces).astype(np.float64).clip(-20, 20)
        return np.where(rise == 0, 1e-9, rise)
