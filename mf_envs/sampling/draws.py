"""Generators whose draws are quantiles, at levels that a subclass chooses. Hooks take one as their `rng`."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import stats

from mf_envs.interface import Array
from mf_envs.sampling.quantiles import QUANTILES, parameter_names

SLOTS = 32  # the most draws for one agent, in one step, that get levels
_BITS = 30


class QuantileGenerator(np.random.Generator):
    """Any draw for which `levels` has none is an ordinary one. A law of several numbers is drawn one at a time."""

    def __init__(self, seed: Any) -> None:
        super().__init__(np.random.SFC64(seed))

    def levels(self, shape: tuple[int, ...]) -> Array | None:
        """Numbers in (0, 1) that broadcast to `shape`."""
        raise NotImplementedError

    def draw(self, law: str, shape: tuple[int, ...], parameters: dict[str, Any]) -> Array | None:
        levels = self.levels(shape)
        return None if levels is None else QUANTILES[law](levels, **parameters)

    def spawn(self, n_children: int) -> list[Any]:
        return [self] * n_children  # its draws are independent of each other already

    def choice(self, a: Any, size: Any = None, replace: bool = True, p: Any = None, *rest: Any, **more: Any) -> Any:
        # In order, a table of values is a quantile function. NumPy then draws its index with the methods below.
        if p is None and np.ndim(a) == 1 and np.asarray(a).dtype.kind in "fiu":
            a = np.sort(a)
        return super().choice(a, size, replace, p, *rest, **more)

    def dirichlet(self, alpha: Any, size: Any = None) -> Array:
        left, shares = np.ones(_as_shape(size)), []
        for index, own in enumerate(alpha):
            rest = np.sum(alpha[index + 1 :])
            shares.append(left * (self.beta(own, rest, size) if own and rest else bool(own)))
            left = left - shares[-1]
        return np.stack(shares, axis=-1)

    def multinomial(self, n: Any, pvals: Any, size: Any = None) -> Array:
        chances = np.moveaxis(np.asarray(pvals, np.float64), -1, 0)
        shape = np.broadcast_shapes(np.shape(n), chances.shape[1:], _as_shape(size))
        left, rest, counts = np.broadcast_to(n, shape), 1.0, []
        for chance in chances[:-1]:
            counts.append(self.binomial(left, np.clip(chance / np.maximum(rest, 1e-300), 0, 1), shape))
            left, rest = left - counts[-1], rest - chance
        return np.stack([*counts, left], axis=-1)

    def multivariate_hypergeometric(self, colors: Any, nsample: Any, size: Any = None, method: str = "") -> Array:
        left, counts = np.full(_as_shape(size), nsample), []
        for index, own in enumerate(colors[:-1]):
            counts.append(self.hypergeometric(own, np.sum(colors[index + 1 :]), left, size))
            left = left - counts[-1]
        return np.stack([*counts, left], axis=-1)


def _as_shape(size: Any) -> tuple[int, ...]:
    return () if size is None else tuple(size) if np.iterable(size) else (int(size),)


def _by_quantile(law: str) -> Callable[..., Any]:
    plain = getattr(np.random.Generator, law)
    last = {"integers": ("endpoint",), "standard_exponential": ("method", "out")}.get(law, ("out",))
    names = (*parameter_names(law), "size", "dtype", *last)

    def method(self: QuantileGenerator, /, *arguments: Any, **keywords: Any) -> Any:
        given = dict(zip(names, arguments, strict=False)) | keywords
        size, dtype, out, _ = (given.pop(name, None) for name in ("size", "dtype", "out", "method"))
        given = {
            name: value if value is None or np.isscalar(value) else np.asarray(value) for name, value in given.items()
        }
        if size is None:
            size = np.broadcast_shapes(*map(np.shape, (*given.values(), out)))
        shape = _as_shape(size)
        values = self.draw(law, shape, given)
        if values is None:
            return plain(self, *arguments, **keywords)
        if out is None:
            return np.array(np.broadcast_to(values, shape, subok=True), dtype, order="C", subok=True)
        out[...] = values
        return out

    return method


for _law in QUANTILES:
    setattr(QuantileGenerator, _law, _by_quantile(_law))


@functools.lru_cache(maxsize=8)
def _sobol(power: int) -> Array:
    return (stats.qmc.Sobol(SLOTS, scramble=False).random_base2(power).T * 2**_BITS).astype(np.int32, order="C")


def even_levels(count: int, slot: int, rng: np.random.Generator) -> Array:
    """One coordinate of `count` Sobol points. Each is uniform, and every run of them covers (0, 1) evenly."""
    shift = np.random.Generator.integers(rng, 2**_BITS)
    return ((_sobol((count - 1).bit_length())[slot, :count] ^ shift) + 0.5) / 2**_BITS
