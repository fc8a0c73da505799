"""Generators whose draws are quantiles, at levels that a subclass chooses. Hooks take one as their `rng`."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special, stats

from mf_envs.interface import Array

SLOTS = 32  # the most draws for one agent, in one step, that get levels
_BITS = 30


def _poisson(levels: Array, lam: Any = 1.0) -> Array:
    if np.max(lam, initial=0) > 50:
        return stats.poisson.ppf(levels, lam).astype(np.int64)
    chance = np.exp(-np.asarray(lam, np.float64))
    left, counts, count = levels - chance, np.zeros(np.broadcast(levels, lam).shape, np.int64), 0
    while (more := left > 1e-13).any():
        count += 1
        counts += more
        chance = chance * lam / count
        left = left - chance
    return counts


def _binomial(levels: Array, n: Any, p: Any) -> Array:
    return (levels > 1 - np.asarray(p) if np.all(np.equal(n, 1)) else stats.binom.ppf(levels, n, p)).astype(np.int64)


def _integers(levels: Array, low: Any, high: Any = None, *, endpoint: bool = False) -> Array:
    low, high = (0, low) if high is None else (low, high)
    return low + (levels * (np.subtract(high, low) + endpoint)).astype(np.int64)


# By the names of NumPy's methods, and with their parameters.
QUANTILES: dict[str, Callable[..., Array]] = {
    "random": lambda u: u,
    "uniform": lambda u, low=0.0, high=1.0: low + np.subtract(high, low) * u,
    "standard_normal": lambda u: special.ndtri(u),
    "normal": lambda u, loc=0.0, scale=1.0: loc + scale * special.ndtri(u),
    "lognormal": lambda u, mean=0.0, sigma=1.0: np.exp(mean + sigma * special.ndtri(u)),
    "standard_exponential": lambda u: -np.log1p(-u),
    "exponential": lambda u, scale=1.0: scale * -np.log1p(-u),
    "laplace": lambda u, loc=0.0, scale=1.0: loc + scale * np.where(u < 0.5, np.log(2 * u), -np.log(2 - 2 * u)),
    "logistic": lambda u, loc=0.0, scale=1.0: loc + scale * special.logit(u),
    "standard_t": lambda u, df: special.stdtrit(df, u),
    "standard_gamma": lambda u, shape: special.gammaincinv(shape, u),
    "gamma": lambda u, shape, scale=1.0: scale * special.gammaincinv(shape, u),
    "beta": lambda u, a, b: special.betaincinv(a, b, u),
    "poisson": _poisson,
    "binomial": _binomial,
    "integers": _integers,
}


class QuantileGenerator(np.random.Generator):
    """Any draw for which `levels` has none is an ordinary one."""

    def __init__(self, seed: Any) -> None:
        super().__init__(np.random.SFC64(seed))

    def levels(self, shape: tuple[int, ...]) -> Array | None:
        """Numbers in (0, 1) that broadcast to `shape`."""
        raise NotImplementedError

    def draw(self, name: str, shape: tuple[int, ...], *parameters: Any, **options: Any) -> Array | None:
        levels = self.levels(shape)
        return None if levels is None else QUANTILES[name](levels, *parameters, **options)

    def choice(self, a: Any, size: Any = None, replace: bool = True, p: Any = None, *rest: Any, **more: Any) -> Any:
        # In order, a table of values is a quantile function. NumPy then draws its index with the methods above.
        if p is None and np.ndim(a) == 1 and np.asarray(a).dtype.kind in "fiu":
            a = np.sort(a)
        return super().choice(a, size, replace, p, *rest, **more)


def _by_quantile(name: str) -> Callable[..., Any]:
    plain, count = getattr(np.random.Generator, name), QUANTILES[name].__code__.co_argcount - 1

    def method(self: QuantileGenerator, *arguments: Any, **keywords: Any) -> Any:
        options = dict(zip(("size", "dtype"), arguments[count:], strict=False)) | keywords
        size, dtype, parameters = options.pop("size", None), options.pop("dtype", None), arguments[:count]
        if size is None:
            size = np.broadcast_shapes(*map(np.shape, (*parameters, *options.values())))
        shape, values = tuple(size) if np.iterable(size) else (int(size),), None
        if len(arguments) <= count + 2 and not options.keys() & {"out", "method"}:
            values = self.draw(name, shape, *parameters, **options)
        if values is None:
            return plain(self, *arguments, **keywords)
        return np.array(np.broadcast_to(values, shape, subok=True), dtype, order="C", subok=True)

    return method


for _name in QUANTILES:
    setattr(QuantileGenerator, _name, _by_quantile(_name))


@functools.lru_cache(maxsize=4)
def _sobol(power: int) -> Array:
    return (stats.qmc.Sobol(SLOTS, scramble=False).random_base2(power).T * 2**_BITS).astype(np.int32, order="C")


def even_levels(count: int, slot: int, rng: np.random.Generator) -> Array:
    """One coordinate of `count` Sobol points. Each is uniform, and every run of them covers (0, 1) evenly."""
    shift = np.random.Generator.integers(rng, 2**_BITS)
    return ((_sobol((count - 1).bit_length())[slot, :count] ^ shift) + 0.5) / 2**_BITS
