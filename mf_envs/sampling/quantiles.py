"""The quantile function of each of NumPy's laws of one number, under the names of its method and its parameters."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import integrate, special, stats

from mf_envs.interface import Array


def _poisson(levels: Array, lam: Any = 1.0) -> Array:
    if np.max(lam, initial=0) > 50:
        return stats.poisson.ppf(levels, lam).astype(np.int64)
    chance = np.exp(-np.asarray(lam, np.float64))
    left, counts, count = levels - chance, np.zeros(np.broadcast(levels, lam).shape, np.int64), 0
    while (more := (left > 0) & (chance > 0) & ((chance > 1e-17) | (count < lam))).any():
        count += 1
        counts += more
        chance = chance * lam / count
        left = left - chance
    return counts


def _binomial(levels: Array, n: Any, p: Any) -> Array:
    return (levels > 1 - np.asarray(p) if np.all(np.equal(n, 1)) else stats.binom.ppf(levels, n, p)).astype(np.int64)


def _integers(levels: Array, low: Any, high: Any = None, *, endpoint: bool = False) -> Array:
    low, high = (0, low) if high is None else (low, high)
    return np.floor(low + levels * (np.subtract(high, low, dtype=np.float64) + endpoint)).astype(np.int64)


def _gamma(levels: Array, shape: Any, scale: Any = 1.0) -> Array:
    return scale * np.where(np.equal(shape, 0), 0, special.gammaincinv(shape, levels))


def _triangular(levels: Array, left: Any, mode: Any, right: Any) -> Array:
    rise, width = np.subtract(mode, left), np.subtract(right, left)
    below, above = left + np.sqrt(levels * width * rise), right - np.sqrt((1 - levels) * width * (width - rise))
    return np.where(levels * width < rise, below, above)


def _weibull(levels: Array, a: Any) -> Array:
    return np.where(np.equal(a, 0), 0, (-np.log1p(-levels)) ** (1 / np.where(np.equal(a, 0), 1, a)))


def _vonmises(levels: Array, mu: Any, kappa: Any) -> Array:
    reach = np.minimum(np.pi, 10 / np.sqrt(np.maximum(kappa, 1)))
    angles = _by_parameters(_vonmises_shares, levels, kappa) * reach
    return (angles + mu + np.pi) % (2 * np.pi) - np.pi


def _vonmises_shares(levels: Array, kappa: float) -> Array:
    shares = np.linspace(-1, 1, 8193)
    density = np.exp(kappa * (np.cos(shares * min(np.pi, 10 / max(kappa, 1) ** 0.5)) - 1))
    sums = integrate.cumulative_trapezoid(density, initial=0)
    return np.interp(levels, sums / sums[-1], shares)


def _zipf(levels: Array, a: float) -> Array:
    counts = np.union1d(np.arange(1.0, 2**12), np.rint(np.geomspace(2**12, 2**62, 2**15)))
    beyond = special.zeta(a, counts[:-1] + 1) / special.zeta(a)
    return counts[np.searchsorted(-beyond, levels - 1)]


def _logseries(levels: Array, p: float) -> Array:
    counts = np.arange(1, min(50 / (1 - p), 1e7))
    return _counted(levels, counts, p ** (counts - 1.0) / counts)


def _hypergeometric(levels: Array, good: int, bad: int, drawn: int) -> Array:
    counts = np.arange(max(drawn - bad, 0), min(drawn, good) + 1)
    return _counted(levels, counts, stats.hypergeom.pmf(counts, good + bad, good, drawn) if drawn else np.ones(1))


def _counted(levels: Array, counts: Array, weights: Array) -> Array:
    return counts[np.searchsorted(np.cumsum(weights)[:-1] / weights.sum(), levels)]


def _by_parameters(quantile: Callable[..., Array], levels: Array, *parameters: Any) -> Array:
    """For a quantile function that builds a table, and so takes one number for each parameter."""
    if not any(map(np.ndim, parameters)):
        return quantile(levels, *parameters)
    levels, *columns = np.broadcast_arrays(levels, *parameters)
    distinct, which = np.unique(np.stack(columns).reshape(len(columns), -1), axis=1, return_inverse=True)
    values = np.empty(levels.shape)
    for index, given in enumerate(distinct.T):
        chosen = which.reshape(levels.shape) == index
        values[chosen] = quantile(levels[chosen], *given)
    return values


def _whole(quantile: Callable[..., Array], levels: Array, *parameters: Any) -> Array:
    return _by_parameters(quantile, levels, *parameters).astype(np.int64)


@functools.cache
def parameter_names(law: str) -> tuple[str, ...]:
    """Those that may be given by position, before `size`."""
    code = QUANTILES[law].__code__
    return code.co_varnames[1 : code.co_argcount]


QUANTILES: dict[str, Callable[..., Array]] = {
    "beta": lambda u, a, b: special.betaincinv(a, b, u),
    "binomial": _binomial,
    "chisquare": lambda u, df: _gamma(u, np.divide(df, 2), 2),
    "exponential": lambda u, scale=1.0: scale * -np.log1p(-u),
    "f": lambda u, dfnum, dfden: special.fdtri(dfnum, dfden, u),
    "gamma": _gamma,
    "geometric": lambda u, p: np.maximum(np.ceil(np.log1p(-u) / special.log1p(np.negative(p))), 1).astype(np.int64),
    "gumbel": lambda u, loc=0.0, scale=1.0: loc - scale * np.log(-np.log(u)),
    "hypergeometric": lambda u, ngood, nbad, nsample: _whole(_hypergeometric, u, ngood, nbad, nsample),
    "integers": _integers,
    "laplace": lambda u, loc=0.0, scale=1.0: loc + scale * np.where(u < 0.5, np.log(2 * u), -np.log(2 - 2 * u)),
    "logistic": lambda u, loc=0.0, scale=1.0: loc + scale * special.logit(u),
    "lognormal": lambda u, mean=0.0, sigma=1.0: np.exp(mean + sigma * special.ndtri(u)),
    "logseries": lambda u, p: _whole(_logseries, u, p),
    "negative_binomial": lambda u, n, p: np.nan_to_num(stats.nbinom.ppf(u, n, p)).astype(np.int64),
    "noncentral_chisquare": lambda u, df, nonc: stats.ncx2.ppf(u, df, nonc),
    "noncentral_f": lambda u, dfnum, dfden, nonc: stats.ncf.ppf(u, dfnum, dfden, np.maximum(nonc, 1e-100)),
    "normal": lambda u, loc=0.0, scale=1.0: loc + scale * special.ndtri(u),
    "pareto": lambda u, a: np.expm1(-np.log1p(-u) / a),
    "poisson": _poisson,
    "power": lambda u, a: u ** np.divide(1, a),
    "random": lambda u: u,
    "rayleigh": lambda u, scale=1.0: scale * np.sqrt(-2 * np.log1p(-u)),
    "standard_cauchy": lambda u: np.sign(u - 0.5) / np.tan(np.pi * np.minimum(u, 1 - u)),
    "standard_exponential": lambda u: -np.log1p(-u),
    "standard_gamma": lambda u, shape: _gamma(u, shape),
    "standard_normal": lambda u: special.ndtri(u),
    "standard_t": lambda u, df: special.stdtrit(df, u),
    "triangular": _triangular,
    "uniform": lambda u, low=0.0, high=1.0: low + np.subtract(high, low) * u,
    "vonmises": _vonmises,
    "wald": lambda u, mean, scale: stats.invgauss.ppf(u, np.divide(mean, scale), scale=scale),
    "weibull": _weibull,
    "zipf": lambda u, a: _whole(_zipf, u, a),
}
