"""A population of weighted points, which answers a hook at the mesh's cells and remembers what it was asked.

Every answer is linear in the weights. So what one more agent at a point does to everybody's payoff is found by
nudging each answer, to see how the payoff follows it, and then applying the question's transpose.
"""

import functools
import itertools
from collections import Counter
from collections.abc import Callable, Hashable, Iterator
from typing import Any, NamedTuple

import numpy as np

from mf_envs.definition.kernels import Periods, the_short_way
from mf_envs.definition.others import Others, RowFunction, row_values
from mf_envs.definition.pairs import PairFunction, by_coordinate, pair_values
from mf_envs.interface import Array
from mf_envs.solvers.mesh import Lattice
from mf_envs.solvers.solution import NoSolutionError

_MAX_COMPONENTS = 64
_WITHIN_A_CELL = (np.outer(np.arange(8), [1, 3]) % 8 + 0.5) / 8 - 0.5


class WeightedPoints(NamedTuple):
    """The population at one step: each of `sites` `[S, d]` has A rows of `states`, `actions` and `weights`."""

    sites: Array
    states: Array
    actions: Array
    weights: Array


class Kernels:
    """Functions of two nodes as matrices, kept while the hooks go on asking for the same ones."""

    def __init__(self, lattice: Lattice) -> None:
        self._lattice = lattice
        self._kept: dict[bytes, tuple[Array, tuple[int, ...], Array]] = {}
        self.pairs = 0  # evaluated or multiplied so far, as a measure of work
        self.gaussian = functools.lru_cache(maxsize=8)(self._gaussian)

    def release(self) -> None:
        self._kept.clear()

    def _gaussian(self, radius: float, periods: Periods) -> list[Array]:
        axes = zip(self._lattice.axes, periods or itertools.repeat(np.inf), strict=False)
        gaps = (the_short_way(np.subtract.outer(axis.nodes, axis.nodes), period) / radius for axis, period in axes)
        return [np.exp(-np.minimum(gap**2 / 2, 200)) for gap in gaps]

    def matrices(self, function: PairFunction) -> tuple[Array, tuple[int, ...], Array]:
        """`[components, own, other]`, the shape of one value, and which components never change sign."""
        points = self._lattice.points
        few = points[np.linspace(0, len(points) - 1, 12).astype(int)]
        glimpse = self._values(function, few, points), self._values(function, points, few)
        key = b"".join(values.tobytes() for values in glimpse)
        if key not in self._kept:
            _check_width(glimpse[0][0, 0].size)
            if len(self._kept) >= 4:
                del self._kept[next(iter(self._kept))]
            matrices = self._build(function, few)
            one_sign = (matrices.real.min(axis=(1, 2)) >= 0) & (matrices.dtype.kind != "c")
            self._kept[key] = matrices, glimpse[0].shape[2:], one_sign
        self.pairs += self._kept[key][0].size
        return self._kept[key]

    def _values(self, function: PairFunction, own: Array, other: Array) -> Array:
        values = pair_values(function, by_coordinate(own)[None, :, None], by_coordinate(other)[None, None])[0]
        self.pairs += 20 * values.size
        return values.astype(np.result_type(values, np.float64))

    def _build(self, function: PairFunction, few: Array) -> Array:
        points, spacings, size = self._lattice.points, self._lattice.spacings, self._lattice.size
        # A function that jumps, such as a rank, is averaged over the other's cell. That also settles ties.
        offsets = (
            _WITHIN_A_CELL[:, np.cumsum(spacings.any(axis=0)) - 1] if self._jumps(function, few) else np.zeros((1, 1))
        )
        blocks = []
        for own in np.array_split(points, max(size * size // 2**16, 1)):
            values: Any = sum(self._values(function, own, points + offset * spacings) for offset in offsets)
            blocks.append((values / len(offsets)).reshape(len(own), size, -1).transpose(2, 0, 1))
        return np.concatenate(blocks, axis=1)

    def _jumps(self, function: PairFunction, few: Array) -> bool:
        """Over a step half as long, a jump bends a function as much as before, and anything smooth a quarter."""
        lattice, curvatures = self._lattice, []
        used = lattice.in_core | ~lattice.in_core.any()
        for count in (8, 16):
            shares = np.linspace(-0.5, 0.5, count + 1)
            values = [self._values(function, few, (lattice.points + s * lattice.spacings)[used]) for s in shares]
            curvatures.append(np.abs(np.diff(values, 2, axis=0)).max())
        return not curvatures[1] <= 0.7 * curvatures[0] + 1e-6 * np.abs(values).max() < np.inf


class _Answer(NamedTuple):
    """`values` and `nudges` are `[nodes or 1, components]`. `transpose` maps such slopes to the others' rows."""

    values: Array
    shape: tuple[int, ...]
    nudges: Callable[[], Array]
    transpose: Callable[[Array], Array]


class Dependence(NamedTuple):
    """One number that a hook asks for: what each of the others' rows adds to it, and the agents' mean payoff if it
    were larger by so many times its own scale."""

    statistic: Array
    payoff: Callable[[float], float]


class MeshOthers(Others):
    """The population of agents at the nodes of `lattice`, each of them `copies` times in a row."""

    def __init__(self, others: WeightedPoints, lattice: Lattice, copies: int, kernels: Kernels) -> None:
        self._others, self._lattice, self._copies, self._kernels = others, lattice, copies, kernels
        self._answers: dict[Hashable, _Answer] = {}
        self._asked: Counter[Hashable] = Counter()
        self._hook = ""
        self._nudged: tuple[Hashable, Array] | None = None

    def anew(self, hook: str) -> "MeshOthers":
        """For another call of a hook, which asks the same questions in the same order."""
        self._hook = hook
        self._asked.clear()
        return self

    def state_sum(self) -> Array:
        return self._ask("mean_state", lambda: self._mean(self._others.states))

    def action_sum(self) -> Array:
        return self._ask("mean_action", lambda: self._mean(self._others.actions))

    def kernel_sum(self, radius: float, periods: Periods) -> Array:
        return self._ask(("kernel", float(radius)), lambda: self._kernel(float(radius), periods))

    def sum(self, function: RowFunction) -> Array:
        others, agents = self._others, self._lattice.size * self._copies
        return self._ask_with(
            function, lambda: self._mean(row_values(function, others.states[None], others.actions[None], agents)[0])
        )

    def pair_sum(self, function: PairFunction) -> Array:
        return self._ask_with(function, lambda: self._pairwise(function))

    def _ask_with(self, function: Any, work_out: Callable[[], _Answer]) -> Array:
        code: Hashable = getattr(function, "__code__", None) or type(function).__qualname__
        self._asked[code] += 1
        key: Hashable = self._hook, code, self._asked[code]
        # A function may hold an earlier answer, so it follows a nudge of that one.
        if self._nudged and key != self._nudged[0] and _holds_arrays(function):
            return self._for_each_cell(work_out(), key)
        return self._ask(key, work_out)

    def _ask(self, key: Hashable, work_out: Callable[[], _Answer]) -> Array:
        if key not in self._answers:
            self._answers[key] = work_out()
        return self._for_each_cell(self._answers[key], key)

    def _for_each_cell(self, answer: _Answer, key: Hashable) -> Array:
        values = answer.values + self._nudged[1] if self._nudged and self._nudged[0] == key else answer.values
        copies = self._copies * self._lattice.size // len(values)
        return values.repeat(copies, axis=0).reshape(-1, *answer.shape)

    def _mean(self, given: Array) -> _Answer:
        _check_width(given[0].size)
        weights, rows = self._others.weights, given.reshape(len(given), -1)
        rows = rows.astype(np.result_type(rows, np.float64), copy=False)
        if not np.isfinite(mean := weights @ rows).all():  # at cells that nobody visits
            rows = np.nan_to_num(rows, posinf=0, neginf=0)
            mean = weights @ rows
        one_sign = (rows.real.min(axis=0) >= 0) & (rows.dtype.kind != "c")
        if one_sign.any() and weights.min() < 0:
            mean = _kept_positive(mean, np.abs(weights)[None] @ rows, one_sign)[0]

        def nudges() -> Array:
            spread = np.abs(weights) @ np.abs(rows - mean) + 1e-6 * np.abs(rows - mean).mean(axis=0)
            return np.where(one_sign, np.minimum(spread, np.abs(mean)), spread)[None]

        return _Answer(mean[None], given.shape[1:], nudges, lambda slopes: ((rows - mean) @ slopes.sum(axis=0)).real)

    @property
    def reads_nodes(self) -> bool:
        return "_masses" in vars(self)

    @functools.cached_property
    def _masses(self) -> Array:
        sites = self._others.sites
        masses = self._others.weights.reshape(len(sites), -1).sum(axis=1)
        return masses if sites is self._lattice.points else self._lattice.deposit(sites, masses)

    def _at_others(self, field: Array) -> Array:
        if self._others.sites is not self._lattice.points:
            field = self._lattice.interpolate(field, self._others.sites)
        return field.repeat(len(self._others.weights) // len(field))

    def _kernel(self, radius: float, periods: Periods) -> _Answer:
        def smoothed(field: Array) -> Array:
            for matrix in self._kernels.gaussian(radius, periods):  # each axis comes first in its turn
                field = (matrix @ field.reshape(len(matrix), -1)).T
            return field.reshape(-1, 1)

        values = _kept_positive(smoothed(self._masses), smoothed(np.abs(self._masses)), np.array(True))
        return _Answer(values, (), lambda: values, lambda slopes: self._at_others(smoothed(slopes)[:, 0]))

    def _pairwise(self, function: PairFunction) -> _Answer:
        matrices, shape, one_sign = self._kernels.matrices(function)
        values = (matrices @ self._masses).T
        if one_sign.any():
            values = _kept_positive(values, (matrices @ np.abs(self._masses)).T, one_sign)

        def nudges() -> Array:
            sizes = np.abs(values)
            typical = (
                np.abs(self._masses) @ np.abs(values - self._masses @ values) + 1e-3 * np.abs(self._masses) @ sizes
            )
            return np.where(one_sign, np.minimum(sizes, typical), typical)

        def transpose(slopes: Array) -> Array:
            return self._at_others((slopes.T[:, None] @ matrices).sum(axis=0)[0].real)

        return _Answer(values, shape, nudges, transpose)

    def externality(self, payoffs: Callable[[], Array], weights: Array, width: float) -> Array | float:
        """What one more unit of weight in each of the others' rows adds to `weights @ payoffs()`, up to a constant.

        Each answer is nudged by `width` times its own scale.
        """
        externality: Array | float = 0.0
        for key, answer in list(self._answers.items()):
            slopes: Array = np.zeros((self._lattice.size, answer.values.shape[1]), answer.values.dtype)
            for component, unit, nudge in _nudges(answer):
                slopes[:, component] += self._slopes(key, width * nudge, component, payoffs, weights) / unit
            externality = externality + answer.transpose(slopes)
        return externality

    def dependences(self, payoffs: Callable[[], Array], weights: Array) -> dict[Hashable, Dependence]:
        def dependence(key: Hashable, answer: _Answer, component: int, unit: complex, nudge: Array) -> Dependence:
            slopes: Array = np.zeros((self._lattice.size, answer.values.shape[1]), answer.values.dtype)
            slopes[:, component] = weights.reshape(len(slopes), -1).sum(axis=1) / unit
            return Dependence(
                answer.transpose(slopes),
                lambda shift: float(weights @ self._with(key, shift * nudge, payoffs, weights)),
            )

        return {
            (key, component, unit): dependence(key, answer, component, unit, nudge)
            for key, answer in list(self._answers.items())
            for component, unit, nudge in _nudges(answer)
        }

    def _with(self, key: Hashable, nudge: Array, payoffs: Callable[[], Array], weights: Array) -> Array:
        self._nudged = key, nudge
        try:
            return np.where(weights == 0, 0, payoffs())
        finally:
            self._nudged = None

    def _slopes(
        self, key: Hashable, nudge: Array, component: int, payoffs: Callable[[], Array], weights: Array
    ) -> Array:
        for _ in range(2):
            above, below = (self._with(key, sign * nudge, payoffs, weights) for sign in (1, -1))
            changes = (weights * (above - below)).reshape(self._lattice.size, -1)
            slopes = changes.sum(axis=1) / np.maximum(2 * np.abs(nudge[:, component]), 1e-300)
            if np.isfinite(slopes).all():
                break
            nudge = nudge * 1e-4  # the wide nudge has left the payoff's domain
        return np.nan_to_num(slopes, posinf=0, neginf=0)


def _nudges(answer: _Answer) -> Iterator[tuple[int, complex, Array]]:
    """Each real number in an answer, with a change of it by its own scale."""
    sizes = answer.nudges()
    for component in np.flatnonzero(sizes.any(axis=0)).tolist():
        for unit in (1, 1j) if answer.values.dtype.kind == "c" else (1,):
            nudge = np.zeros_like(answer.values)
            nudge[:, component] = unit * sizes[:, component]
            yield component, unit, nudge


def _kept_positive(values: Array, of_sizes: Array, one_sign: Array) -> Array:
    """Cubics leave slightly negative weights, but a hook may take the logarithm of a mean that cannot be negative."""
    return np.where(one_sign, np.maximum(values, 0.1 * of_sizes + 1e-12 * of_sizes.max(axis=0)), values)


def _holds_arrays(function: Any) -> bool:
    function = getattr(function, "__func__", function)
    return not hasattr(function, "__code__") or bool(function.__closure__ or function.__defaults__)


def _check_width(components: int) -> None:
    if components > _MAX_COMPONENTS:
        raise NoSolutionError(
            f"A hook asks its population for {components:,} numbers at once, and the solver takes {_MAX_COMPONENTS}. "
            "For a mean over pairs of agents, use population.pairwise."
        )
