"""A simulation of the infinite population, whose error falls much faster than that of independent agents.

It is array-RQMC, after L'Ecuyer, Lécot and Tuffin. At each step the agents are ranked by their states, and
neighbours get draws that cover the noise's law evenly. Each agent's own noise keeps its law, so means are unbiased.
"""

import math

import numpy as np

from mf_envs.definition.coordinates import Finite
from mf_envs.definition.dynamics import total
from mf_envs.definition.inference import coordinates_of
from mf_envs.definition.others import Others, ParticleGroups
from mf_envs.definition.pairs import PARTNERS, PairFunction, pair_means
from mf_envs.definition.problem import Problem
from mf_envs.interface import Array, PolicyLike
from mf_envs.sampling.draws import SLOTS, QuantileGenerator, even_levels
from mf_envs.simulator import PopulationSource, Simulator, Step


class BalancedDraws(QuantileGenerator):
    def __init__(self, seed: object) -> None:
        super().__init__(seed)
        self._ranks, self._slot = np.empty((1, 0), np.intp), 0

    def deal(self, ranks: Array) -> "BalancedDraws":
        """Begin a step. `ranks` `[B, n]` order the agents of each block, which is balanced by itself."""
        self._ranks, self._slot = ranks, 0
        return self

    def levels(self, shape: tuple[int, ...]) -> Array | None:
        slots = range(self._slot, self._slot + math.prod(shape[1:]))
        if shape[:1] != (self._ranks.size,) or not 0 < len(slots) <= SLOTS - self._slot:
            return None
        self._slot = slots.stop
        columns = [[even_levels(len(ranks), slot, self)[ranks] for ranks in self._ranks] for slot in slots]
        return np.reshape(columns, (len(slots), -1)).T.reshape(shape)


def ranks_of(problem: Problem, blocks: Array) -> Array:
    """`[B, n]` for states `[B, n, d]`, along a curve that keeps neighbours together."""
    finite = [axis for axis, each in enumerate(coordinates_of(problem)) if isinstance(each, Finite)]
    first, *second = [axis for axis in range(blocks.shape[2]) if axis not in finite][:2] or [0]
    keys, count = blocks[..., first], blocks.shape[1]
    if second:  # strips of the first coordinate, each in the order of the second
        across, up = (_inverse(np.argsort(blocks[..., axis], axis=1)) for axis in (first, *second))
        keys = across // 2 ** (count.bit_length() // 2) * count + up
    return _inverse(np.lexsort((keys, *(blocks[..., axis] for axis in finite))) if finite else np.argsort(keys))


def partner_stride(size: int, dim: int, partners: int) -> int:
    """In a block of `size`, a running `pairwise` meets one of every so many ranks."""
    return math.gcd(size, max(size // (partners * dim), 1))


def _inverse(orders: Array) -> Array:
    ranks = np.empty_like(orders)
    np.put_along_axis(ranks, orders, np.arange(orders.shape[1]), axis=1)
    return ranks


class _OtherHalf(ParticleGroups):
    """Leaving one agent out of a balanced block would bias it, so each of two blocks meets the other."""

    def __init__(self, states: Array, actions: Array, ranks: Array | None, source: "_Halves") -> None:
        super().__init__(states, *(rows.reshape(2, -1, rows.shape[1])[::-1] for rows in (states, actions)))
        self._ranks, self._source = ranks, source

    def pair_sum(self, function: PairFunction) -> Array:
        _, size, dim = self.states.shape
        stride = partner_stride(size, dim, self._source.partners)
        if self._ranks is None or stride == 1:
            return super().pair_sum(function)
        # One of every few ranks makes a balanced block too, and far fewer pairs.
        runs = (_inverse(self._ranks) + np.array([[0], [size]])).reshape(2, -1, stride)
        rows = self._source.rng.permuted(runs, axis=2).swapaxes(1, 2)
        means = pair_means(function, *(self.own[which.reshape(2 * stride, -1)] for which in (rows, rows[::-1])))
        return means[np.argsort(rows.ravel())]


class _Halves(PopulationSource):
    def __init__(self, steps: int, partners: int) -> None:
        self._steps, self.partners, self.ranks, self.rng = steps, partners, np.empty(0), np.random.default_rng(0)

    def at(self, step: int, states: Array, actions: Array) -> Others:
        return _OtherHalf(states, actions, self.ranks if step < self._steps else None, self)


class BalancedSimulator(Simulator):
    """One group of an even `count` of agents. The policy draws from the same generator as the problem."""

    def __init__(self, problem: Problem, count: int, rewards: bool = True, partners: int = PARTNERS) -> None:
        self._halves = _Halves(problem.steps, partners)
        super().__init__(problem, count, self._halves, total if rewards else None)

    def reset(self, rng: np.random.Generator, forget: bool = False) -> None:
        self._halves.rng, self._draws = rng, BalancedDraws(rng.integers(2**63, size=2).tolist())
        self.start(self._draws.deal(np.stack([rng.permutation(self.count // 2) for _ in range(2)])))

    def play(self, policy: PolicyLike, rng: np.random.Generator) -> Step:
        self._halves.ranks = ranks_of(self.problem, self.states.reshape(2, self.count // 2, -1))
        return super().play(policy, self._draws.deal(self._halves.ranks))
